import type { Address } from '../abi/address';
import { MAX_RINGS_PER_DOMAIN } from '../abi/limits';
import { ringPages } from '../abi/ring-math';
import type { Backend, RingSpec } from '../backends/contract';
import type { Directory } from '../host/contract';
import { Lifetime } from '../support/lifetime';
import { trace } from '../support/trace';
import { Budget } from './budget';
import { Dispatcher } from './dispatcher';
import { type Consumer, Inbox } from './inbox';
import { type RingReport, Survey } from './survey';
import { type Waiter, Waiters } from './waiters';

/** How often each ring is asked whether its partner lives. */
const REVIEW_MS = 1000;

/** What everything opened through one handle shares. */
export class Domain extends Lifetime {
  id: number;
  readonly waiters: Waiters;
  readonly sendBudget: Budget;
  readonly dispatcher: Dispatcher;

  private readonly survey: Survey;
  private readonly inboxes = new Set<Inbox>();
  private readonly restoreListeners: ((formerId: number) => void)[] = [];
  private readonly restoredListeners = new Set<() => void>();
  private readonly releaseListeners: (() => void)[] = [];
  private readonly reviews: NodeJS.Timeout;

  constructor(readonly backend: Backend) {
    super();
    this.id = backend.domain;
    this.sendBudget = new Budget(backend.signal.wakeUpMs);
    this.survey = new Survey(backend);
    this.waiters = new Waiters(this.survey);
    this.dispatcher = new Dispatcher(backend, this.waiters);
    this.reviews = setInterval(this.review, REVIEW_MS).unref();
    backend.listenForRestore(this.recover);
  }

  get host(): Directory {
    return this.backend.host;
  }

  openInbox(spec: RingSpec, replace: boolean, consumer: Consumer): Inbox {
    this.assertOpen('register_ring');
    const { backend, dispatcher, inboxes } = this;
    return new Inbox({ backend, dispatcher, inboxes }, spec, replace, consumer);
  }

  /** Sockets report the data that they have sent. */
  countSent(messages: number, bytes: number): void {
    this.sendBudget.spend(messages, bytes);
    this.dispatcher.hasSent = true;
  }

  waitForRoom(waiter: Waiter, length: number): void {
    if (this.closed) return;
    this.waiters.add(waiter, length);
    this.dispatcher.poke();
  }

  /** What notify says of each ring. Disturbs no waiting sender. */
  probeAll(addresses: readonly Address[]): RingReport[] {
    return this.survey.ask(addresses);
  }

  probe(address: Address): RingReport {
    return this.survey.ask([address])[0]!;
  }

  /**
   * Calls back when this domain has been restored or migrated. It has its new id by then, and no
   * rings: the inboxes that the listeners leave open are registered again next, empty.
   */
  onRestore(listener: (formerId: number) => void): void {
    this.restoreListeners.push(listener);
  }

  /** Calls back after a restore, once the rings are back. Returns what stops the calls. */
  onRestored(listener: () => void): () => void {
    this.restoredListeners.add(listener);
    return () => this.restoredListeners.delete(listener);
  }

  /** Calls back when this closes, after every lease and before the backend. */
  onRelease(listener: () => void): void {
    this.releaseListeners.push(listener);
  }

  /** What the whole domain has left, as far as our records show. It reads a file for each ring. */
  spare(): { rings: number; pages: number } {
    const held = this.backend.heldRings(false);
    const pages = held.reduce((sum, { size }) => sum + ringPages(size), 0);
    return {
      rings: MAX_RINGS_PER_DOMAIN - held.length,
      pages: (this.backend.pageLimit ?? Infinity) - pages,
    };
  }

  protected setReferenced(on: boolean): void {
    this.dispatcher.setReferenced(on);
  }

  protected release(): void {
    clearInterval(this.reviews);
    try {
      for (const listener of this.releaseListeners) listener();
    } finally {
      this.dispatcher.close();
      this.waiters.close();
      this.backend.close();
    }
  }

  private readonly review = (): void => {
    for (const inbox of this.inboxes) inbox.review();
  };

  /** Listeners run the user's code, so each gets a tick of its own: one that throws stops no other. */
  private readonly recover = (): void => {
    const formerId = this.id;
    this.id = this.backend.domain;
    trace('domain %d has been restored as domain %d', formerId, this.id);
    const steps = [
      ...this.restoreListeners.map((listener) => listener.bind(undefined, formerId)),
      () => {
        // All go before any comes back: the new id may be the partner of another.
        for (const inbox of this.inboxes) inbox.releaseIfLost();
        for (const inbox of this.inboxes) inbox.renew();
      },
      // The oldest is the handle's, and its users should find the sockets ready.
      ...[...this.restoredListeners].reverse(),
    ];
    for (const step of steps) {
      process.nextTick(() => {
        if (!this.closed) step();
      });
    }
  };
}
