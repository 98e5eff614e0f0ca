import { XEN_ARGO_RING_EMPTY } from '../../abi/constants';
import { ERRNO } from '../../abi/errno';
import { ArgoError } from '../../abi/errors';
import { MESSAGE_HEADER_SIZE } from '../../abi/ring-math';
import type { Route } from '../../backends/contract';
import { ChunkPool } from './chunk-pool';
import type { Endpoint } from './endpoint';
import { KeepAlive } from './keep-alive';
import type { Watched } from './peer-watch';
import {
  ACK,
  CREDIT,
  DATA,
  DRIVER_BACKLOG,
  DRIVER_SEGMENT,
  FIN,
  HEADER_SIZE,
  offer,
  offeredWindow,
  PING,
  PONG,
  RST,
  SEGMENT_COST,
  SYN,
} from './protocol';
import { Transmitter, type TransmitterEvents } from './transmitter';

const MAX_SEGMENT = 512 << 10;
const PROBE_EVERY_MS = 1000;
/** After our RST, how long a driver's last data is waited for, and how often we look. */
const [LINGER_MS, LINGER_STEP_MS] = [1000, 10];
/** A driver frees its ring even while its RST still waits for room in ours. */
const LATE_RST_MS = 500;

export interface ConnectionEvents {
  onOpen(): void;
  /** Returns whether more is wanted. If not, wantMore() says when it is. */
  onData(data: Buffer): boolean;
  /** The peer has sent all that it meant to. */
  onEnd(): void;
  onWritten(): void;
  /** end() has been carried out. */
  onEnded(): void;
  /** The last event. After onEnd, an error means only that nothing more can be written. */
  onClose(error: ArgoError | undefined): void;
}

/** The state machine of one stream. Everything given to receive() is untrusted. */
export class Connection implements TransmitterEvents, Watched {
  /** Whether the peer has our extensions. */
  extended = false;
  readonly keepAlive = new KeepAlive();
  readonly pool = new ChunkPool();

  private state: 'connecting' | 'open' | 'closed' = 'connecting';
  private readonly out: Transmitter;
  private peerWindow = 0;
  /** What has arrived since the peer was last given credit. */
  private unacknowledged = 0;
  private wanted = true;
  private sentEnd = false;
  private gotEnd = false;
  private lost = false;
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly endpoint: Endpoint,
    readonly route: Route,
    readonly id: number,
    private readonly peerMaxMessage: number,
    private readonly events: ConnectionEvents,
  ) {
    this.out = new Transmitter(endpoint.stack.domain, route, id, this);
    endpoint.add(this);
    endpoint.stack.peers.add(this);
  }

  connect(): void {
    this.out.signal(SYN | offer(this.endpoint.window));
  }

  accept(synFlags: number): void {
    this.agree(synFlags);
    this.out.signal(this.extended ? ACK | offer(this.endpoint.window) : ACK);
  }

  /** One write at a time, and only once open. */
  write(chunks: Uint8Array[], size: number): void {
    this.out.write(chunks, size);
  }

  /** With a driver there is no half-close: this ends both directions. */
  end(): void {
    this.out.close(this.extended ? [FIN] : this.driverFarewell());
  }

  wantMore(): void {
    this.wanted = true;
    this.acknowledge();
  }

  /** Ends the connection at once, with no further event. `hard` spares no thought for unread data. */
  abort(hard = false): void {
    if (this.state === 'closed') return;
    const saidGoodbye = this.lost || (this.sentEnd && !this.extended);
    const messages = this.extended || hard ? [RST] : this.driverFarewell();
    if (saidGoodbye) this.out.stop();
    else this.endpoint.stack.farewells.send(this.out, this.id, messages);
    this.leave();
  }

  /** Aborts, and says why. */
  fail(error: ArgoError): void {
    if (this.state === 'closed') return;
    this.abort(true);
    this.events.onClose(error);
  }

  /** `payload` is what follows the header. */
  receive(flags: number, payload: Buffer): void {
    this.keepAlive.heard = true;
    if (flags & RST) this.onReset();
    else if (flags & SYN) return;
    else if (flags & ACK) this.onAck(flags, payload);
    else if (this.state !== 'open') this.violation('it sent data before its ACK');
    else if (flags === DATA || !this.extended) this.onSegment(payload);
    else if (flags === CREDIT && payload.length === 4) this.onCredit(payload.readUInt32LE());
    else if (payload.length > 0) this.violation(`flags 0x${(flags >>> 0).toString(16)} with data`);
    else if (flags === FIN) this.onFin();
    else if (flags === PING) this.out.signal(PONG);
    else if (flags !== PONG) this.violation(`unknown flags 0x${(flags >>> 0).toString(16)}`);
  }

  /** Sends something harmless, which a peer that has forgotten this connection answers with RST. */
  challenge(): void {
    if (this.extended) this.out.signal(PING);
    else if (!this.sentEnd) this.out.signal(DATA);
  }

  tick(): boolean {
    const { keepAlive } = this;
    const verdict = keepAlive.tick();
    if (keepAlive.quietMs > 0) this.pool.release();
    // An answer may be lying in a ring that we have stopped reading.
    if (this.extended && !this.endpoint.isStalled) {
      if (verdict === 'ping') this.out.signal(PING);
      if (verdict === 'expired') this.fail(this.error('ETIMEDOUT', 'no answer to a keep-alive'));
    }
    return keepAlive.quietMs > 0 && keepAlive.quietMs % PROBE_EVERY_MS === 0;
  }

  onWritten(): void {
    this.events.onWritten();
  }

  onShortOfCredit(): void {
    const credit = this.endpoint.takeCredit(this, this.peerWindow - this.out.credit);
    if (credit > 0) this.keepAlive.heard = true;
    this.out.credit += credit;
  }

  onClosed(): void {
    this.sentEnd = true;
    if (!this.extended) this.linger(LINGER_MS);
    else if (this.gotEnd) this.finish(undefined);
    this.events.onEnded();
  }

  onUnreachable(errno: number): void {
    const gone = [ERRNO.ECONNREFUSED, ERRNO.ESRCH, ERRNO.ENODEV].some((code) => code === -errno);
    if (gone && this.state === 'open') this.onRingGone();
    else this.fail(new ArgoError(errno, this.state === 'open' ? 'write' : 'connect', this.route));
  }

  onRingGone(): void {
    if (this.lost || this.state === 'closed' || this.timer) return;
    this.lost = true;
    this.out.stop();
    // What it sent before it went comes first, and may include a proper goodbye.
    const conclude = (): void => {
      const code = this.state === 'connecting' ? 'ECONNREFUSED' : 'ECONNRESET';
      this.finish(this.error(code, "the peer's ring or domain is gone"));
    };
    this.endpoint.afterDrain(() => {
      if (this.extended || this.state !== 'open') conclude();
      else
        this.timer = setTimeout(() => {
          this.endpoint.afterDrain(conclude);
        }, LATE_RST_MS);
    });
  }

  private agree(flags: number): void {
    this.state = 'open';
    this.peerWindow = offeredWindow(flags);
    this.extended = this.peerWindow > 0;
    // Two segments fit in the ring, so that one can be copied in while the other is copied out.
    const half = ((this.peerMaxMessage - MESSAGE_HEADER_SIZE) >> 5) << 4;
    const limit = this.extended ? Math.min(MAX_SEGMENT, this.peerWindow / 4) : DRIVER_SEGMENT;
    this.out.maxSegment = Math.min(Math.max(half - HEADER_SIZE, 8), limit);
    if (this.extended) this.out.credit = this.peerWindow;
  }

  private onAck(flags: number, payload: Buffer): void {
    if (this.state !== 'connecting' || payload.length > 0) {
      this.violation('it sent an ACK out of turn');
      return;
    }
    this.agree(flags);
    this.events.onOpen();
  }

  private onSegment(data: Buffer): void {
    const { endpoint } = this;
    this.unacknowledged += data.length + SEGMENT_COST;
    if (this.gotEnd) {
      this.violation('it sent data after its end');
    } else if (this.extended && this.unacknowledged > endpoint.window) {
      this.violation('it ignored the window');
    } else if (!this.extended && this.unacknowledged > endpoint.hardLimit) {
      this.fail(this.error('ENOBUFS', 'too much unread data from a peer without flow control'));
    } else {
      if (data.length > 0) this.wanted = this.events.onData(data);
      this.acknowledge();
    }
  }

  /** Lets the peer go on, or stops it. */
  private acknowledge(): void {
    if (this.state !== 'open') return;
    const { endpoint } = this;
    if (!this.extended) {
      if (this.wanted) this.unacknowledged = 0;
      endpoint.setStalled(this, this.unacknowledged > endpoint.stallLimit);
    } else if (this.wanted && !this.gotEnd && this.unacknowledged >= endpoint.window / 2) {
      const credit = this.unacknowledged;
      this.unacknowledged = 0;
      this.out.grant(credit);
    }
  }

  private onCredit(credit: number): void {
    this.out.credit += credit;
    if (this.out.credit > this.peerWindow) this.violation('it gave back more credit than was used');
    else this.out.pump();
  }

  private onFin(): void {
    if (this.gotEnd) {
      this.violation('it ended twice');
      return;
    }
    this.gotEnd = true;
    this.events.onEnd();
    if (this.sentEnd) this.finish(undefined);
  }

  private onReset(): void {
    if (this.state === 'connecting') this.finish(this.error('ECONNREFUSED'));
    else if (this.extended) this.finish(this.error('ECONNRESET'));
    else this.endWithDriver();
  }

  /** A driver's RST is its only way to close, so it counts as a clean end. */
  private endWithDriver(): void {
    if (this.state === 'closed') return;
    this.gotEnd = true;
    this.events.onEnd();
    this.finish(this.sentEnd ? undefined : new ArgoError('EPIPE', 'write', this.route));
  }

  /**
   * The driver throws away unread data when it takes our RST from its ring, and it takes a message
   * only while it holds fewer than three. So behind three empty segments, the RST has to wait
   * until the application has read all the data.
   */
  private driverFarewell(): number[] {
    return [...new Array<number>(this.out.hasSentData ? DRIVER_BACKLOG : 0).fill(DATA), RST];
  }

  /** Goes on receiving until the driver has taken our RST. */
  private linger(leftMs: number): void {
    const ring = this.endpoint.stack.domain.probe(this.route);
    if (ring.exists && !(ring.flags & XEN_ARGO_RING_EMPTY) && leftMs > 0) {
      this.timer = setTimeout(() => {
        this.linger(leftMs - LINGER_STEP_MS);
      }, LINGER_STEP_MS);
    } else {
      this.timer = setTimeout(() => {
        this.endpoint.afterDrain(() => {
          this.endWithDriver();
        });
      }, 0);
    }
  }

  private violation(what: string): void {
    this.fail(this.error('EPROTO', `the peer broke the protocol: ${what}`));
  }

  private error(code: keyof typeof ERRNO, detail?: string): ArgoError {
    return new ArgoError(
      code,
      this.state === 'connecting' ? 'connect' : 'read',
      this.route,
      detail,
    );
  }

  /** Ends a connection whose peer needs no telling. */
  private finish(error: ArgoError | undefined): void {
    if (this.state === 'closed') return;
    this.out.stop();
    this.leave();
    this.events.onClose(error);
  }

  private leave(): void {
    this.state = 'closed';
    clearTimeout(this.timer);
    this.pool.release();
    this.endpoint.stack.peers.delete(this);
    this.endpoint.remove(this);
  }
}
