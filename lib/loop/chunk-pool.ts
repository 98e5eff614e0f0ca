import { BLOCK_SHARE, MIN_POOLED, RECEIVE_BLOCK } from '../support/tuning';
import { receiveBlock, receiveBuffer } from './receive-buffer';

const NO_BLOCK: ArrayBufferLike = new ArrayBuffer(0);

/**
 * Memory for one connection's incoming data. In a bulk transfer, chunks are cut from shared blocks.
 * Connections share none, or a few unread bytes of one could keep much of another's alive.
 */
export class ChunkPool {
  private wasUsed = false;
  private block = NO_BLOCK;
  private used = 0;
  private total = 0;

  take(size: number): Buffer {
    if (size < MIN_POOLED) return Buffer.allocUnsafeSlow(size);
    this.wasUsed = true;
    this.total = Math.min(this.total + size, RECEIVE_BLOCK / BLOCK_SHARE);
    if (this.used + size > this.block.byteLength) {
      const length = Math.floor(this.total * BLOCK_SHARE);
      if (length < 2 * size) return receiveBuffer(size);
      this.block = receiveBlock(length);
      this.used = 0;
    }
    const chunk = Buffer.from(this.block, this.used, size);
    this.used += (size + 63) & ~63;
    return chunk;
  }

  /** Call it now and then. It lets go of its block if nothing was taken since, and is then false. */
  review(): boolean {
    const { wasUsed } = this;
    this.wasUsed = false;
    if (!wasUsed) [this.block, this.used, this.total] = [NO_BLOCK, 0, 0];
    return wasUsed;
  }
}
