import type { Address } from '../../../abi/address';
import { XEN_ARGO_RING_EMPTY } from '../../../abi/constants';
import { ERRNO } from '../../../abi/errno';
import { ArgoError } from '../../../abi/errors';
import { ChunkPool } from '../../../loop/chunk-pool';
import { scheduler, type Timer } from '../../../loop/scheduler';
import { unlessFailing } from '../../../support/failures';
import { FULL_READ, MIN_POOLED, MOST_FRAMES_PER_READ } from '../../../support/tuning';
import type { Acceptor, Channel, Closing, Receipt, Sink } from '../../contract';
import type { RingContext } from '../context';
import { type ControlMessage, END, RESET, TAKEN } from '../protocol/control';
import { DATA, FIN, type Frame, isHeartbeat, SILENCE } from '../protocol/frames';
import { type Limits, Session } from '../protocol/session';
import { join, recycle } from './joiner';
import type { Link } from './link';
import { pair, type Tell } from './pairing';
import { findTrunk, type PeerRing } from './peer-ring';
import type { StreamPort } from './stream-port';
import type { StreamRing } from './stream-ring';

/** After our RST, how long a driver's last data is waited for, and how often we look. */
const [RESET_WAIT_MS, RESET_STEP_MS] = [1000, 10];
/** A driver frees its ring even while its RST still waits for room in ours. */
const LATE_RST_MS = 500;

const GONE = [-ERRNO.ECONNREFUSED, -ERRNO.ESRCH, -ERRNO.ENODEV];
const NOTHING = Buffer.alloc(0);

/** Where small frames are put together, and data is lent from. It stays in the cache. */
let kept: Buffer | undefined;
const scratch = (): Buffer => (kept ??= Buffer.allocUnsafeSlow(2 * FULL_READ));

/** Joins a session to its ring, its link, the clock and its sink. */
export class RingChannel implements Channel {
  readonly session: Session;
  localPort = 0;
  /** Whether its frames go to the peer's trunk. They never go back, which could reorder them. */
  viaTrunk = false;
  /** Called once, when a connect has been answered or given up. */
  onAnswered: (() => void) | undefined;

  private port: StreamPort | undefined;
  /** Where the peer's last frame came through. */
  private source: StreamRing | undefined;
  private link: Link | undefined;
  private tell: Tell | undefined;
  private pool: ChunkPool | undefined;
  private timer: Timer | undefined;
  /** The peer's ring has gone, so nothing more is sent. */
  private isLost = false;
  private isDialling: boolean;
  /** A write has ended, and the sink has not heard. */
  private isWritten = false;
  private deliveryIsDue = false;
  private isWithheld = false;

  constructor(
    private readonly context: RingContext,
    readonly remote: Address,
    readonly serial: number,
    private sink?: Sink,
  ) {
    this.session = new Session(serial, remote);
    this.isDialling = sink !== undefined;
  }

  get extended(): boolean {
    return this.session.extended;
  }

  get hasReceipts(): boolean {
    return this.session.hasReceipts;
  }

  get unsent(): number {
    return this.session.unsent;
  }

  get obstacle(): Channel['obstacle'] {
    if (this.unsent === 0) return undefined;
    return this.link?.isWaiting(this) ? 'peer-ring-full' : 'no-credit';
  }

  /** Whether the peer would follow if our port lost its ring. */
  get canMoveToTrunk(): boolean {
    return this.session.peerUsesTrunks && !this.isWithheld;
  }

  attach(port: StreamPort, link: Link, viaTrunk: boolean): void {
    this.port = port;
    this.source = port.ring;
    this.viaTrunk = viaTrunk;
    this.link = link;
    this.localPort = link.route.fromPort;
    link.channels.set(this.session.id, this);
  }

  accept(synFlags: number, limits: Limits, acceptor: Acceptor): void {
    this.session.accept(synFlags, limits);
    this.port?.trunk?.learn(this.session.peerUsesTrunks);
    try {
      if (!this.extended && this.port!.takesControlMessages)
        this.tell = pair(this.context, this.link!.route, this.serial);
      if (this.tell) this.session.hasFin = true;
      this.sink = acceptor.accept(this);
    } finally {
      if (!this.sink) this.session.close('abort');
      this.deliver();
    }
  }

  write(chunks: readonly Uint8Array[], size: number): boolean {
    const joined = join(chunks, size);
    this.session.write(joined ? [joined] : chunks, size);
    this.flush();
    const isDone = this.isWritten;
    this.isWritten = false;
    this.settle();
    if (joined && isDone) recycle(joined);
    return isDone;
  }

  shutdown(): boolean {
    this.session.end();
    this.flush();
    const index = this.session.events.indexOf('shutdown');
    if (index >= 0) this.session.events.splice(index, 1);
    this.settle();
    return index >= 0;
  }

  close(how: Closing): void {
    this.sink = undefined;
    // As on TCP, a peer must not take it for granted that all of its data was read.
    this.session.close(how === 'end' && this.port?.hasDataFor(this) ? 'reset' : how);
    this.settle();
  }

  setReading(on: boolean): void {
    this.session.setReading(on);
    if (on && this.sink) this.pump();
  }

  setKeepAlive(delayMs: number, timeoutMs: number): void {
    Object.assign(this.session.pings, { delayMs, timeoutMs });
    if (this.session.needsTicks) this.port?.startTicks(this);
  }

  sendReceipt(receipt: Receipt): void {
    this.session.sendReceipt(receipt);
    this.pump();
  }

  withholdAnswer(on: boolean): void {
    this.isWithheld = on;
    if (!on) this.pump();
  }

  receive(ring: StreamRing): void {
    this.source = ring;
    const isLent = this.sink?.borrowsData && ring.dataSize <= 2 * FULL_READ;
    const lent = isLent ? scratch().subarray(0, ring.dataSize) : undefined;
    let data = this.take(ring, lent);
    if (data) {
      if (data.length < FULL_READ / 2 && ring.isNextFor(this, DATA)) data = this.gather(data, ring);
      if (this.isWritten) this.reportWritten();
      this.sink?.onData(data, data === lent);
    }
    this.deliver();
  }

  /** An END or a RESET comes through the same ring as the data, so all of that has been received. */
  hear({ kind, count }: ControlMessage): void {
    if (!this.tell || (kind !== END && kind !== RESET)) return;
    this.tell(TAKEN, count);
    if (kind === END) this.session.peerEnded();
    else this.session.peerReset();
    this.deliver();
  }

  /** Gives the session the frame that the ring is at, and passes it. Returns any data for the sink. */
  take(ring: StreamRing, into = this.allocate(ring.dataSize)): Buffer | undefined {
    ring.takeData(into);
    return this.session.receive(ring.flags, into) ? into : undefined;
  }

  pump(): void {
    this.flush();
    this.settle();
  }

  /** Returns whether it needs another. */
  tick(elapsedMs: number): boolean {
    if (!this.pool?.review()) this.pool = undefined;
    this.session.tick(elapsedMs);
    this.pump();
    return this.pool !== undefined || this.session.needsTicks;
  }

  fail(error: Error, silently = false): void {
    this.session.fail(error, silently ? SILENCE : undefined);
    this.settle();
  }

  /** The peer's domain is gone, and all that it sent has been read. */
  cutOff(): void {
    this.isLost = true;
    this.session.peerGone();
    this.settle();
  }

  /** The peer's port has no ring. False unless its frames can go to this trunk instead. */
  moveTo(trunk: PeerRing): boolean {
    const { session } = this;
    if (!trunk.exists || !(this.viaTrunk || session.peerHasTrunk)) return false;
    this.viaTrunk = true;
    session.limitSegments(trunk.maxSegment);
    return true;
  }

  /** The peer's ring is gone. What it sent before comes first, and may include a proper close. */
  lose(mayStillSend = true): void {
    if (mayStillSend && (this.isLost || this.timer)) return;
    this.isLost = true;
    const conclude = this.cutOff.bind(this);
    this.port?.afterDrain(() => {
      if (!mayStillSend || this.extended || this.session.state !== 'open') conclude();
      else this.timer = scheduler.after(LATE_RST_MS, () => this.port?.afterDrain(conclude));
    });
  }

  /** Adds the data that lies behind this in the ring, as one read of a socket would have it all. */
  private gather(first: Buffer, ring: StreamRing): Buffer {
    const all = scratch();
    const limit = Math.min(FULL_READ, ring.inbox.reader.size);
    let size = first.copy(all);
    let frames = 1;
    do {
      const end = size + ring.dataSize;
      if (end > limit || !this.take(ring, all.subarray(size, end))) break;
      size = end;
    } while (++frames < MOST_FRAMES_PER_READ && ring.isNextFor(this, DATA));
    this.context.readyRings.slice.spend(frames - 1, size - first.length);
    if (size === first.length) return first;
    const data = this.allocate(size);
    data.set(all.subarray(0, size));
    return data;
  }

  /** Sends what is due, and tells the sink all that has happened. */
  private deliver(): void {
    const { session } = this;
    this.flush();
    // A sink that hears of the close finds the port free.
    this.review();
    if (this.isWritten) this.reportWritten();
    for (let event; this.sink && (event = session.events.shift()) !== undefined;) {
      if (event === 'open') this.sink.onOpen();
      else if (event === 'end') this.sink.onEnd();
      else if (event === 'shutdown') this.sink.onShutdown();
      else if (event === 'wanted' || typeof event === 'number') this.sink.onReceipt?.(event);
      else this.sink.onClose(event === 'closed' ? undefined : event);
    }
  }

  private reportWritten(): void {
    this.isWritten = false;
    this.sink?.onWritten();
  }

  private flush(): void {
    const { session, link, context } = this;
    while (link && !this.isLost && !this.isWithheld && session.mayHaveFrame) {
      const frame = session.nextFrame() ?? this.nextFrameWithCredit();
      if (!frame) return;
      let result;
      try {
        const isControl = frame.flags === FIN && this.tell;
        result = isControl ? this.tell!(END, session.sentBytes) : link.send(this, frame);
      } catch (error) {
        session.fail(error as Error);
        return;
      }
      if (result === -ERRNO.ECONNREFUSED && this.followToTrunk()) continue;
      if (result < 0) {
        if (result !== -ERRNO.EAGAIN) this.onRefused(result);
        return;
      }
      if (session.sent(frame)) this.isWritten = true;
      if (!isHeartbeat(frame.flags)) context.countSent(1, frame.length);
    }
  }

  /**
   * Taking credit from the front of the ring spares a turn of the loop. Once the time slice is used
   * up it waits there, so a flood gives way to timers just as it would for a slower reader.
   */
  private nextFrameWithCredit(): Frame | undefined {
    if (this.session.unsent === 0 || this.context.sendSlice.exhausted) return undefined;
    this.source?.takeCredit(this);
    return this.session.nextFrame();
  }

  /** A SYN, too, can find that the ring has just been taken back. */
  private followToTrunk(): boolean {
    const { session, remote } = this;
    if (this.viaTrunk || !(session.peerHasTrunk || session.state === 'connecting')) return false;
    const trunk = findTrunk(this.context, remote.domain);
    this.viaTrunk = trunk.exists;
    return this.moveTo(trunk);
  }

  private onRefused(errno: number): void {
    const connecting = this.session.state === 'connecting';
    // If a firewall denies the trunk, the port is as closed as it would be without one.
    if (connecting && this.viaTrunk && errno === -ERRNO.EPERM) errno = -ERRNO.ECONNREFUSED;
    if (GONE.includes(errno) && !connecting) this.lose();
    else {
      const error = new ArgoError(errno, connecting ? 'connect' : 'write', this.remote);
      this.session.fail(error, GONE.includes(errno) ? SILENCE : undefined);
    }
  }

  /** Does what the session's state calls for, and has the sink told in the next turn. */
  private settle(): void {
    this.review();
    const hasNews = this.isWritten || this.session.events.length > 0;
    if (this.deliveryIsDue || !this.sink || !hasNews) return;
    this.deliveryIsDue = true;
    scheduler.soon(() => {
      this.deliveryIsDue = false;
      this.deliver();
    });
  }

  private review(): void {
    const { session, port, link } = this;
    const { state } = session;
    if (this.isDialling && state !== 'connecting') {
      this.isDialling = false;
      if (link && state === 'open') {
        link.extended = this.extended;
        port?.trunk?.learn(session.peerUsesTrunks, this.remote.port);
      }
      if (session.needsTicks) port?.startTicks(this);
      this.onAnswered?.();
      this.onAnswered = undefined;
    }
    if (!port || !link) return;
    if (state === 'closed') {
      this.timer?.cancel();
      this.port = this.source = this.link = this.pool = undefined;
      if (this.isLost) session.lastSignals = SILENCE;
      const tellsEnd = this.tell && session.lastSignals.at(-1) === FIN;
      if (tellsEnd) session.lastSignals = session.lastSignals.slice(0, -1);
      port.remove(this, link);
      if (tellsEnd) unlessFailing(() => this.tell!(END, session.sentBytes));
    } else if (!this.extended) {
      port.reviewUnread(this);
      if (session.hasEndedByReset && !this.timer) this.awaitResetTaken(RESET_WAIT_MS);
    }
  }

  /** Goes on receiving until the driver has taken our RST. */
  private awaitResetTaken(leftMs: number): void {
    const report = this.context.probe(this.remote);
    const isTaken = !report.exists || (report.flags & XEN_ARGO_RING_EMPTY) !== 0 || leftMs <= 0;
    const conclude = (): void => {
      this.session.peerReset();
      this.settle();
    };
    this.timer = scheduler.after(isTaken ? 0 : RESET_STEP_MS, () => {
      if (isTaken) this.port?.afterDrain(conclude);
      else this.awaitResetTaken(leftMs - RESET_STEP_MS);
    });
  }

  private allocate(size: number): Buffer {
    if (size < MIN_POOLED) return size > 0 ? Buffer.allocUnsafeSlow(size) : NOTHING;
    if (!this.pool) this.port?.startTicks(this);
    return (this.pool ??= new ChunkPool()).take(size);
  }
}
