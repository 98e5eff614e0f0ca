import type { Address } from '../../abi/address';
import { ERRNO } from '../../abi/errno';
import { ArgoError } from '../../abi/errors';
import { ChunkPool } from '../../loop/chunk-pool';
import type { Lease } from '../../loop/lifetime';
import { RetryTimer } from '../../loop/retry-timer';
import { scheduler, type Timer } from '../../loop/scheduler';
import { now } from '../../support/clock';
import { DRIVER_RETRY_MS } from '../../support/tuning';
import type { Channel, Closing, Sink } from '../contract';
import { END, RESET, TAKEN } from '../rings/protocol/control';
import { DRIVER_BACKLOG, DRIVER_SEGMENT, PING } from '../rings/protocol/frames';
import type { DriverBackend } from './backend';
import { CloseDelay, LONGEST_MS } from './close-delay';
import type { Control } from './control';
import { type Descriptor, NOTHING, READABLE, WRITABLE } from './descriptor';
import type { ListeningPort } from './listener';
import { Writer } from './writer';

/** How far we read ahead of a reader that has paused, and what each piece counts beyond its size. */
const [READ_AHEAD, PIECE_COST] = [1 << 20, 256];
/** A driver frees its ring even while its RST still waits for room in ours. */
const LATE_RST_MS = 500;
/** A client that has heard nothing gives a server of ours this long to say so. */
const HELLO_MS = 500;

/** All streams read into this, so an idle one holds no buffer. It takes the driver's three segments. */
const scratch = Buffer.allocUnsafeSlow(96 << 10);

/** One connection of the driver. It is paired if its peer is ours, and tells how much it has sent. */
export class DriverChannel implements Channel {
  readonly extended = false;
  readonly serial = 0;
  readonly localPort: number;

  /** `ending` follows shutdown() and `parting` close(): both wait for the peer to read. */
  private state: 'connecting' | 'open' | 'ending' | 'ended' | 'parting' | 'closed' = 'connecting';
  private ending = END;
  private peerEnd: 'no' | 'announced' | 'reached' = 'no';
  private received = 0;
  private openedAt = 0;
  private sink: Sink | undefined;
  private reading = true;
  private readAhead = 0;
  private stalled = false;
  private mayHaveMissedReset = false;
  private timer: Timer | undefined;
  private lease: Lease | undefined;
  private readonly pool = new ChunkPool();
  private readonly closeDelay = new CloseDelay();
  /** For the answer to a connect, and later for room for a control message. */
  private readonly retry = new RetryTimer(DRIVER_RETRY_MS);
  private readonly writer: Writer;

  constructor(
    private readonly backend: DriverBackend,
    private readonly descriptor: Descriptor,
    readonly remote: Address,
    private readonly control?: Control,
    /** The listener whose ring an accepted channel shares. */
    private readonly ring?: ListeningPort,
  ) {
    this.localPort = descriptor.port;
    this.writer = new Writer(descriptor, this.closeDelay, this);
    descriptor.onReady(NOTHING, () => {
      if (this.state === 'connecting') this.onAnswer();
      else this.read();
    });
    if (control) control.onNews = this.onNews;
    backend.channels.add(this);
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
      this.retry.schedule(watch);
    };
    watch();
  }

  open(sink: Sink): void {
    if (this.state !== 'connecting') return;
    this.state = 'open';
    this.sink = sink;
    this.openedAt = now();
    this.watch();
    if (this.control?.peerTotal !== undefined) scheduler.soon(this.onNews);
    sink.onOpen();
  }

  write(chunks: readonly Uint8Array[], size: number): boolean {
    return this.state === 'open' && this.writer.write(chunks, size);
  }

  shutdown(): boolean {
    if (this.state !== 'open') return false;
    this.state = 'ending';
    if (this.isPaired) scheduler.soon(this.onNews);
    else {
      this.after(this.delayMs(), () => {
        if (this.drain()) this.onPeerClose();
      });
    }
    return false;
  }

  close(how: Closing): void {
    this.sink = undefined;
    if (this.state === 'closed' || this.state === 'parting') return;
    if (this.state === 'open' && (how === 'reset' || this.unsent > 0)) this.ending = RESET;
    this.writer.stop();
    const { lifetime } = this.backend;
    const isAbort = how === 'abort' || this.state === 'connecting';
    if (!this.isPaired) this.control?.update();
    const { isPaired } = this;
    if (!isAbort) this.tell(this.ending, this.closeDelay.sent);
    const ms = isAbort || lifetime.closed ? 0 : this.delayMs();
    if (ms === 0) {
      this.release();
      return;
    }
    const release = this.release.bind(this, false);
    this.state = 'parting';
    this.lease = lifetime.lease(release);
    this.after(ms, () => {
      if (this.isPaired === isPaired) release();
      else this.after(LONGEST_MS, release);
    });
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

  /** Nothing more will be sent. */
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
    // A write that waits finds out for itself whether the server is still there.
    if (this.control?.isPeerOnRings && this.state !== 'connecting' && this.unsent === 0)
      this.tell(PING, 0);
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
    if (!peerHasEnded && this.peerEnd !== 'reached') this.tell(TAKEN, this.received);
    this.state = 'closed';
    this.sink = undefined;
    this.writer.stop();
    this.retry.reset();
    this.timer?.cancel();
    // Closing does not restart a ring that has stalled on this descriptor, and reading does.
    let midFlow = false;
    if (this.ring && !peerHasEnded) {
      for (let left = this.backlog, count; left > 0; left -= count, midFlow = true)
        if ((count = this.descriptor.receive(scratch)) <= 0) break;
    }
    this.descriptor.close();
    this.control?.close();
    this.backend.channels.delete(this);
    this.ring?.leave(this, midFlow);
    this.lease?.end();
    return sink;
  }

  /** The most that can have arrived unread. The driver holds some segments outside the ring. */
  private get backlog(): number {
    return this.descriptor.ringSize + DRIVER_BACKLOG * DRIVER_SEGMENT;
  }

  private get isPaired(): boolean {
    return this.control?.isPaired === true;
  }

  /** Whether the peer has said that it has read all that we sent. */
  private get isAllTaken(): boolean {
    return this.control?.taken === this.closeDelay.sent;
  }

  private isClosed(): boolean {
    return this.state === 'closed';
  }

  private after(ms: number, action: () => void): void {
    this.timer?.cancel();
    this.timer = scheduler.after(ms, action);
  }

  /** How long to put off closing. A paired peer ends the wait sooner. */
  private delayMs(): number {
    if (this.isPaired) return this.isAllTaken ? 0 : LONGEST_MS;
    const helloMs = this.control && this.received === 0 ? this.openedAt + HELLO_MS - now() : 0;
    return Math.max(helloMs, this.closeDelay.remainingMs(now()));
  }

  private tell(kind: number, count: number): void {
    const result = this.isPaired ? this.control!.tell(kind, count) : 0;
    if (result === -ERRNO.EAGAIN && kind !== PING) this.retry.schedule(this.onNews);
    if (result >= 0 || result === -ERRNO.EAGAIN) return;
    scheduler.soon(() => {
      if (!this.isClosed()) this.onUnreachable(result);
    });
  }

  private readonly onNews = (): void => {
    const { control, state } = this;
    if (state === 'connecting' || state === 'closed') return;
    if (state !== 'open') this.tell(this.ending, this.closeDelay.sent);
    // The rest is read even for a reader that has paused, so that its sender can go.
    if (this.peerEnd === 'no' && control!.peerTotal !== undefined) {
      this.peerEnd = 'announced';
      this.drain();
    }
    this.compareCounts();
  };

  /** Reports what a paired stream's counts show. Each callback may close it. */
  private compareCounts(): void {
    if (this.isAllTaken && this.state === 'parting') this.release();
    if (this.isAllTaken && this.state === 'ending') {
      this.tell(END, this.closeDelay.sent);
      this.state = 'ended';
      this.sink?.onShutdown();
    }
    const { peerTotal, peerHasReset } = this.control!;
    if (peerTotal === this.received && this.peerEnd !== 'reached' && !this.isClosed()) {
      this.peerEnd = 'reached';
      this.tell(TAKEN, this.received);
      this.resumeWatching();
      if (peerHasReset) this.fail(new ArgoError('ECONNRESET', 'read', this.remote));
      else this.sink?.onEnd();
    }
    if (this.state === 'ended' && this.peerEnd === 'reached') this.release()?.onClose(undefined);
  }

  private onAnswer(): void {
    this.retry.reset();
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

  /** Reads all that has arrived, wanted or not. Returns whether the channel is still there. */
  private drain(): boolean {
    for (let left = this.backlog, count; left > 0 && (count = this.read()) > 0;) left -= count;
    return !this.isClosed();
  }

  /** Returns how much it read. */
  private read(): number {
    if (this.isClosed()) return 0;
    const count = this.descriptor.receive(scratch);
    // Even a read that gives nothing may have taken empty segments.
    this.backend.unblocker.noteRead();
    if (count <= 0 && count !== -ERRNO.EAGAIN) this.onPeerClose(true);
    if (count <= 0) return 0;
    if (this.peerEnd === 'reached') {
      this.fail(new ArgoError('EPROTO', 'read', this.remote, 'the peer sent data after its end'));
      return 0;
    }
    this.closeDelay.noteAnswer();
    if (!this.reading && (this.readAhead += count + PIECE_COST) >= READ_AHEAD && !this.stalled) {
      this.stalled = true;
      this.descriptor.watchFor(NOTHING);
      this.ring?.setStalled(this, true);
    }
    const chunk = this.pool.take(count);
    chunk.set(scratch.subarray(0, count));
    this.received += count;
    this.sink?.onData(chunk);
    if (this.peerEnd === 'announced') this.compareCounts();
    return count;
  }

  /** After the peer's RST, or when we have waited long enough for a C program to read. */
  private onPeerClose(sawReset = false): void {
    this.control?.update();
    if (!this.isPaired) this.endBothWays(sawReset);
    else if (!sawReset) this.onNews();
    else {
      this.compareCounts();
      const error =
        this.peerEnd === 'reached'
          ? new ArgoError('EPIPE', 'write', this.remote)
          : new ArgoError('ECONNRESET', 'read', this.remote, 'it was cut off before its end');
      this.release(true)?.onClose(error);
    }
  }

  /** RST is a C program's only way to close, so it counts as a clean end. */
  private endBothWays(sawReset: boolean): void {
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
