import { once } from 'node:events';
import { closeSync, fstatSync, openSync } from 'node:fs';
import type { Writable } from 'node:stream';

/** Undefined unless the descriptor is a regular file. */
export function fileSize(fd: number): number | undefined {
  const status = fstatSync(fd);
  return status.isFile() ? status.size : undefined;
}

export async function write(output: Writable, data: Uint8Array): Promise<void> {
  if (!output.write(data)) await once(output, 'drain');
}

/** Standard input, in pieces of at most `size` bytes. */
export async function* inputPieces(size: number): AsyncGenerator<Buffer> {
  for await (const chunk of process.stdin as AsyncIterable<Buffer>) {
    for (let at = 0; at < chunk.length; at += size) yield chunk.subarray(at, at + size);
  }
}

/** Shows whoever reads our output its end, while we go on running. Node never closes stdout. */
export function endOutput(): void {
  const status = fstatSync(1);
  if (!status.isFIFO() && !status.isSocket()) return;
  process.stdout.write('', () => {
    if (status.isSocket()) {
      process.stdout.end();
    } else {
      closeSync(1);
      openSync('/dev/null', 'w');
    }
  });
}
