import type { Address } from '../../abi/address';
import { ERRNO } from '../../abi/errno';
import { ArgoError } from '../../abi/errors';
import { ChunkPool } from '../../domain/chunk-pool';
import type { Lease, Lifetime } from '../../domain/lifetime';
import { scheduler, type Timer } from '../../domain/scheduler';
import { NOTHING, READABLE, WRITABLE } from '../../native/device';
import { now } from '../../support/clock';
import { DRIVER_BULK_READ, DRIVER_READS_PER_TURN } from '../../tuning';
import type { Channel, Closing, Sink } from '../contract';
import { Backoff } from './backoff';
import { CloseDelay } from './close-delay';
import type { Descriptor } from './descriptor';
import { readStream } from './reader';
import type { RingUnblocker } from './ring-unblocker';
import { Writer, type WriterEvents } from './writer';

/** How far we read ahead of a reader that has paused, and what each piece counts beyond its size. */
const [READ_AHEAD, PIECE_COST] = [1 << 20, 256];
/** The driver's three segments, which lie outside the ring. */
const HELD = 3 * 32_748;
/** A driver frees its ring even while its RST still waits for room in ours. */
const LATE_RST_MS = 500;

/** What the channels of a transport share. */
export interface ChannelContext {
  readonly lifetime: Lifetime;
  /** All that hold a descriptor. */
  readonly channels: Set<DeviceChannel>;
  readonly unblocker: RingUnblocker;
}

/** The listener whose ring an accepted channel shares. */
export interface SharedRing {
  /** Whether an unread channel may be holding up the ring. */
  readonly isStalled: boolean;
  setStalled(channel: DeviceChannel, stalled: boolean): void;
  /** `midFlow` if data was still coming, so that the ring may have stalled on it. */
  leave(channel: DeviceChannel, midFlow: boolean): void;
}

/** One connection of the driver. */
export class DeviceChannel implements Channel, WriterEvents {
  readonly extended = false;
  readonly serial = 0;
  readonly localPort: number;

  /** `ending` follows shutdown() and `parting` close(): both wait for the peer to read. */
  private state: 'connecting' | 'open' | 'ending' | 'parting' | 'closed' = 'connecting';
  private sink: Sink | undefined;
  private reading = true;
  private readAhead = 0;
  private stalled = false;
  private mayHaveMissedReset = false;
  private timer: Timer | undefined;
  private lease: Lease | undefined;
  private readonly pool = new ChunkPool();
  private readonly closeDelay = new CloseDelay();
  private readonly connectCheck = new Backoff();
  private readonly writer: Writer;

  constructor(
    private readonly context: ChannelContext,
    private readonly descriptor: Descriptor,
    readonly remote: Address,
    private readonly ring?: SharedRing,
  ) {
    this.localPort = descriptor.port;
    this.writer = new Writer(descriptor, this.closeDelay, this);
    descriptor.onReady(() => {
      if (this.state === 'connecting') this.onAnswer();
      else this.read();
    });
    context.channels.add(this);
  }

  get unsent(): number {
    return this.writer.unsent;
  }

  /** The driver has no credit, so a write waits only for room. */
  get obstacle(): Channel['obstacle'] {
    return this.unsent > 0 ? 'peer-ring-full' : undefined;
  }

  /** Whether its owner has closed it, and it only waits for the peer to read. */
  get isParting(): boolean {
    return this.state === 'parting';
  }

  /** For a descriptor whose SYN has been sent. */
  awaitAnswer(sink: Sink): void {
    this.sink = sink;
    // An answer that comes in the middle of the driver's poll wakes nobody.
    const watch = (): void => {
      this.descriptor.watchFor(WRITABLE);
      this.connectCheck.schedule(watch);
    };
    watch();
  }

  open(sink: Sink): void {
    if (this.state !== 'connecting') return;
    this.state = 'open';
    this.sink = sink;
    this.watch();
    sink.onOpen();
  }

  write(chunks: readonly Uint8Array[], size: number): boolean {
    return this.state === 'open' && this.writer.write(chunks, size);
  }

  shutdown(): boolean {
    if (this.state !== 'open') return false;
    this.state = 'ending';
    this.after(this.closeDelay.remainingMs(now()), () => {
      if (this.drain()) this.onPeerEnd();
    });
    return false;
  }

  close(how: Closing): void {
    this.sink = undefined;
    if (this.state === 'closed' || this.state === 'parting') return;
    this.writer.stop();
    const { lifetime } = this.context;
    const ms = how === 'abort' || lifetime.closed ? 0 : this.closeDelay.remainingMs(now());
    if (ms === 0) {
      this.release();
      return;
    }
    const release = (): void => {
      this.release();
    };
    this.state = 'parting';
    this.lease = lifetime.lease(release);
    this.after(ms, release);
    this.resumeReading();
  }

  setReading(on: boolean): void {
    if (!this.sink) return;
    if (on) this.resumeReading();
    else this.reading = false;
  }

  setKeepAlive(): void {
    // The driver has no message for it.
  }

  onWritten(): void {
    this.sink?.onWritten();
  }

  onUnreachable(errno: number): void {
    if (errno !== -ERRNO.EPIPE && errno !== -ERRNO.ECONNREFUSED && errno !== -ERRNO.ESRCH) {
      this.fail(new ArgoError(errno, 'write', this.remote));
      return;
    }
    const conclude = (): void => {
      if (!this.drain()) return;
      // The rest may lie behind a neighbour's unread data.
      if (this.ring?.isStalled) this.after(LATE_RST_MS, conclude);
      else this.fail(new ArgoError('ECONNRESET', 'write', this.remote, "the peer's ring is gone"));
    };
    this.after(LATE_RST_MS, conclude);
    this.resumeWatching();
  }

  /** Called now and then. */
  review(): void {
    this.pool.review();
    if (!this.mayHaveMissedReset || this.stalled) return;
    this.mayHaveMissedReset = false;
    this.read();
  }

  /** For when nothing more can arrive: delivers what has, and then fails. */
  cutOff(detail: string): void {
    if (this.state === 'connecting')
      this.fail(new ArgoError('ECONNRESET', 'connect', this.remote, detail));
    else if (this.drain()) this.fail(new ArgoError('ECONNRESET', 'read', this.remote, detail));
  }

  fail(error: ArgoError): void {
    this.release()?.onClose(error);
  }

  /** Closes the descriptor at once. Returns the sink, if it had one. */
  release(peerHasEnded = false): Sink | undefined {
    const { sink, state } = this;
    if (state === 'closed') return undefined;
    this.state = 'closed';
    this.sink = undefined;
    this.writer.stop();
    this.connectCheck.reset();
    this.timer?.cancel();
    // Closing does not restart a ring that has stalled on this descriptor, and reading does.
    let midFlow = false;
    if (this.ring && !peerHasEnded) {
      for (let left = this.backlog, data; left > 0; left -= data.length, midFlow = true)
        if (typeof (data = readStream(this.descriptor)) === 'string') break;
    }
    this.descriptor.close();
    this.context.channels.delete(this);
    this.ring?.leave(this, midFlow);
    this.lease?.end();
    return sink;
  }

  /** The most that can have arrived unread. */
  private get backlog(): number {
    return this.descriptor.ringSize + HELD;
  }

  private isClosed(): boolean {
    return this.state === 'closed';
  }

  private after(ms: number, action: () => void): void {
    this.timer?.cancel();
    this.timer = scheduler.after(ms, action);
  }

  private onAnswer(): void {
    this.connectCheck.reset();
    const errno = this.descriptor.connectError();
    const detail = errno === -ERRNO.ECONNREFUSED ? 'the server refused it' : undefined;
    if (errno < 0) this.fail(new ArgoError(errno, 'connect', this.remote, detail));
    else this.open(this.sink!);
  }

  private watch(): void {
    this.descriptor.watchFor(READABLE);
    // An RST that comes in the middle of the driver's poll wakes nobody.
    this.mayHaveMissedReset = true;
  }

  private resumeReading(): void {
    this.reading = true;
    this.readAhead = 0;
    this.resumeWatching();
  }

  private resumeWatching(): void {
    if (!this.stalled) return;
    this.stalled = false;
    this.ring?.setStalled(this, false);
    this.watch();
  }

  private read(): void {
    for (let i = 0; i < DRIVER_READS_PER_TURN && !this.stalled; i++)
      if (this.readOnce() < DRIVER_BULK_READ) return;
  }

  /** Reads all that has arrived, wanted or not. Returns whether the channel is still there. */
  private drain(): boolean {
    for (let left = this.backlog, count; left > 0 && (count = this.readOnce()) > 0;) left -= count;
    return !this.isClosed();
  }

  /** Returns how much it read. */
  private readOnce(): number {
    if (this.isClosed()) return 0;
    const data = readStream(this.descriptor);
    // Even a read that gives nothing may have taken empty segments.
    this.context.unblocker.noteRead();
    if (data === 'end') this.onPeerEnd(true);
    if (typeof data === 'string') return 0;
    this.closeDelay.noteAnswer();
    if (!this.reading && (this.readAhead += data.length + PIECE_COST) >= READ_AHEAD) this.stall();
    const chunk = this.pool.take(data.length);
    chunk.set(data);
    this.sink?.onData(chunk);
    return data.length;
  }

  private stall(): void {
    if (this.stalled) return;
    this.stalled = true;
    this.descriptor.watchFor(NOTHING);
    this.ring?.setStalled(this, true);
  }

  /** RST is the driver's only way to close, so it counts as a clean end. */
  private onPeerEnd(sawReset = false): void {
    const bothEnded = this.state === 'ending';
    const sink = this.release(sawReset);
    if (!sink) return;
    // A close() from one of these callbacks still silences the rest.
    this.sink = sink;
    if (bothEnded) sink.onShutdown();
    (this.sink as Sink | undefined)?.onEnd();
    const last = this.sink as Sink | undefined;
    this.sink = undefined;
    last?.onClose(bothEnded ? undefined : new ArgoError('EPIPE', 'write', this.remote));
  }
}
