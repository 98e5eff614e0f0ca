import type { Address } from '../../../abi/address';
import type { ERRNO } from '../../../abi/errno';
import { ArgoError, withoutStack } from '../../../abi/errors';
import { ABORT, type Dialect, DRIVER, EXTENDED, type Signals, SILENCE } from './dialects';
import { Outgoing, Window } from './flow';
import {
  ACK,
  ASK,
  CREDIT,
  DATA,
  type Frame,
  HAS_TRUNK,
  HEADER_SIZE,
  makeFrame,
  offer,
  offeredVersion,
  offeredWindow,
  PING,
  PONG,
  RECEIPT,
  type Receipt,
  RST,
  SYN,
  USES_TRUNKS,
} from './frames';

export type State = 'connecting' | 'open' | 'readOnly' | 'writeOnly' | 'ended' | 'closed';
type Step = 'ACK' | 'data' | 'end' | 'ourEnd';

/** Any other step of the peer's breaks the protocol. An RST or a failure closes from any state. */
const TRANSITIONS: Record<State, Partial<Record<Step, State>>> = {
  connecting: { ACK: 'open' },
  open: { data: 'open', end: 'writeOnly', ourEnd: 'readOnly' },
  readOnly: { data: 'readOnly', end: 'ended' },
  writeOnly: { ourEnd: 'ended' },
  // It closes at once, unless either end has asked for a receipt.
  ended: {},
  closed: {},
};

/** The last event is `closed` or an Error. Data and the end of a write are results of calls. */
export type SessionEvent = 'open' | 'shutdown' | 'end' | Receipt | 'closed' | Error;

/** What the carrier of a session can take. */
export interface Limits {
  /** How much an extended peer may send ahead of our reader. A power of two. */
  readonly window: number;
  /** How much any other peer may send while reading is off, before it is reset. */
  readonly maxUnread: number;
  readonly maxSegment: number;
  /** How many pieces a frame may have, with its header. */
  readonly maxParts: number;
  /** Whether frames for our port can go to a trunk when it has no ring. */
  readonly hasTrunk?: boolean;
}

/**
 * One connection. Frames, calls and time go in; frames and events are asked for. It holds one write
 * and one signal of each kind, whatever the peer does. All that receive() is given is untrusted.
 */
export class Session {
  state: State = 'connecting';
  dialect: Dialect = DRIVER;
  hasReceipts = false;
  /** What the peer has offered of USES_TRUNKS and HAS_TRUNK. */
  peerUsesTrunks = false;
  peerHasTrunk = false;
  /** Once closed: what the peer has still to be sent. */
  lastSignals = SILENCE;
  /** The amount of a CREDIT or RECEIPT among those. */
  lastCredit = 0;
  /** How many pings the peer has yet to answer. */
  unanswered = 0;
  /** Whether an RST has come in answer to one. */
  wasForgotten = false;
  sentBytes = 0;

  private readonly events: SessionEvent[] = [];
  /** These are sent first, then data as the window allows, and then `ending`. */
  private readonly signals: number[] = [];
  private outgoing: Outgoing | undefined;
  private ending = SILENCE;
  private readonly inbound = new Window(0);
  private readonly outbound = new Window(Infinity);
  private limits!: Limits;
  private maxSegment = 0;
  private reading = true;
  /** Which of ASK and RECEIPT each end has sent. Each comes only once. */
  private ourReceiptFlags = 0;
  private peerReceiptFlags = 0;
  private peerKnowsUs = false;
  private hasHeard = false;
  /** Pings that may have crossed the peer's clean close, so that the RST they earn means nothing. */
  private crossing = 0;
  private pingAfterMs = Infinity;
  private answerWithinMs = 0;
  /** Negative until the first tick after a frame, since some of that tick was not silent. */
  private quietMs = -1;
  private pingedAtMs = Infinity;

  constructor(
    readonly id: number,
    private readonly remote: Address,
  ) {}

  get unsent(): number {
    return this.outgoing?.unsent ?? 0;
  }

  /** What a peer without flow control has sent since reading went off. */
  get unread(): number {
    return this.dialect.extended ? 0 : this.inbound.used;
  }

  get hasEndedByReset(): boolean {
    return this.state === 'readOnly' && this.dialect === DRIVER;
  }

  get hasEvents(): boolean {
    return this.events.length > 0;
  }

  /** False if nextFrame() surely has none. */
  get mayHaveFrame(): boolean {
    const { signals, outgoing, ending, inbound } = this;
    return outgoing !== undefined || signals.length + ending.length > 0 || inbound.isHalfUsed;
  }

  get needsTicks(): boolean {
    return this.dialect.extended && this.pingAfterMs < Infinity && this.state !== 'closed';
  }

  /** Whether it would wait for ever if the peer forgot it, and the peer can be asked. */
  get awaitsPeer(): boolean {
    const { state } = this;
    return (
      this.dialect.extended && (!!TRANSITIONS[state].data || state === 'ended' || this.unsent > 0)
    );
  }

  /** Whether a frame has come since the last call. */
  takeHeard(): boolean {
    const { hasHeard } = this;
    this.hasHeard = false;
    return hasHeard;
  }

  connect(limits: Limits): void {
    this.limits = limits;
    this.signal(SYN | offer(limits.window, limits.hasTrunk));
  }

  accept(synFlags: number, limits: Limits): void {
    this.limits = limits;
    this.agree(synFlags);
    this.signal(this.dialect.extended ? ACK | offer(limits.window, limits.hasTrunk) : ACK);
  }

  /** One at a time, and only once open. `size` is the chunks' total, and not 0. */
  write(chunks: readonly Uint8Array[], size: number): void {
    if (this.canSend()) this.outgoing = new Outgoing(chunks, size);
  }

  end(): void {
    if (this.canSend()) this.ending = this.dialect.end(this.sentBytes > 0);
  }

  sendReceipt(receipt: Receipt): void {
    const flags = receipt === 'wanted' ? ASK : RECEIPT;
    if (!this.hasReceipts || this.ourReceiptFlags & flags) return;
    this.ourReceiptFlags |= flags;
    if (receipt !== 'wanted') this.lastCredit = receipt;
    this.signal(flags);
  }

  /** The peer's frames go to a smaller ring from now on. */
  limitSegments(maxSegment: number): void {
    this.limits = { ...this.limits, maxSegment };
    this.maxSegment = Math.min(this.maxSegment, maxSegment);
  }

  setReading(on: boolean): void {
    this.reading = on;
    if (on && !this.dialect.extended) this.inbound.used = 0;
  }

  setKeepAlive(delayMs: number, timeoutMs: number): void {
    this.pingAfterMs = delayMs;
    this.answerWithinMs = timeoutMs;
  }

  /** Makes a peer that has forgotten this connection say so. */
  challenge(): void {
    if (this.dialect.extended || this.canSend()) this.signal(this.dialect.challenge);
  }

  /** Tells the peer that we live, for when its pings cannot reach us. */
  reassure(): void {
    if (this.dialect.extended) this.signal(PONG);
  }

  /** Ends the connection, with no further event. */
  close(how: 'end' | 'reset' | 'abort'): void {
    this.events.length = 0;
    if (this.state === 'closed') return;
    const { dialect } = this;
    const hasSentData = this.sentBytes > 0;
    // A write that was cut short must not look whole.
    const isClean = how === 'end' && !this.outgoing;
    const end = isClean && this.canSend() ? dialect.end(hasSentData) : SILENCE;
    if (!this.peerKnowsUs) this.finish(ABORT);
    else if (this.signals.includes(RECEIPT)) this.finish([RECEIPT, ...end, RST]);
    else if (this.staysOpen && !TRANSITIONS[this.state].data) this.finish([...end, RST]);
    else if (!isClean) this.finish(how === 'abort' ? ABORT : dialect.reset(hasSentData));
    else {
      // A peer that has more to send must not wait for credit for ever. Its data then earns an RST.
      const owesCredit =
        dialect.extended && this.inbound.isHalfUsed && TRANSITIONS[this.state].data;
      this.lastCredit = this.inbound.used;
      this.finish(owesCredit ? [CREDIT, ...end] : end);
    }
  }

  /** Ends the connection with an error, and by default with an RST. */
  fail(error: Error, lastSignals = ABORT): void {
    if (this.state === 'closed') return;
    this.finish(lastSignals);
    this.events.push(error);
  }

  /** The peer's ring or domain has gone, and all that it sent has been received. */
  peerGone(): void {
    if (this.state === 'ended' || this.hasEndedByReset) this.peerReset();
    const code = this.state === 'connecting' ? 'ECONNREFUSED' : 'ECONNRESET';
    this.fail(this.error(code, "the peer's ring or domain is gone"), SILENCE);
  }

  /** Time that passed while the peer could have been heard. */
  tick(elapsedMs: number): void {
    if (!this.needsTicks) return;
    this.quietMs = this.quietMs < 0 ? 0 : this.quietMs + elapsedMs;
    if (this.quietMs - this.pingedAtMs >= this.answerWithinMs) {
      this.fail(this.error('ETIMEDOUT', 'no answer to a keep-alive'));
    } else if (this.pingedAtMs === Infinity && this.quietMs >= this.pingAfterMs) {
      this.pingedAtMs = this.quietMs;
      this.signal(PING);
    }
  }

  /** `data` is what follows the header. True if that is for the reader, ahead of any event. */
  receive(flags: number, data: Buffer): boolean {
    if (this.state === 'closed') return false;
    this.quietMs = -1;
    this.pingedAtMs = Infinity;
    this.hasHeard = true;
    if (flags & RST) this.onReset();
    else if (flags & SYN) return false;
    else if (flags & ACK) this.onAck(flags, data);
    else if (this.state === 'connecting') this.violation('it sent data before its ACK');
    else {
      const meaning = this.dialect.meaning(flags, data.length);
      if (meaning === 'data') return this.onData(data.length);
      if (meaning === 'credit') this.onCredit(data.readUInt32LE());
      else if (meaning === 'end') this.onEnd();
      else if (meaning === 'pong') this.onPong();
      else if (meaning === 'ping') this.signal(PONG);
      else if (meaning === 'ask') this.onReceipt(ASK, 'wanted');
      else if (meaning === 'receipt') this.onReceipt(RECEIPT, data.readUInt32LE());
      else this.violation(`flags 0x${(flags >>> 0).toString(16)} with ${data.length} bytes`);
    }
    return false;
  }

  /** RST is a driver's only way to close, so from one it counts as a clean end. */
  peerReset(): void {
    if (this.state === 'connecting')
      this.fail(this.error('ECONNREFUSED', 'the server refused it'), SILENCE);
    else if (this.state === 'ended') this.closeCleanly();
    else if (this.dialect !== DRIVER) {
      const reset = (): ArgoError => this.error('ECONNRESET');
      // An end and then a reset is how an HTTP server closes.
      this.fail(this.state === 'writeOnly' ? withoutStack(reset) : reset(), SILENCE);
    } else if (this.state !== 'closed') {
      this.step('end', 'end');
      if (this.canSend()) this.fail(new ArgoError('EPIPE', 'write', this.remote), SILENCE);
    }
  }

  nextEvent(): SessionEvent | undefined {
    return this.events.shift();
  }

  /** Takes `shutdown` out of turn. False if it has not happened. */
  takeShutdown(): boolean {
    const index = this.events.indexOf('shutdown');
    return index >= 0 && this.events.splice(index, 1).length > 0;
  }

  /** What should be sent now. Until sent() is told of it, nothing has changed. */
  nextFrame(): Frame | undefined {
    const { id, outgoing } = this;
    if (this.signals.length > 0) return makeFrame(this.signals[0]!, id, this.lastCredit);
    if (this.inbound.isHalfUsed && this.mayGiveCredit())
      return makeFrame(CREDIT, id, this.inbound.used);
    if (!outgoing) return this.ending.length > 0 ? makeFrame(this.ending[0]!, id) : undefined;

    const size = outgoing.nextSize(this.maxSegment);
    if (!this.outbound.fits(size)) return undefined;
    const frame = makeFrame(DATA, id);
    if (outgoing.fill(frame, size, this.limits.maxParts)) return frame;
    const detail = 'a buffer was detached or resized while it waited';
    this.fail(new ArgoError('EFAULT', 'write', this.remote, detail));
    return undefined;
  }

  /** The frame that nextFrame() has just given is in the peer's ring. True if it ends a write. */
  sent({ flags, length }: Frame): boolean {
    const { outgoing } = this;
    if (this.signals.length > 0) {
      if (this.signals.shift() === PING) this.unanswered++;
      this.peerKnowsUs = true;
    } else if (flags === CREDIT) {
      this.inbound.used = 0;
    } else if (outgoing) {
      this.sentBytes += length - HEADER_SIZE;
      this.outbound.take(length - HEADER_SIZE);
      outgoing.advance(length - HEADER_SIZE);
      if (outgoing.unsent === 0) this.outgoing = undefined;
      return outgoing.unsent === 0;
    } else {
      this.ending = this.ending.slice(1);
      if (this.ending.length === 0) this.step('ourEnd', 'shutdown');
    }
    return false;
  }

  /** Whether it outlasts the two ends, so that receipts can follow them. An RST then closes it. */
  private get staysOpen(): boolean {
    return ((this.ourReceiptFlags | this.peerReceiptFlags) & ASK) !== 0;
  }

  private canSend(): boolean {
    return TRANSITIONS[this.state].ourEnd !== undefined;
  }

  private mayGiveCredit(): boolean {
    return this.reading && this.dialect.extended && !!TRANSITIONS[this.state].data;
  }

  private step(step: Step, event: SessionEvent | undefined): boolean {
    const next = TRANSITIONS[this.state][step];
    if (!next) {
      this.violation(`it sent ${step} out of turn`);
      return false;
    }
    if (event) this.events.push(event);
    if (next === 'ended' && !this.staysOpen) this.closeCleanly();
    else this.state = next;
    return true;
  }

  private closeCleanly(): void {
    this.finish(SILENCE);
    this.events.push('closed');
  }

  private agree(flags: number): void {
    if (!this.step('ACK', 'open')) return;
    const { limits } = this;
    const peerWindow = offeredWindow(flags);
    this.dialect = peerWindow > 0 ? EXTENDED : DRIVER;
    this.hasReceipts = peerWindow > 0 && offeredVersion(flags) >= 2;
    this.peerUsesTrunks = peerWindow > 0 && (flags & USES_TRUNKS) !== 0;
    this.peerHasTrunk = peerWindow > 0 && (flags & HAS_TRUNK) !== 0;
    this.inbound.size = peerWindow > 0 ? limits.window : limits.maxUnread;
    this.outbound.size = peerWindow || Infinity;
    this.maxSegment = Math.min(limits.maxSegment, this.dialect.maxSegment(peerWindow));
  }

  private onPong(): void {
    this.unanswered = Math.max(this.unanswered - 1, 0);
    this.crossing = Math.min(this.crossing, this.unanswered);
  }

  onEnd(): void {
    // A keep-alive is meant to find a peer that has gone after its end.
    if (!this.needsTicks) this.crossing = this.unanswered;
    this.step('end', 'end');
  }

  private onReset(): void {
    if (this.crossing > 0) {
      this.crossing--;
      return;
    }
    this.wasForgotten = this.unanswered > 0 && this.state !== 'writeOnly';
    this.peerReset();
  }

  private onAck(flags: number, data: Buffer): void {
    if (data.length > 0) this.violation('it sent an ACK with data');
    else this.agree(flags);
  }

  private onData(size: number): boolean {
    const { extended } = this.dialect;
    if (extended || !this.reading) this.inbound.take(size);
    if (this.inbound.used <= this.inbound.size) return this.step('data', undefined) && size > 0;
    if (extended) this.violation('it ignored the window');
    else this.fail(this.error('ENOBUFS', 'too much unread data from a peer without flow control'));
    return false;
  }

  private onReceipt(flags: number, receipt: Receipt): void {
    if (this.hasReceipts && !(this.peerReceiptFlags & flags)) this.events.push(receipt);
    else this.violation('it sent a receipt out of turn');
    this.peerReceiptFlags |= flags;
  }

  private onCredit(credit: number): void {
    if (credit > this.outbound.used) this.violation('it gave back more credit than was used');
    else this.outbound.used -= credit;
  }

  private signal(flags: number): void {
    if (this.state !== 'closed' && !this.signals.includes(flags)) this.signals.push(flags);
  }

  private finish(lastSignals: Signals): void {
    // No SYN has gone yet, or a driver has had its RST.
    const needsNone = this.state === 'connecting' ? !this.peerKnowsUs : this.hasEndedByReset;
    this.lastSignals = needsNone ? SILENCE : lastSignals;
    this.state = 'closed';
    this.signals.length = 0;
    this.outgoing = undefined;
    this.ending = SILENCE;
  }

  private violation(what: string): void {
    this.fail(this.error('EPROTO', `the peer broke the protocol: ${what}`));
  }

  private error(code: keyof typeof ERRNO, detail?: string): ArgoError {
    const syscall = this.state === 'connecting' ? 'connect' : 'read';
    return new ArgoError(code, syscall, this.remote, detail);
  }
}
