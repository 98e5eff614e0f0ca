import type { Frame } from './frames';

/** A write on its way out, which it cuts into segments. */
export class Outgoing {
  private index = 0;
  private offset = 0;

  constructor(
    private readonly chunks: readonly Uint8Array[],
    public unsent: number,
  ) {}

  /** Even pieces: a sliver at the end would cost as much as a full segment. */
  nextSize(maxSegment: number): number {
    return Math.ceil(this.unsent / Math.ceil(this.unsent / maxSegment));
  }

  /** Adds up to `size` bytes to a frame. False if a chunk has been detached or has shrunk. */
  fill(frame: Frame, size: number, maxParts: number): boolean {
    const { parts } = frame;
    for (let { index, offset } = this; size > 0 && parts.length < maxParts; index++, offset = 0) {
      const chunk = this.chunks[index];
      if (!chunk || chunk.length < offset) return false;
      const take = Math.min(chunk.length - offset, size);
      if (take === 0) continue;
      parts.push(take === chunk.length ? chunk : chunk.subarray(offset, offset + take));
      frame.length += take;
      size -= take;
    }
    return true;
  }

  advance(size: number): void {
    this.unsent -= size;
    this.offset += size;
    while (this.unsent > 0 && this.offset > this.chunks[this.index]!.length) {
      this.offset -= this.chunks[this.index++]!.length;
    }
  }
}
