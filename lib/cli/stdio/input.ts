// Standard input, of any kind.
import { createReadStream, fstatSync } from 'node:fs';
import { Readable } from 'node:stream';

let stdin: Readable | undefined;

function openInput(): Readable {
  const status = fstatSync(0);
  if (status.isBlockDevice()) return createReadStream('', { fd: 0, autoClose: false });
  // For what it cannot read, Node gives a bare stream that ends at once.
  if (process.stdin.constructor !== Readable) return process.stdin;
  const kind = status.isDirectory() ? 'a folder' : 'not a stream of bytes';
  throw new Error(`cannot read stdin: it is ${kind}`);
}

/** Call it before a peer is involved: it throws if stdin cannot be read. */
export function input(): Readable {
  return (stdin ??= openInput());
}

/** Whether all of the input is there already, so that a read never waits for a writer. */
export function inputIsStored(): boolean {
  const status = fstatSync(0);
  return status.isFile() || status.isBlockDevice();
}

/** The input, in pieces of at most `size` bytes. */
export async function* inputPieces(size: number): AsyncGenerator<Buffer> {
  for await (const chunk of input() as AsyncIterable<Buffer>) {
    for (let at = 0; at < chunk.length; at += size) yield chunk.subarray(at, at + size);
  }
}
