// Memory for received data. glibc gives much of what V8 has collected back to Linux, and a fault for
// each page then costs many times the copy, above all in a PV domain.
import type { BlockPool } from '../native/addon';
import { loadedAddon } from '../native/load';
import { BULK_BYTES, MIN_POOLED, MOST_BLOCKS_KEPT, RECEIVE_BLOCK } from '../support/tuning';
import { scheduler, type Timer } from './scheduler';

let blocks: BlockPool | undefined;
let review: Timer | undefined;
let isInDemand = false;

/** While data flows, a block that V8 has collected is used again. Undefined if none can be had. */
function takeBlock(): ArrayBuffer | undefined {
  const addon = loadedAddon();
  if (!addon) return undefined;
  blocks ??= new addon.BlockPool(RECEIVE_BLOCK);
  if (!review) blocks.keep(MOST_BLOCKS_KEPT);
  review ??= scheduler.onSlowClock(1000, emptyIfQuiet);
  isInDemand = true;
  // V8 looks at how much its young buffers hold only when it allocates one itself. Without this, it
  // would wait for twice as much, and then collect the whole heap.
  new ArrayBuffer(1);
  const block = blocks.take();
  return typeof block === 'number' ? undefined : block;
}

function emptyIfQuiet(): void {
  if (!isInDemand) {
    blocks!.keep(0);
    review!.cancel();
    review = undefined;
  }
  isInDemand = false;
}

/**
 * Memory for one connection's incoming data. In a bulk transfer, chunks are cut from shared blocks.
 * Connections share none, or a few unread bytes of one could keep much of another's alive.
 */
export class ChunkPool {
  private wasUsed = false;
  private block: ArrayBuffer | undefined;
  private used = 0;
  private untilBulk = BULK_BYTES;

  take(size: number): Buffer {
    if (size < MIN_POOLED) return Buffer.allocUnsafeSlow(size);
    this.wasUsed = true;
    this.untilBulk = Math.max(this.untilBulk - size, 0);
    if (this.untilBulk > 0 || 2 * size > RECEIVE_BLOCK) return Buffer.allocUnsafeSlow(size);
    if (!this.block || this.used + size > this.block.byteLength) {
      this.block = takeBlock();
      this.used = 0;
    }
    if (!this.block) return Buffer.allocUnsafeSlow(size);
    const chunk = Buffer.from(this.block, this.used, size);
    this.used += (size + 63) & ~63;
    return chunk;
  }

  /** Call it now and then. It lets go of its block if nothing was taken since, and is then false. */
  review(): boolean {
    const { wasUsed } = this;
    this.wasUsed = false;
    if (!wasUsed) [this.block, this.untilBulk] = [undefined, BULK_BYTES];
    return wasUsed;
  }
}
