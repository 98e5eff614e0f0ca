/** What a queued message counts for against a limit, beyond its payload. */
const OVERHEAD = 64;
/** Each has a promise too. So however small they are, a limit allows one message for so many bytes. */
const BYTES_PER_MESSAGE = 150;
/** Even the smallest limit allows so many promises. */
const FEW_MESSAGES = 300;

/** How much waits to be sent: to one destination, to one domain, or at all. */
export class Load {
  bytes = 0;
  count = 0;

  /** What it counts for against a limit. */
  get size(): number {
    return this.bytes + this.count * OVERHEAD;
  }

  /** `sign` is 1 for a message that comes, and -1 for one that goes. */
  change(sign: number, length: number): void {
    this.bytes += sign * length;
    this.count += sign;
  }

  /** Whether one more message would take it beyond so many times the limit. The first always fits. */
  refuses(limit: number, length: number, times = 1): boolean {
    const mostMessages = Math.max(limit / BYTES_PER_MESSAGE, FEW_MESSAGES);
    const isFull =
      this.size + length + OVERHEAD > times * limit || this.count >= times * mostMessages;
    return isFull && this.count > 0;
  }
}
