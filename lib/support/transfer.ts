import type { markAsUntransferable } from 'node:worker_threads';

let mark: typeof markAsUntransferable | undefined;

/** For memory that many chunks are cut from: transferring one to a worker must not empty the rest. */
export function keepFromTransfer(memory: ArrayBufferLike): void {
  // Loaded here, since a process that moves little data never needs it.
  mark ??= process.getBuiltinModule('node:worker_threads').markAsUntransferable;
  mark(memory);
}
