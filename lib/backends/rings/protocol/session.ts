import type { Address } from '../../../abi/address';
import type { ERRNO } from '../../../abi/errno';
import { ArgoError, withoutStack } from '../../../abi/errors';
import { ZERO_AS_DOUBLE } from '../../../support/totals';
import { Outgoing } from './flow';
import {
  ABORT,
  ACK,
  ASK,
  CREDIT,
  CREDIT_SIZE,
  DATA,
  DRIVER_SEGMENT,
  FIN,
  type Frame,
  HAS_TRUNK,
  HEADER_SIZE,
  makeFrame,
  offer,
  offeredVersion,
  offeredWindow,
  PADDING,
  PING,
  PONG,
  RECEIPT,
  type Receipt,
  RST,
  SEGMENT_COST,
  type Signals,
  SILENCE,
  SYN,
  USES_TRUNKS,
} from './frames';
import { Pings } from './pings';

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
  /** Whether there are windows and keep-alive. If not, the peer is on the driver. */
  extended = false;
  /** Whether there is an end that is no RST. The 'driver' backend has one, as a control message. */
  hasFin = false;
  hasReceipts = false;
  /** What the peer has offered of USES_TRUNKS and HAS_TRUNK. */
  peerUsesTrunks = false;
  peerHasTrunk = false;
  /** Once closed: what the peer has still to be sent. */
  lastSignals = SILENCE;
  /** The amount of a CREDIT or RECEIPT among those. */
  lastCredit = 0;
  readonly pings = new Pings();
  /** Whether an RST has come in answer to a ping. */
  wasForgotten = false;
  /** What has happened, oldest first, for its owner to take. */
  events: SessionEvent[] = [];
  sentBytes = ZERO_AS_DOUBLE;

  /** These are sent first, then data as the window allows, and then `ending`. */
  private signals: number[] = [];
  private outgoing: Outgoing | undefined;
  private ending = SILENCE;
  /** How much of our window, and of the peer's, is in use: sent, and not yet given back. */
  private owed = 0;
  private inFlight = 0;
  private peerWindow = Infinity;
  private limits!: Limits;
  private maxSegment = 2 ** 30;
  private reading = true;
  /** Which of ASK and RECEIPT each end has sent. Each comes only once. */
  private ourReceiptFlags = 0;
  private peerReceiptFlags = 0;
  private peerKnowsUs = false;

  constructor(
    readonly id: number,
    private readonly remote: Address,
  ) {}

  get unsent(): number {
    return this.outgoing?.unsent ?? 0;
  }

  /** What a peer without flow control has sent since reading went off. */
  get unread(): number {
    return this.extended ? 0 : this.owed;
  }

  get hasEndedByReset(): boolean {
    return this.state === 'readOnly' && !this.hasFin;
  }

  /** False if nextFrame() surely has none. */
  get mayHaveFrame(): boolean {
    return !!this.outgoing || this.signals.length + this.ending.length > 0 || this.owesCredit;
  }

  get needsTicks(): boolean {
    return this.extended && this.pings.delayMs < Infinity && this.state !== 'closed';
  }

  /** Whether it would wait for ever if the peer forgot it, and the peer can be asked. */
  get awaitsPeer(): boolean {
    return this.extended && (this.canReceive() || this.state === 'ended' || this.unsent > 0);
  }

  connect(limits: Limits): void {
    this.limits = limits;
    this.signal(SYN | offer(limits.window, limits.hasTrunk));
  }

  accept(synFlags: number, limits: Limits): void {
    this.limits = limits;
    this.agree(synFlags);
    this.signal(this.extended ? ACK | offer(limits.window, limits.hasTrunk) : ACK);
  }

  /** One at a time, and only once open. `size` is the chunks' total, and not 0. */
  write(chunks: readonly Uint8Array[], size: number): void {
    if (this.canSend()) this.outgoing = new Outgoing(chunks, size);
  }

  end(): void {
    if (this.canSend()) this.ending = this.afterData(this.hasFin ? FIN : RST);
  }

  sendReceipt(receipt: Receipt): void {
    const flags = receipt === 'wanted' ? ASK : RECEIPT;
    if (!this.hasReceipts || this.ourReceiptFlags & flags) return;
    this.ourReceiptFlags |= flags;
    if (receipt !== 'wanted') this.lastCredit = receipt;
    this.signal(flags);
  }

  /** Segments never grow again, even if the frames move to a larger ring. */
  limitSegments(maxSegment: number): void {
    this.maxSegment = Math.min(this.maxSegment, maxSegment);
  }

  setReading(on: boolean): void {
    this.reading = on;
    if (on && !this.extended) this.owed = 0;
  }

  /** Makes a peer that has forgotten this connection say so. */
  challenge(): void {
    if (this.extended || this.canSend()) this.signal(this.extended ? PING : DATA);
  }

  /** Tells the peer that we live, for when its pings cannot reach us. */
  reassure(): void {
    if (this.extended) this.signal(PONG);
  }

  /** Ends the connection, with no further event. */
  close(how: 'end' | 'reset' | 'abort'): void {
    this.events = [];
    if (this.state === 'closed') return;
    // A write that was cut short must not look whole.
    const isClean = how === 'end' && !this.outgoing;
    if (isClean) this.end();
    const end = isClean ? this.ending : SILENCE;
    if (!this.peerKnowsUs) this.finish(ABORT);
    else if (this.signals.includes(RECEIPT)) this.finish([RECEIPT, ...end, RST]);
    else if (this.staysOpen && !this.canReceive()) this.finish([...end, RST]);
    else if (!isClean) this.finish(how === 'abort' ? ABORT : this.afterData(RST));
    else {
      // A peer that has more to send must not wait for credit for ever. Its data then earns an RST.
      this.lastCredit = this.owed;
      this.finish(this.owesCredit ? [CREDIT, ...end] : end);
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
    const due = this.needsTicks && this.pings.tick(elapsedMs);
    if (due === 'give up') this.fail(this.error('ETIMEDOUT', 'no answer to a keep-alive'));
    else if (due === 'ping') this.signal(PING);
  }

  /** `data` is what follows the header. True if that is for the reader, ahead of any event. */
  receive(flags: number, data: Buffer): boolean {
    if (this.state === 'closed') return false;
    this.pings.onFrame();
    if (flags & RST) this.onReset();
    else if (flags & SYN) return false;
    else if (flags & ACK && data.length > 0) this.violation('it sent an ACK with data');
    else if (flags & ACK) this.agree(flags);
    else if (this.state === 'connecting') this.violation('it sent data before its ACK');
    else if (flags === DATA || !this.extended) return this.onData(data.length);
    else this.onExtension(flags, data);
    return false;
  }

  /** The peer has sent all of its data. */
  peerEnded(): void {
    // A keep-alive is meant to find a peer that has gone after its end.
    if (!this.needsTicks) this.pings.crossing = this.pings.unanswered;
    this.step('end', 'end');
  }

  /** RST is a driver's only way to close, so from one it counts as a clean end. */
  peerReset(): void {
    if (this.state === 'connecting')
      this.fail(this.error('ECONNREFUSED', 'the server refused it'), SILENCE);
    else if (this.state === 'ended') this.closeCleanly();
    else if (this.hasFin) {
      const reset = (): ArgoError => this.error('ECONNRESET');
      // An end and then a reset is how an HTTP server closes.
      this.fail(this.state === 'writeOnly' ? withoutStack(reset) : reset(), SILENCE);
    } else if (this.state !== 'closed') {
      this.step('end', 'end');
      if (this.canSend()) this.fail(new ArgoError('EPIPE', 'write', this.remote), SILENCE);
    }
  }

  /** What should be sent now. Until sent() is told of it, nothing has changed. */
  nextFrame(): Frame | undefined {
    const { id, outgoing } = this;
    if (this.signals.length > 0) return makeFrame(this.signals[0]!, id, this.lastCredit);
    if (this.reading && this.owesCredit) return makeFrame(CREDIT, id, this.owed);
    if (!outgoing) return this.ending.length > 0 ? makeFrame(this.ending[0]!, id) : undefined;

    const size = outgoing.nextSize(this.maxSegment);
    if (this.inFlight + size + SEGMENT_COST > this.peerWindow) return undefined;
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
      if (this.signals.shift() === PING) this.pings.unanswered++;
      this.peerKnowsUs = true;
    } else if (flags === CREDIT) {
      this.owed = 0;
    } else if (outgoing) {
      this.sentBytes += length - HEADER_SIZE;
      this.inFlight += length - HEADER_SIZE + SEGMENT_COST;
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

  /** That last frame, behind whatever lets the peer read all that was sent. */
  private afterData(flags: number): Signals {
    return this.extended || this.sentBytes === 0 ? [flags] : [...PADDING, flags];
  }

  private canReceive(): boolean {
    return TRANSITIONS[this.state].data !== undefined;
  }

  private canSend(): boolean {
    return TRANSITIONS[this.state].ourEnd !== undefined;
  }

  /** A segment is at most a quarter of the window, so no sender waits before half of that is used. */
  private get owesCredit(): boolean {
    return this.extended && 2 * this.owed >= this.limits.window && this.canReceive();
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
    const peerWindow = offeredWindow(flags);
    this.limitSegments(Math.min(this.limits.maxSegment, peerWindow / 4 || DRIVER_SEGMENT));
    if (peerWindow === 0) return;
    this.peerWindow = peerWindow;
    this.extended = this.hasFin = true;
    this.hasReceipts = offeredVersion(flags) >= 2;
    this.peerUsesTrunks = (flags & USES_TRUNKS) !== 0;
    this.peerHasTrunk = (flags & HAS_TRUNK) !== 0;
  }

  private onReset(): void {
    if (this.pings.crossing > 0) {
      this.pings.crossing--;
      return;
    }
    this.wasForgotten = this.pings.unanswered > 0 && this.state !== 'writeOnly';
    this.peerReset();
  }

  private onData(size: number): boolean {
    const { extended } = this;
    if (extended || !this.reading) this.owed += size + SEGMENT_COST;
    const most = extended ? this.limits.window : this.limits.maxUnread;
    if (this.owed <= most) return this.step('data', undefined) && size > 0;
    if (extended) this.violation('it ignored the window');
    else this.fail(this.error('ENOBUFS', 'too much unread data from a peer without flow control'));
    return false;
  }

  private onExtension(flags: number, data: Buffer): void {
    const { length } = data;
    if (flags === CREDIT && length === CREDIT_SIZE) this.onCredit(data.readUInt32LE());
    else if (flags === RECEIPT && length === CREDIT_SIZE)
      this.onReceipt(flags, data.readUInt32LE());
    else if (flags === ASK && length === 0) this.onReceipt(flags, 'wanted');
    else if (flags === FIN && length === 0) this.peerEnded();
    else if (flags === PING && length === 0) this.signal(PONG);
    else if (flags === PONG && length === 0) this.pings.onPong();
    else this.violation(`flags 0x${(flags >>> 0).toString(16)} with ${length} bytes`);
  }

  private onReceipt(flags: number, receipt: Receipt): void {
    if (this.hasReceipts && !(this.peerReceiptFlags & flags)) this.events.push(receipt);
    else this.violation('it sent a receipt out of turn');
    this.peerReceiptFlags |= flags;
  }

  private onCredit(credit: number): void {
    if (credit > this.inFlight) this.violation('it gave back more credit than was used');
    else this.inFlight -= credit;
  }

  private signal(flags: number): void {
    if (this.state !== 'closed' && !this.signals.includes(flags)) this.signals.push(flags);
  }

  private finish(lastSignals: Signals): void {
    // No SYN has gone yet, or a driver has had its RST.
    const needsNone = this.state === 'connecting' ? !this.peerKnowsUs : this.hasEndedByReset;
    this.lastSignals = needsNone ? SILENCE : lastSignals;
    this.state = 'closed';
    this.signals = [];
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
