// Memory for received data. glibc gives much of what V8 has collected back to Linux, and a fault for
// each page then costs many times the copy, above all in a PV domain.
import type { BlockPool } from '../native/addon';
import { loadedAddon } from '../native/load';
import { keepFromTransfer } from '../support/transfer';
import { MOST_BLOCKS_KEPT, RECEIVE_BLOCK, WORTH_POPULATING } from '../support/tuning';
import { scheduler, type Timer } from './scheduler';

let pool: BlockPool | undefined;
let review: Timer | undefined;
let wasUsed = false;

/** Uninitialised memory that is about to be filled. Its pages are asked for in one call. */
export function receiveBuffer(size: number): Buffer {
  const buffer = Buffer.allocUnsafeSlow(size);
  // New pages read as zeros. Used ones mostly do not, and for them the call would be wasted.
  if (size >= WORTH_POPULATING && buffer[size >> 1] === 0) loadedAddon()?.populate(buffer);
  return buffer;
}

/** The same, to cut many chunks from. While data flows, blocks of the full size are used again. */
export function receiveBlock(size: number): ArrayBufferLike {
  const addon = loadedAddon();
  if (addon && size === RECEIVE_BLOCK) {
    pool ??= new addon.BlockPool(RECEIVE_BLOCK);
    if (!review) pool.keep(MOST_BLOCKS_KEPT);
    review ??= scheduler.onSlowClock(1000, emptyIfQuiet);
    wasUsed = true;
    // V8 looks at how much its young buffers hold only when it allocates one itself. Without this, it
    // would wait for twice as much, and then collect the whole heap.
    new ArrayBuffer(1);
    const block = pool.take();
    if (typeof block !== 'number') return block;
  }
  const { buffer } = receiveBuffer(size);
  keepFromTransfer(buffer);
  return buffer;
}

function emptyIfQuiet(): void {
  if (!wasUsed) {
    pool!.keep(0);
    review!.cancel();
    review = undefined;
  }
  wasUsed = false;
}
