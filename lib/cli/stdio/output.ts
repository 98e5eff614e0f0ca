// Standard output, of any kind. A byte that cannot be written ends the process, and not with 0.
import { closeSync, fstatSync, openSync, writeSync } from 'node:fs';
import { Writable } from 'node:stream';

import { isSameFile } from '../../support/files';
import { codeOf, complain, exitAsIfBy, printable } from '../messages';
import { handleOf, isHeldByParent } from './descriptors';

let stdout: Writable | undefined;

/** Node's own stream ignores a short write to a file, and discards all for a block device. */
function directOutput(): Writable {
  return new Writable({
    write(data: Buffer, _encoding, done) {
      try {
        for (let at = 0; at < data.length;) at += writeSync(1, data, at);
      } catch (error) {
        done(error as Error);
        return;
      }
      done();
    },
  });
}

export function output(): Writable {
  if (stdout) return stdout;
  stdout = handleOf(process.stdout) ? process.stdout : directOutput();
  return stdout.on('error', (error) => {
    if (codeOf(error) === 'EPIPE') exitAsIfBy('SIGPIPE');
    complain(`cannot write to stdout: ${error.message}`);
    process.exit(1);
  });
}

/** Calls back when all that was written has gone out. */
export function afterOutput(callback: () => void): void {
  if (!stdout?.writableLength) callback();
  else if (stdout.writable) stdout.write('', callback);
  else stdout.once('finish', callback);
}

/** Resolves when it has gone out. A failure ends the process. */
export function write(data: Uint8Array): Promise<void> {
  return new Promise((resolve) => {
    output().write(data, (error) => {
      if (!error) resolve();
    });
  });
}

/** Shows whoever reads our output its end, while we go on running. Node never closes stdout. */
export function endOutput(): void {
  const handle = handleOf(output());
  if (!handle || process.stdout.isTTY) return;
  afterOutput(() => {
    if (!isSameFile(0, 1)) {
      // The mode is shared with whoever writes after us, and Node restores it only on what is open.
      handle.setBlocking(true);
      closeSync(1);
      openSync('/dev/null', 'w');
    } else if (fstatSync(1).isSocket() && !isHeldByParent(1)) {
      // While we read from the same socket only a shutdown shows the end, but it binds every holder.
      output().end();
    }
  });
}

export function print(lines: string[]): void {
  output().write(lines.map((line) => `${printable(line)}\n`).join(''));
}

/** Prints a command's findings, for programs or for people. */
export function answer(json: boolean | undefined, data: unknown, lines: string[]): void {
  print(json ? JSON.stringify(data, null, 2).split('\n') : lines.flatMap((l) => l.split('\n')));
}

export function table(rows: string[][]): string[] {
  const widthOf = (i: number): number => rows.reduce((n, row) => Math.max(n, row[i]!.length), 0);
  const widths = rows[0]?.map((_, i) => widthOf(i));
  const padded = rows.map((row) => row.map((cell, i) => cell.padEnd(widths![i]!)));
  return padded.map((cells) => cells.join('  ').trimEnd());
}
