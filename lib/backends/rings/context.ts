import type { Address } from '../../abi/address';
import { MAX_RINGS_PER_DOMAIN } from '../../abi/limits';
import { ringPages } from '../../abi/ring-math';
import { Lifetime } from '../../loop/lifetime';
import { scheduler, type Timer } from '../../loop/scheduler';
import { TimeSlice } from '../../loop/time-slice';
import { trace } from '../../support/trace';
import type { Hypervisor, RingSpec } from './hypervisor/contract';
import { type Consumer, Inbox } from './inbox';
import { ReadyRings } from './ready-rings';
import { probeRings, type RingReport } from './ring-prober';
import { type Waiter, Waiters } from './waiters';

/** How often each ring is asked whether its partner lives. */
const REVIEW_MS = 1000;

/** What everything opened through one handle shares. */
export class RingContext extends Lifetime {
  id: number;
  readonly waiters: Waiters;
  readonly sendSlice = new TimeSlice();
  readonly readyRings: ReadyRings;
  readonly inboxes = new Set<Inbox>();
  /**
   * Called when this domain has been restored or migrated. It has its new id by then, and no
   * rings: the inboxes that this leaves open are registered again next, empty.
   */
  onRestore: ((formerId: number) => void) | undefined;
  /** Called when this closes, after every lease and before the hypervisor. */
  onRelease: (() => void) | undefined;
  private readonly reviews: Timer;

  constructor(readonly hypervisor: Hypervisor) {
    super();
    this.id = hypervisor.domain;
    this.waiters = new Waiters(hypervisor);
    this.readyRings = new ReadyRings(hypervisor, this.waiters, this);
    this.reviews = scheduler.onSlowClock(REVIEW_MS, this.review);
    hypervisor.listenForRestore(this.recover);
    hypervisor.domains.onChange((former) => {
      if (former.length > 0) scheduler.soon(this.review);
    });
  }

  openInbox(spec: RingSpec, replace: boolean, consumer: Consumer): Inbox {
    this.assertOpen('register_ring');
    return new Inbox(this, spec, replace, consumer);
  }

  /** Sockets report the data that they have sent. */
  countSent(messages: number, bytes: number): void {
    this.sendSlice.spend(messages, bytes);
    this.readyRings.hasSent = true;
    this.hypervisor.signal.expectTraffic?.();
  }

  waitForRoom(waiter: Waiter, length: number): void {
    if (this.closed) return;
    this.waiters.add(waiter, length);
    this.readyRings.lookSoon();
  }

  /** What notify says of each ring. Disturbs no waiting sender. */
  probeAll(addresses: readonly Address[]): RingReport[] {
    return probeRings(this.hypervisor, addresses);
  }

  probe(address: Address): RingReport {
    return probeRings(this.hypervisor, [address])[0]!;
  }

  /** What the whole domain has left, as far as our records show. It reads a file for each ring. */
  spare(): { rings: number; pages: number } {
    const held = this.hypervisor.heldRings(false);
    const pages = held.reduce((sum, { size }) => sum + ringPages(size), 0);
    return {
      rings: MAX_RINGS_PER_DOMAIN - held.length,
      pages: (this.hypervisor.pageLimit ?? Infinity) - pages,
    };
  }

  protected release(): void {
    this.reviews.cancel();
    try {
      this.onRelease?.();
    } finally {
      this.waiters.close();
      this.hypervisor.close();
    }
  }

  private readonly review = (): void => {
    for (const inbox of this.inboxes) inbox.review();
  };

  private readonly recover = (): void => {
    const formerId = this.id;
    this.id = this.hypervisor.domain;
    trace('domain %d has been restored as domain %d', formerId, this.id);
    this.onRestore?.(formerId);
    // All go before any comes back: the new id may be the partner of another.
    for (const inbox of this.inboxes) inbox.releaseIfLost();
    for (const inbox of this.inboxes) inbox.renew();
    this.reportRestored();
  };
}
