import { toPartner } from '../../abi/address';
import { ArgoError, hasCode } from '../../abi/errors';
import type { DomainRecord } from '../../domains/contract';
import { scheduler } from '../../loop/scheduler';
import { ZERO_AS_DOUBLE } from '../../support/totals';
import { trace } from '../../support/trace';
import type { RingContext } from './context';
import type { RegisteredRing, RingSpec } from './hypervisor/contract';
import type { ReadyRings } from './ready-rings';
import { RingReader } from './ring-reader';

/** Whoever reads an inbox. */
export interface Consumer {
  /** The inbox is listening and has news. Without this, the inbox drains itself. */
  onReady?(): void;
  /** For drain(). It must advance the reader before it runs any code of the user's. */
  onMessage?(reader: RingReader): void;
  /**
   * Nothing more will arrive: the ring is corrupt (EBADMSG), its partner has died (ESRCH), or it could
   * not be registered again after a restore. The inbox still has to be closed.
   */
  onFailure(error: ArgoError): void;
}

/** After a restore, so many tries, a second apart, to get over a shortage or a busy lock. */
const RENEWALS = 5;
const PASSING = ['EAGAIN', 'EBUSY', 'ENOSPC', 'ENOMEM', 'EMFILE', 'ENFILE', 'EFAULT'];

/** A registered ring on the event loop. It outlives a restore, which its memory does not. */
export class Inbox {
  readonly reader: RingReader;
  closed = false;
  isListening = false;
  /** While the ring is no fuller than this, any usual message fits. So notify can wait for a review. */
  notifyThreshold = 0;
  /** Whether more is likely to follow what was read last, so that polling should speed up. */
  expectsMore = true;
  private owesNotify = false;
  private readonly readyRings: ReadyRings;
  /** Undefined from a restore until it has been registered again. */
  private ring: RegisteredRing | undefined;
  /** This domain's id when the ring was registered. */
  private ownId: number;
  private renewalsLeft = 0;
  private hasFailed = false;
  private isUnregistered = false;
  private isRenewed = false;
  /** There is news when tx_ptr differs from this. */
  private quietAt = 0;
  private drainsUntil = ZERO_AS_DOUBLE;
  private published = ZERO_AS_DOUBLE;

  constructor(
    private readonly home: RingContext,
    public spec: RingSpec,
    replace: boolean,
    private readonly consumer: Consumer,
  ) {
    this.readyRings = home.readyRings;
    const ring = (this.ring = home.hypervisor.registerRing(spec, replace));
    this.ownId = home.hypervisor.domain;
    this.reader = new RingReader(ring.memory, { domain: this.ownId, port: spec.port }, ring);
    home.inboxes.add(this);
    this.readyRings.add(this);
    trace(
      'ring %d registered: partner %s, %d bytes',
      spec.port,
      toPartner(spec.partner),
      spec.size,
    );
  }

  /** Which of the domains with this id the messages in the ring are from. */
  senderOf(domain: number): DomainRecord | undefined {
    return this.ring?.partner ?? this.home.hypervisor.domains.last(domain);
  }

  isReady(): boolean {
    return this.isListening && this.reader.tx !== this.quietAt;
  }

  serve(): void {
    if (this.consumer.onReady) this.consumer.onReady();
    else this.drain();
  }

  /** While this is off, messages wait in the ring and senders feel it. */
  listen(on: boolean): void {
    if (this.closed) return;
    const starting = on && !this.isListening;
    this.isListening = on;
    if (!on) this.drainsUntil = 0;
    if (!starting) return;
    this.quietAt = this.reader.rx;
    if (this.isReady()) this.readyRings.lookSoon(this);
  }

  /** No more news until another message arrives or one is read. */
  snooze(): void {
    this.quietAt = this.reader.tx;
  }

  /** Hands over the messages that are there now, until listening stops or the time slice is used up. */
  drain(): void {
    const { reader } = this;
    const { slice } = this.readyRings;
    const quarter = reader.size >> 2;
    this.drainsUntil = reader.consumed + reader.used;
    try {
      while (this.isListening && this.peek()) {
        slice.spend(1, reader.length);
        this.consumer.onMessage!(reader);
        // Let senders refill the ring while we work on the rest.
        if (reader.consumed - this.published >= quarter) this.passed();
        if (slice.exhausted || reader.consumed >= this.drainsUntil) break;
      }
    } finally {
      this.passed();
    }
  }

  /** Gives senders the room of the messages that the reader has passed. */
  passed(wakeNow = false): void {
    const { reader } = this;
    if (this.closed || reader.consumed === this.published) return;
    reader.publish();
    const freed = reader.consumed - this.published;
    // Read after publishing, this is at least the most that a sender can have found in the ring.
    this.owesNotify = freed + reader.used <= this.notifyThreshold;
    this.published = reader.consumed;
    this.quietAt = reader.rx;
    if (this.expectsMore) this.home.hypervisor.signal.expectTraffic?.();
    this.readyRings.hasMadeRoom ||= !this.owesNotify;
    this.readyRings.lookSoon(this);
    if (wakeNow) this.readyRings.announceRoom();
  }

  reregister(): void {
    // An empty range asks only whether there has been a restore.
    if (this.ring && !this.ring.vouchFor(0, 0)) this.releaseIfLost();
    // A program that does this itself after each restore must not use up the domain's rings.
    if (!this.ring) this.register();
    else if (!this.isRenewed) this.ring.reregister();
    this.isRenewed = this.hasFailed = false;
  }

  /**
   * Makes each later send to it fail. What was accepted can still be read, and close() frees the memory.
   * It is not registered again after a restore. Throws ArgoError.
   */
  unregister(): void {
    if (this.closed || this.isUnregistered) return;
    this.ring?.unregister();
    this.isUnregistered = true;
  }

  /** Call it now and then. */
  review(): void {
    this.readyRings.hasMadeRoom ||= this.owesNotify;
    // Whoever should have woken us may have had no descriptor free.
    if (this.owesNotify || this.isReady()) this.readyRings.lookSoon(this);
    this.owesNotify = false;
    if (this.ring) this.lookForFault();
    else this.renew();
  }

  /** Fails it if nothing more can arrive, but not before what has arrived has been read. */
  lookForFault(): void {
    if (!this.ring || this.hasFailed || this.isUnregistered) return;
    if (this.ring.isLost || this.isReady()) return;
    const fault = this.ring.findFault();
    if (fault) this.fail(fault);
  }

  /** Gives up the memory, and whatever is unread in it, if a restore has taken the ring. */
  releaseIfLost(): void {
    const { ring } = this;
    if (!ring?.isLost) return;
    this.ring = undefined;
    this.renewalsLeft = this.hasFailed ? 0 : RENEWALS;
    this.reader.attach();
    this.quietAt = 0;
    this.published = this.reader.consumed;
    try {
      ring.release();
    } catch {
      // Its record stays, and a later sweep tries again.
    }
  }

  /** Registers new memory in place of what releaseIfLost() gave up. */
  renew(): void {
    if (this.ring || this.isUnregistered || this.renewalsLeft === 0) return;
    try {
      this.renewalsLeft--;
      this.register();
      this.isRenewed = true;
    } catch (error) {
      if (this.renewalsLeft > 0 && hasCode(error, ...PASSING)) return;
      this.renewalsLeft = 0;
      scheduler.soon(() => {
        this.fail(error as ArgoError);
      });
    }
  }

  close(): void {
    if (this.closed) return;
    this.isListening = false;
    this.closed = true;
    this.home.inboxes.delete(this);
    this.readyRings.remove(this);
    trace('ring %d released: partner %s', this.spec.port, toPartner(this.spec.partner));
    this.ring?.release();
  }

  private register(): void {
    const { hypervisor } = this.home;
    if (this.spec.partner === this.ownId) this.spec = { ...this.spec, partner: hypervisor.domain };
    this.ownId = hypervisor.domain;
    this.ring = hypervisor.registerRing(this.spec, false);
    this.reader.attach(this.ring.memory, this.ring);
  }

  private fail(error: ArgoError): void {
    if (this.closed) return;
    this.hasFailed = true;
    trace('ring %d failed: %s', this.spec.port, error.message);
    this.consumer.onFailure(error);
  }

  private peek(): boolean {
    try {
      return this.reader.peek();
    } catch (error) {
      this.isListening = false;
      if (!(error instanceof ArgoError)) throw error;
      this.fail(error);
      return false;
    }
  }
}
