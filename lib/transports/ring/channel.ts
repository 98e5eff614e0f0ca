import type { Address } from '../../abi/address';
import { XEN_ARGO_RING_EMPTY } from '../../abi/constants';
import { ERRNO } from '../../abi/errno';
import { ArgoError } from '../../abi/errors';
import type { Domain } from '../../domain/domain';
import type { RingReader } from '../../domain/ring-reader';
import { SILENCE } from '../../protocol/dialects';
import { DATA, type Frame, HEADER_SIZE } from '../../protocol/frames';
import { type Limits, Session } from '../../protocol/session';
import type { Acceptor, Channel, Closing, Sink } from '../contract';
import { ChunkPool, MIN_POOLED } from './chunk-pool';
import { join, recycle } from './joiner';
import type { Link } from './link';

/** After a write of so many bytes or chunks, the next waits a tick, so that more pile up behind it. */
const [BULK_BYTES, BULK_CHUNKS] = [256 << 10, 16];
/** After our RST, how long a driver's last data is waited for, and how often we look. */
const [LINGER_MS, LINGER_STEP_MS] = [1000, 10];
/** A driver frees its ring even while its RST still waits for room in ours. */
const LATE_RST_MS = 500;

const GONE = [-ERRNO.ECONNREFUSED, -ERRNO.ESRCH, -ERRNO.ENODEV];
const NOTHING = Buffer.alloc(0);

/** The ring on which a channel receives. */
export interface Carrier {
  /** Calls back once every message that is in the ring now has been handled. */
  afterDrain(then: () => void): void;
  /** The channel's `unread` may have changed. */
  reviewUnread(channel: RingChannel): void;
  /** Hands the channel the credit at the front of the ring, which spares it a turn of the loop. */
  takeCredit(channel: RingChannel): void;
  /** Has the channel ticked until it needs no more. */
  startTicks(channel: RingChannel): void;
  remove(channel: RingChannel, link: Link<RingChannel>): void;
}

function deliverLater(channel: RingChannel): void {
  channel.deliver();
}

function resume(channel: RingChannel): void {
  channel.resume();
}

/** Joins a session to its ring, its link, the clock and its sink. */
export class RingChannel implements Channel {
  readonly session: Session;
  localPort = 0;
  /** Called once, when a connect has been answered or given up. */
  onAnswered: (() => void) | undefined;

  private carrier: Carrier | undefined;
  private link: Link<RingChannel> | undefined;
  private pool: ChunkPool | undefined;
  private timer: NodeJS.Timeout | undefined;
  private mode: 'sending' | 'yielded' | 'lost' = 'sending';
  private isDialling: boolean;
  private wasBulk = false;
  private deliveryIsDue = false;

  constructor(
    private readonly domain: Domain,
    readonly remote: Address,
    id: number,
    private sink?: Sink,
  ) {
    this.session = new Session(id, remote);
    this.isDialling = sink !== undefined;
  }

  get extended(): boolean {
    return this.session.dialect.extended;
  }

  get unsent(): number {
    return this.session.unsent;
  }

  attach(carrier: Carrier, link: Link<RingChannel>): void {
    this.carrier = carrier;
    this.link = link;
    this.localPort = link.route.fromPort;
    link.channels.set(this.session.id, this);
  }

  accept(synFlags: number, limits: Limits, acceptor: Acceptor): void {
    this.session.accept(synFlags, limits);
    try {
      this.sink = acceptor.accept(this);
    } finally {
      if (!this.sink) this.session.close('abort');
      this.flush();
      this.deliverNow();
    }
  }

  write(chunks: readonly Uint8Array[], size: number): boolean {
    const isBulk = chunks.length >= (size >= BULK_BYTES ? 2 : BULK_CHUNKS);
    if (this.wasBulk && !isBulk && this.mode === 'sending') {
      this.mode = 'yielded';
      process.nextTick(resume, this);
    }
    this.wasBulk = isBulk;
    const joined = join(chunks, size);
    this.session.write(joined ? [joined] : chunks, size);
    const isDone = this.complete('written');
    if (joined && isDone) recycle(joined);
    return isDone;
  }

  shutdown(): boolean {
    this.session.end();
    return this.complete('shutdown');
  }

  close(how: Closing): void {
    // What waits only for the next tick or turn still goes.
    if (this.mode === 'yielded' && how !== 'abort') {
      this.mode = 'sending';
      this.flush();
    }
    this.session.close(how);
    this.settle();
  }

  setReading(on: boolean): void {
    this.session.setReading(on);
    if (on && this.sink) this.pump();
  }

  setKeepAlive(delayMs: number, timeoutMs: number): void {
    this.session.setKeepAlive(delayMs, timeoutMs);
    if (this.session.needsTicks) this.carrier?.startTicks(this);
  }

  receive(reader: RingReader): void {
    this.take(reader);
    this.deliverNow();
  }

  /** Gives the session the frame that the reader is at, and passes it. */
  take(reader: RingReader): void {
    const flags = reader.word(0);
    const size = reader.length - HEADER_SIZE;
    const data = size > 0 ? reader.copyTo(this.allocate(size), HEADER_SIZE) : NOTHING;
    reader.advance();
    this.session.receive(flags, data);
  }

  pump(): void {
    this.flush();
    this.settle();
  }

  /** Goes on after it has yielded. */
  resume(): void {
    if (this.mode === 'yielded') this.mode = 'sending';
    this.pump();
  }

  /** Returns whether it needs another. */
  tick(elapsedMs: number): boolean {
    if (this.pool?.wasUsed) this.pool.wasUsed = false;
    else this.pool = undefined;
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
    this.mode = 'lost';
    this.session.peerGone();
    this.settle();
  }

  /** The peer's ring is gone. What it sent before comes first, and may include a proper close. */
  lose(mayStillSend = true): void {
    if (mayStillSend && (this.mode === 'lost' || this.timer)) return;
    this.mode = 'lost';
    const conclude = this.cutOff.bind(this);
    this.carrier?.afterDrain(() => {
      if (!mayStillSend || this.extended || this.session.state !== 'open') conclude();
      else this.after(LATE_RST_MS, () => this.carrier?.afterDrain(conclude));
    });
  }

  deliver(): void {
    const { session, sink } = this;
    this.deliveryIsDue = false;
    try {
      for (let event; sink && (event = session.nextEvent());) {
        if (typeof event !== 'string') {
          if (Buffer.isBuffer(event)) sink.onData(event);
          else sink.onClose(event);
        } else if (event === 'written') sink.onWritten();
        else if (event === 'open') sink.onOpen();
        else if (event === 'end') sink.onEnd();
        else if (event === 'shutdown') sink.onShutdown();
        else sink.onClose(undefined);
      }
    } finally {
      // Only now, since the sink may have turned reading off, and credit depends on that.
      this.pump();
    }
  }

  private deliverNow(): void {
    // A sink that hears of the close finds the port free.
    if (this.session.state === 'closed' || this.isDialling) this.review();
    this.deliver();
  }

  private complete(event: 'written' | 'shutdown'): boolean {
    this.flush();
    const isDone = this.session.takeEvent(event);
    this.settle();
    return isDone;
  }

  private flush(): void {
    const { session, link, domain } = this;
    while (link && this.mode === 'sending' && session.mayHaveFrame) {
      const frame = session.nextFrame() ?? this.nextFrameWithCredit();
      if (!frame) return;
      let result;
      try {
        result = link.send(this, frame);
      } catch (error) {
        session.fail(error as Error);
        return;
      }
      if (result < 0) {
        if (result !== -ERRNO.EAGAIN) this.onRefused(result);
        return;
      }
      session.sent(frame);
      domain.countSent(1, frame.length);
      if (frame.flags === DATA && domain.sendBudget.exhausted) this.giveWay();
    }
  }

  private nextFrameWithCredit(): Frame | undefined {
    if (this.session.unsent === 0) return undefined;
    this.carrier?.takeCredit(this);
    return this.session.nextFrame();
  }

  private giveWay(): void {
    this.mode = 'yielded';
    this.domain.dispatcher.giveWay(resume.bind(undefined, this));
  }

  private onRefused(errno: number): void {
    const connecting = this.session.state === 'connecting';
    if (GONE.includes(errno) && !connecting) this.lose();
    else {
      const error = new ArgoError(errno, connecting ? 'connect' : 'write', this.remote);
      this.session.fail(error, GONE.includes(errno) ? SILENCE : undefined);
    }
  }

  /** Does what the session's state calls for, and has its events delivered in a later tick. */
  private settle(): void {
    const { session } = this;
    if (session.state !== 'open' || this.isDialling || !session.dialect.extended) this.review();
    if (!session.hasEvents || this.deliveryIsDue) return;
    this.deliveryIsDue = true;
    process.nextTick(deliverLater, this);
  }

  private review(): void {
    const { session, carrier, link } = this;
    const { state } = session;
    if (this.isDialling && state !== 'connecting') {
      this.isDialling = false;
      if (link && state === 'open') link.extended = this.extended;
      if (session.needsTicks) carrier?.startTicks(this);
      this.onAnswered?.();
      this.onAnswered = undefined;
    }
    if (!carrier || !link) return;
    if (state === 'closed') {
      clearTimeout(this.timer);
      this.carrier = this.link = this.pool = undefined;
      if (this.mode === 'lost') session.lastSignals = SILENCE;
      carrier.remove(this, link);
    } else if (!this.extended) {
      carrier.reviewUnread(this);
      if (state === 'readOnly' && !this.timer) this.linger(LINGER_MS);
    }
  }

  /** Goes on receiving until the driver has taken our RST. */
  private linger(leftMs: number): void {
    const ring = this.domain.probe(this.remote);
    const isTaken = !ring.exists || (ring.flags & XEN_ARGO_RING_EMPTY) !== 0 || leftMs <= 0;
    const conclude = (): void => {
      this.session.peerReset();
      this.settle();
    };
    this.after(isTaken ? 0 : LINGER_STEP_MS, () => {
      if (isTaken) this.carrier?.afterDrain(conclude);
      else this.linger(leftMs - LINGER_STEP_MS);
    });
  }

  private after(delayMs: number, action: () => void): void {
    this.timer = setTimeout(action, delayMs).unref();
  }

  private allocate(size: number): Buffer {
    if (size < MIN_POOLED) return Buffer.allocUnsafeSlow(size);
    if (!this.pool) this.carrier?.startTicks(this);
    return (this.pool ??= new ChunkPool()).take(size);
  }
}
