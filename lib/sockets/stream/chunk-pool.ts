const MIN_POOLED = 4096;
const MAX_BLOCK = 1 << 20;
/** A block is at most this share of what has come so far, so a peer pays for what it makes us hold. */
const SHARE = 1 / 16;
/** Just under the largest size that moves glibc's thresholds. */
const LARGE_FREE = 31 << 20;

let heapIsSettled = false;

/**
 * V8 frees dead buffers some 32 MiB at a time. glibc would hand that back to Linux, and each page
 * would then fault in again, which costs more than the copy. Once it has seen one large block freed,
 * it keeps up to twice that size. This block is never touched, so it takes no memory.
 */
function settleHeap(): void {
  heapIsSettled = true;
  Buffer.allocUnsafeSlow(LARGE_FREE);
}

/**
 * Memory for one connection's incoming data. In a bulk transfer, chunks are cut from shared blocks.
 * Connections share none, or a few unread bytes of one could keep much of another's alive.
 */
export class ChunkPool {
  private block: ArrayBufferLike | undefined;
  private used = 0;
  private left = 0;
  private total = 0;

  take(size: number): Buffer {
    if (size < MIN_POOLED) return Buffer.allocUnsafeSlow(size);
    this.total += size;
    if (size > this.left) {
      const length = Math.min(Math.floor(this.total * SHARE), MAX_BLOCK);
      if (length < 2 * size) return Buffer.allocUnsafeSlow(size);
      if (length === MAX_BLOCK && !heapIsSettled) settleHeap();
      this.block = Buffer.allocUnsafeSlow(length).buffer;
      process.getBuiltinModule('node:worker_threads').markAsUntransferable(this.block);
      this.used = 0;
      this.left = length;
    }
    const chunk = Buffer.from(this.block!, this.used, size);
    const step = (size + 63) & ~63;
    this.used += step;
    this.left -= step;
    return chunk;
  }

  /** For a connection that has gone quiet. */
  release(): void {
    this.block = undefined;
    this.left = 0;
  }
}
