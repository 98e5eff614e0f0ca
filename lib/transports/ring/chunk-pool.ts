import { receiveBuffer } from '../../native/receive-buffer';
import { keepFromTransfer } from '../../support/transfer';

/** Below this an allocation of its own is cheap enough. */
export const MIN_POOLED = 4096;
/** A window of unread data then keeps at most three times its size alive. */
const MAX_BLOCK = 512 << 10;
/** A block is at most this share of what has come so far, so a peer pays for what it makes us hold. */
const SHARE = 1 / 16;

/**
 * Memory for one connection's incoming data. In a bulk transfer, chunks are cut from shared blocks.
 * Connections share none, or a few unread bytes of one could keep much of another's alive.
 */
export class ChunkPool {
  /** Set by take(), for whoever drops a pool that has gone quiet. */
  wasUsed = false;
  private block = new ArrayBuffer(0) as ArrayBufferLike;
  private used = 0;
  private total = 0;

  take(size: number): Buffer {
    this.wasUsed = true;
    this.total = Math.min(this.total + size, MAX_BLOCK / SHARE);
    if (this.used + size > this.block.byteLength) {
      const length = Math.floor(this.total * SHARE);
      if (length < 2 * size) return receiveBuffer(size);
      this.block = receiveBuffer(length).buffer;
      keepFromTransfer(this.block);
      this.used = 0;
    }
    const chunk = Buffer.from(this.block, this.used, size);
    this.used += (size + 63) & ~63;
    return chunk;
  }
}
