// Flow control: how far a sender may run ahead of a reader, and how a write is cut into segments.
import { type Frame, SEGMENT_COST } from './frames';

/** One direction's count of what has been sent and not yet given back. */
export class Window {
  used = 0;

  constructor(public size: number) {}

  fits(bytes: number): boolean {
    return this.used + bytes + SEGMENT_COST <= this.size;
  }

  take(bytes: number): void {
    this.used += bytes + SEGMENT_COST;
  }

  /** A segment is at most a quarter of the window, so no sender waits before this is true. */
  get isHalfUsed(): boolean {
    return this.used >= this.size / 2;
  }
}

/** A write on its way out. */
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
