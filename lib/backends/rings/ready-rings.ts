import type { Lifetime } from '../../loop/lifetime';
import { scheduler } from '../../loop/scheduler';
import { TimeSlice } from '../../loop/time-slice';
import { Spinner } from '../../support/spinner';
import { LOOKS_PER_SWEEP } from '../../support/tuning';
import type { Hypervisor } from './hypervisor/contract';
import type { Inbox } from './inbox';
import type { Waiters } from './waiters';

/**
 * The task that reads a handle's rings, at most once in a turn. The hypervisor's signal does not say which
 * ring has news, so after one it sweeps them all. After work it looks again, mostly at the ring that
 * was busy last. Before it sleeps, it arms the signal and looks once more.
 */
export class ReadyRings {
  readonly slice = new TimeSlice();
  /** Set by whoever sends data: an answer may be on its way. */
  hasSent = false;
  /** Set by whoever makes room that a sender may be waiting for. The next look calls notify. */
  hasMadeRoom = false;

  private inboxes: Inbox[] = [];
  private readonly spinner: Spinner;
  private busiest: Inbox | undefined;
  private nextFirst = 0;
  private looksUntilSweep = 0;
  private isScheduled = false;
  private mayHaveRoom = false;
  private hasServed = false;

  constructor(
    private readonly hypervisor: Hypervisor,
    private readonly waiters: Waiters,
    /** Unless it keeps the process alive, nothing is worth a spin. */
    private readonly lifetime: Lifetime,
  ) {
    this.spinner = new Spinner(hypervisor.signal);
    hypervisor.signal.listen(() => {
      this.mayHaveRoom = true;
      this.looksUntilSweep = 0;
      this.lookSoon();
    });
  }

  // The array is replaced, never changed, since a callback may do this in the middle of a sweep.
  add(inbox: Inbox): void {
    this.inboxes = [...this.inboxes, inbox];
  }

  remove(inbox: Inbox): void {
    this.inboxes = this.inboxes.filter((other) => other !== inbox);
    if (this.busiest === inbox) this.busiest = undefined;
  }

  lookSoon(inbox?: Inbox): void {
    if (inbox && inbox !== this.busiest) this.looksUntilSweep = 0;
    if (this.isScheduled || this.lifetime.closed) return;
    this.isScheduled = true;
    scheduler.soon(this.look);
  }

  /** Senders learn of room only when we call notify. */
  announceRoom(): void {
    if (!this.hasMadeRoom) return;
    this.hasMadeRoom = false;
    this.hypervisor.notify();
  }

  private readonly look = (): void => {
    if (this.lifetime.closed) return;
    // What was read and not answered may have left work for the event loop, which a spin would hold up.
    const loopComesFirst = this.hasServed && !this.hasSent;
    this.hasSent = this.hasServed = false;
    let looksAgain = true;
    try {
      const hasWorked = this.serveAll() || (!loopComesFirst && this.spin() && this.serveAll());
      looksAgain =
        (hasWorked || loopComesFirst) && this.lifetime.isReferenced && !this.spinner.skipsTurn();
      looksAgain ||= !this.sleep();
    } finally {
      this.isScheduled = false;
      if (looksAgain) this.lookSoon();
    }
  };

  /** Returns whether there was anything to do. */
  private serveAll(): boolean {
    this.announceRoom();
    if (--this.looksUntilSweep < 0) this.sweep();
    else if (this.busiest) this.serve(this.busiest);
    if (this.lifetime.closed || !this.hasRoomHint()) return this.hasServed;
    this.mayHaveRoom = false;
    return this.waiters.check() || this.hasServed;
  }

  private serve(inbox: Inbox): void {
    if (!inbox.isReady()) return;
    this.busiest = inbox;
    this.hasServed = true;
    inbox.serve();
    if (this.slice.exhausted) this.looksUntilSweep = 0;
  }

  /** If the time slice runs out, the next sweep begins where this one stopped. */
  private sweep(): void {
    const { inboxes, nextFirst } = this;
    this.looksUntilSweep = LOOKS_PER_SWEEP;
    for (let i = 0; i < inboxes.length && !this.slice.exhausted; i++) {
      const index = (nextFirst + i) % inboxes.length;
      this.nextFirst = index + 1;
      this.serve(inboxes[index]!);
    }
  }

  private spin(): boolean {
    const mayCome = this.busiest !== undefined || this.waiters.size > 0;
    if (!mayCome || !this.lifetime.isReferenced || !scheduler.isIdle) return false;
    return this.spinner.until(this.hasNews);
  }

  /** False if there is news after all. */
  private sleep(): boolean {
    if (this.lifetime.closed) return true;
    this.announceRoom();
    if (this.busiest?.isReady()) return false;
    this.hypervisor.signal.arm();
    return !this.hasNews();
  }

  private readonly hasNews = (): boolean => {
    for (const inbox of this.inboxes) {
      if (!inbox.isReady()) continue;
      if (inbox !== this.busiest) this.looksUntilSweep = 0;
      return true;
    }
    return this.hasRoomHint();
  };

  private hasRoomHint(): boolean {
    if (this.waiters.size === 0) return (this.mayHaveRoom = false);
    return (this.mayHaveRoom ||= this.hypervisor.signal.takeRoomHint());
  }
}
