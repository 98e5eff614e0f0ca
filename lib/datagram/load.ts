/** What a queued message counts for against a limit, beyond its payload. */
const COUNTED = 64;
/** A little more than it takes of the heap, with its promise and one handler of the caller's. */
const HEAP = 464;
/** What a signal takes, with our listener. */
const HEAP_FOR_SIGNAL = 1536;

/** The real memory that a limit stands for. Only tiny messages reach this first. */
function memoryFor(limit: number): number {
  return Math.max(3 * limit, 128 << 10);
}

/** How much waits to be sent: to one destination, to one domain, or at all. */
export class Load {
  bytes = 0;
  count = 0;
  /** How many signals are listened to for its sake. */
  signals = 0;

  /** The bytes of heap and buffers that it takes. */
  get memory(): number {
    return this.bytes + this.count * HEAP + this.signals * HEAP_FOR_SIGNAL;
  }

  /** `sign` is 1 for a message that comes, and -1 for one that goes. */
  change(sign: number, length: number): void {
    this.bytes += sign * length;
    this.count += sign;
  }

  /** Whether one more message would take it beyond the limit. The first always fits. */
  refuses(limit: number, length: number): boolean {
    return (
      this.count > 0 &&
      (this.counted + length + COUNTED > limit || this.memory + length + HEAP > memoryFor(limit))
    );
  }

  exceeds(times: number, limit: number): boolean {
    return (
      this.count > 0 && (this.counted > times * limit || this.memory > times * memoryFor(limit))
    );
  }

  private get counted(): number {
    return this.bytes + this.count * COUNTED;
  }
}
