/** The most buffers that the addon sends to a Unix socket in one call. */
export const MOST_PARTS = 64;
/** A smaller buffer costs much more than its bytes, and may keep a whole slab alive. */
export const LARGE = 4096;
const [FIRST_BLOCK, LARGEST_BLOCK] = [256, 64 << 10];
const EMPTY = Buffer.alloc(0);

/** The chunk, or a copy if it is small and would keep a larger buffer alive. */
export function unpinned(chunk: Buffer): Buffer {
  if (chunk.length >= LARGE || chunk.buffer.byteLength <= 2 * chunk.length) return chunk;
  const copy = Buffer.allocUnsafeSlow(chunk.length);
  copy.set(chunk);
  return copy;
}

/** Bytes that wait. Small pieces are joined, so that its memory stays close to its size. */
export class ByteQueue {
  size = 0;
  private chunks: Uint8Array[] = [];
  /** The newest bytes lie in here, from `start` to `end`. */
  private block = EMPTY;
  private start = 0;
  private end = 0;

  /** @param keptBlock - The size of a block that it keeps while it is empty, to be used again. */
  constructor(private readonly keptBlock = 0) {}

  /** The caller may use `data` again. */
  copy(data: Uint8Array): void {
    const { length } = data;
    if (this.end + length > this.block.length) {
      this.seal();
      const usual = Math.max(this.keptBlock, FIRST_BLOCK, Math.min(2 * this.size, LARGEST_BLOCK));
      this.block = Buffer.allocUnsafeSlow(Math.max(length, usual));
      this.start = this.end = 0;
    }
    this.block.set(data, this.end);
    this.end += length;
    this.size += length;
  }

  /** The caller will not change `data`. */
  keep(data: Uint8Array): void {
    if (data.length < LARGE) {
      this.copy(data);
      return;
    }
    this.seal();
    this.chunks.push(data);
    this.size += data.length;
  }

  /**
   * The oldest bytes, in as many pieces as one system call takes, or as make up `enough`. They stay
   * valid until they are dropped.
   */
  front(enough = Infinity): { parts: Uint8Array[]; size: number } {
    const { chunks, start, end } = this;
    const parts: Uint8Array[] = [];
    let size = 0;
    while (size < Math.min(this.size, enough) && parts.length < MOST_PARTS) {
      const part = chunks[parts.length] ?? this.block.subarray(start, end);
      parts.push(part);
      size += part.length;
    }
    return { parts, size };
  }

  /** Takes out the oldest piece, or `limit` bytes of it. It stays valid unless a block is kept. */
  shift(limit: number): Buffer {
    const { buffer, byteOffset, length } = this.front(1).parts[0]!;
    const piece = Buffer.from(buffer, byteOffset, Math.min(length, limit));
    this.drop(piece.length);
    return piece;
  }

  drop(count: number): void {
    this.size -= count;
    if (this.size === 0) {
      this.clear();
      return;
    }
    const { chunks } = this;
    let whole = 0;
    while (whole < chunks.length && count >= chunks[whole]!.length)
      count -= chunks[whole++]!.length;
    chunks.splice(0, whole);
    if (chunks.length === 0) this.start += count;
    else if (count > 0) chunks[0] = chunks[0]!.subarray(count);
  }

  clear(): void {
    if (this.chunks.length > 0) this.chunks = [];
    if (this.block.length > this.keptBlock) this.block = EMPTY;
    this.size = this.start = this.end = 0;
  }

  private seal(): void {
    if (this.end > this.start) this.chunks.push(this.block.subarray(this.start, this.end));
    this.start = this.end;
  }
}
