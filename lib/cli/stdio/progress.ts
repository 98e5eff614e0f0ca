import { fstatSync } from 'node:fs';
import { isatty } from 'node:tty';

import type { ArgoStream } from '../..';

const EVERY_MS = 250;

function amount(bytes: number): string {
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), 4);
  const unit = ['B', 'KiB', 'MiB', 'GiB', 'TiB'][power]!;
  return `${(bytes / 1024 ** power).toFixed(power && 1)} ${unit}`;
}

/** Keeps a line of figures on the terminal, if there is one. Returns the function that ends it. */
export function showProgress(stream: ArgoStream): () => void {
  const [stdin, stdout] = [fstatSync(0), fstatSync(1)];
  // Not in a chat, and not between two pipes, where the terminal is another program's (as ssh's).
  const isTransfer = stdin.isFile() || stdout.isFile() || isatty(0) !== isatty(1);
  if (!isatty(2) || !isTransfer) return () => undefined;
  const total = stdin.isFile() ? stdin.size : 0;
  const startedAt = performance.now();
  const draw = (end: string): void => {
    const { bytesRead, bytesWritten } = stream;
    if (process.stdout.isTTY && bytesRead > 0) return;
    const share = total ? ` (${Math.floor((100 * bytesWritten) / total)}%)` : '';
    const rate = amount(((bytesRead + bytesWritten) * 1000) / (performance.now() - startedAt));
    const line = `sent ${amount(bytesWritten)}${share}, received ${amount(bytesRead)}, ${rate}/s`;
    process.stderr.write(`\r${line}\x1b[K${end}`);
  };
  const timer = setInterval(draw, EVERY_MS, '').unref();
  return () => {
    clearInterval(timer);
    draw('\n');
  };
}
