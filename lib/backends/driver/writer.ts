import { ERRNO } from '../../abi/errno';
import { MESSAGE_HEADER_SIZE } from '../../abi/ring-math';
import { RetryTimer } from '../../loop/retry-timer';
import { scheduler } from '../../loop/scheduler';
import { TimeSlice } from '../../loop/time-slice';
import { now } from '../../support/clock';
import { Spinner } from '../../support/spinner';
import { DRIVER_NAP_MS, DRIVER_RETRY_MS } from '../../support/tuning';
import { Outgoing } from '../rings/protocol/flow';
import { DATA, DRIVER_SEGMENT, HEADER_SIZE } from '../rings/protocol/frames';
import type { DriverChannel } from './channel';
import type { CloseDelay } from './close-delay';
import type { Descriptor } from './descriptor';

// All the streams of a thread share these, so that many blocked ones nap no more than one.
const spinner = new Spinner({ spinMs: DRIVER_RETRY_MS.first });
const slice = new TimeSlice();
const napCell = new Int32Array(new SharedArrayBuffer(4));

/** One connection's outgoing half: it cuts one write at a time into segments. */
export class Writer {
  private outgoing: Outgoing | undefined;
  private segment: number;
  private readonly backoff = new RetryTimer(DRIVER_RETRY_MS);

  constructor(
    private readonly descriptor: Descriptor,
    private readonly closeDelay: CloseDelay,
    private readonly channel: DriverChannel,
  ) {
    // The driver refuses what would not fit our own ring.
    this.segment = Math.min(
      DRIVER_SEGMENT,
      descriptor.ringSize - MESSAGE_HEADER_SIZE - HEADER_SIZE,
    );
  }

  get unsent(): number {
    return this.outgoing?.unsent ?? 0;
  }

  /** True if all of it has been sent. If not, the channel hears of it later. */
  write(chunks: readonly Uint8Array[], size: number): boolean {
    this.outgoing = new Outgoing(chunks, size);
    const errno = this.pump();
    if (errno < 0) {
      scheduler.soon(() => {
        if (this.outgoing) this.channel.onUnreachable(errno);
      });
    }
    return this.unsent === 0;
  }

  stop(): void {
    if (this.outgoing) this.closeDelay.noteWritten(now());
    this.outgoing = undefined;
    this.backoff.reset();
  }

  private readonly resume = (): void => {
    const errno = this.pump();
    if (errno < 0) this.channel.onUnreachable(errno);
    else if (!this.outgoing) this.channel.onWritten();
  };

  /** Sends what it can, and arranges to go on. Returns 0, or -errno if it never can. */
  private pump(): number {
    const outgoing = this.outgoing!;
    while (outgoing.unsent > 0) {
      let result = this.sendSegment(outgoing);
      if (result === -ERRNO.EAGAIN && !slice.exhausted) {
        spinner.until(() => {
          Atomics.wait(napCell, 0, 0, DRIVER_NAP_MS);
          return (result = this.sendSegment(outgoing)) !== -ERRNO.EAGAIN;
        });
      }
      if (result > 0) {
        slice.spend(1, result);
        this.closeDelay.noteSent(result, this.backoff.waitedMs);
        this.backoff.reset();
        outgoing.advance(result);
      } else if (result === -ERRNO.EAGAIN) {
        this.backoff.schedule(this.resume);
        return 0;
      } else if (result === -ERRNO.EMSGSIZE && this.segment > 1) {
        // The size of the peer's ring cannot be asked.
        this.segment = Math.min(this.segment, outgoing.unsent + 1) >> 1;
      } else {
        return result;
      }
    }
    this.stop();
    return 0;
  }

  private sendSegment(outgoing: Outgoing): number {
    const frame = { flags: DATA, parts: [] as Uint8Array[], length: 0 };
    // Only a buffer that was detached or shrunk after write() runs out early.
    if (!outgoing.fill(frame, outgoing.nextSize(this.segment), Infinity)) return -ERRNO.EFAULT;
    const { parts } = frame;
    return this.descriptor.send(parts.length === 1 ? parts[0]! : Buffer.concat(parts));
  }
}
