import { ERRNO } from '../../abi/errno';
import { MESSAGE_HEADER_SIZE } from '../../abi/ring-math';
import type { Budget } from '../../domain/budget';
import { Backoff } from './backoff';
import type { Descriptor } from './descriptor';
import type { Linger } from './linger';

/** The most that the driver puts in a segment, and the header that it adds. */
const [SEGMENT, STREAM_HEADER] = [32_748, 8];
/** What is left of a chunk below this is cheaper to copy to the next than to send alone. */
const SMALL_PART = 8192;

let gathered: Buffer | undefined;

export interface WriterEvents {
  onWritten(): void;
  /** Nothing more will be sent. */
  onUnreachable(errno: number): void;
}

/** One connection's outgoing half: it cuts one write at a time into segments. */
export class Writer {
  unsent = 0;
  private chunks: readonly Uint8Array[] = [];
  private index = 0;
  private offset = 0;
  private segment: number;
  private immediate: NodeJS.Immediate | undefined;
  private readonly backoff = new Backoff();

  constructor(
    private readonly descriptor: Descriptor,
    private readonly budget: Budget,
    private readonly linger: Linger,
    private readonly events: WriterEvents,
  ) {
    // The driver refuses what would not fit our own ring.
    this.segment = Math.min(SEGMENT, descriptor.ringSize - MESSAGE_HEADER_SIZE - STREAM_HEADER);
  }

  /** True if all of it has been sent. If not, one of the events follows. */
  write(chunks: readonly Uint8Array[], size: number): boolean {
    this.chunks = chunks;
    this.index = this.offset = 0;
    this.unsent = size;
    const errno = this.pump();
    if (errno < 0)
      this.later(() => {
        this.events.onUnreachable(errno);
      });
    return this.unsent === 0;
  }

  stop(): void {
    if (this.unsent > 0) this.linger.noteWritten(performance.now());
    this.chunks = [];
    this.unsent = 0;
    this.backoff.reset();
    clearImmediate(this.immediate);
  }

  private readonly resume = (): void => {
    const errno = this.pump();
    if (errno < 0) this.events.onUnreachable(errno);
    else if (this.unsent === 0) this.events.onWritten();
  };

  /** An immediate that is not referenced would wait for the event loop's next wake-up. */
  private later(action: () => void): void {
    this.immediate = setImmediate(action);
  }

  /** Sends what it can, and arranges to go on. Returns 0, or -errno if it never can. */
  private pump(): number {
    while (this.unsent > 0) {
      if (this.budget.exhausted) {
        this.later(this.resume);
        return 0;
      }
      const result = this.sendSegment();
      if (result > 0) {
        this.advance(result);
      } else if (result === -ERRNO.EAGAIN) {
        this.backoff.schedule(this.resume);
        return 0;
      } else if (result === -ERRNO.EMSGSIZE && this.segment > 1) {
        // The size of the peer's ring cannot be asked.
        this.segment = Math.min(this.segment, this.unsent + 1) >> 1;
      } else {
        return result;
      }
    }
    this.chunks = [];
    this.linger.noteWritten(performance.now());
    return 0;
  }

  private sendSegment(): number {
    const { unsent, offset, chunks } = this;
    // Even pieces: a sliver at the end would cost as much as a full segment.
    const wanted = Math.ceil(unsent / Math.ceil(unsent / this.segment));
    const chunk = chunks[this.index];
    const left = chunk ? chunk.length - offset : 0;
    if (chunk && (left >= wanted || left >= SMALL_PART))
      return this.descriptor.send(chunk, offset, Math.min(left, wanted));

    gathered ??= Buffer.allocUnsafeSlow(SEGMENT);
    let size = 0;
    for (let i = this.index, from = offset; size < wanted; i++, from = 0) {
      const part = chunks[i];
      // Only a buffer that was detached or shrunk after write() runs out early.
      if (!part || part.length < from) return -ERRNO.EFAULT;
      const take = Math.min(part.length - from, wanted - size);
      if (take > 0)
        gathered.set(take === part.length ? part : part.subarray(from, from + take), size);
      size += take;
    }
    return this.descriptor.send(gathered, 0, size);
  }

  private advance(count: number): void {
    const waitedMs = this.backoff.reset();
    if (waitedMs > 0) this.linger.noteWait(waitedMs);
    this.linger.noteSent(count);
    this.budget.spend(1, count);
    this.unsent -= count;
    this.offset += count;
    for (let chunk; (chunk = this.chunks[this.index]) && this.offset >= chunk.length; this.index++)
      this.offset -= chunk.length;
  }
}
