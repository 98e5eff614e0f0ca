/** A chunk below this size costs much more than its bytes, and may keep a whole slab alive. */
export const SMALL_CHUNK = 4096;
const [FIRST_BLOCK, LARGEST_BLOCK] = [256, 16384];

/** The chunk, or a copy if it is small and would keep a larger buffer alive. */
export function unpinned(chunk: Buffer): Buffer {
  if (chunk.length >= SMALL_CHUNK || chunk.buffer.byteLength <= 2 * chunk.length) return chunk;
  const copy = Buffer.allocUnsafeSlow(chunk.length);
  copy.set(chunk);
  return copy;
}

/** Bytes that wait for a reader. Small chunks are joined, so that they cost about their size. */
export class HeldData {
  size = 0;

  private chunks: Buffer[] = [];
  private first = 0;
  /** The newest bytes are those of this block from `start` to `end`. */
  private block: Buffer | undefined;
  private start = 0;
  private end = 0;

  push(chunk: Buffer): void {
    this.size += chunk.length;
    if (chunk.length >= SMALL_CHUNK) {
      this.seal();
      this.chunks.push(chunk);
      return;
    }
    for (let copied = 0; copied < chunk.length;) {
      if (!this.block || this.end === this.block.length) {
        this.seal();
        this.block = Buffer.allocUnsafeSlow(
          Math.min(Math.max(this.size, FIRST_BLOCK), LARGEST_BLOCK),
        );
        this.start = this.end = 0;
      }
      const count = chunk.copy(this.block, this.end, copied);
      copied += count;
      this.end += count;
    }
  }

  /** The oldest bytes, at most `limit` of them. There must be some. */
  shift(limit: number): Buffer {
    if (this.first === this.chunks.length) this.seal();
    let chunk = this.chunks[this.first]!;
    if (chunk.length > limit) {
      this.chunks[this.first] = chunk.subarray(limit);
      chunk = chunk.subarray(0, limit);
    } else if (++this.first * 2 >= this.chunks.length) {
      this.chunks = this.chunks.slice(this.first);
      this.first = 0;
    }
    this.size -= chunk.length;
    if (this.size === 0) this.block = undefined;
    return chunk;
  }

  clear(): void {
    this.chunks = [];
    this.block = undefined;
    this.size = this.first = this.start = this.end = 0;
  }

  private seal(): void {
    if (this.end > this.start) this.chunks.push(this.block!.subarray(this.start, this.end));
    this.start = this.end;
  }
}
