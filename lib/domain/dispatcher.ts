import type { Backend } from '../backends/contract';
import { Spinner } from '../backends/spinner';
import { Budget } from './budget';
import type { Waiters } from './waiters';

/** While one ring keeps us busy, how many looks at it may pass without one at the others. */
const LOOKS_PER_SWEEP = 32;
/** A turn of the event loop costs system calls, so a quick exchange gets more looks in each. */
const MOST_EXTRA_LOOKS = 7;
/** After so many bytes with no sleep between them, more are taken to be on their way. */
const FLOOD_BYTES = 512 << 10;
/** Less than this from one look to the next is no flood. */
const FLOOD_STEP = 16 << 10;
const [NOTIFY_AT_ONCE, NOTIFY_NEXT_LOOK] = [1 / 2, 1 / 8];

export interface Source {
  isReady(): boolean;
  serve(): void;
}

/**
 * Turns the backend's signal into calls. The signal does not say which ring, so waking looks at
 * all of them. After work it lingers, looking mostly at the ring that was busy last. Before it
 * sleeps it arms the signal and looks once more.
 */
export class Dispatcher {
  readonly budget: Budget;
  /** While false, nothing here may keep the process alive. */
  referenced = false;
  /** Set by whoever sends data: an answer may be on its way. */
  hasSent = false;

  private sources: Source[] = [];
  private readonly spinner: Spinner;
  private hot: Source | undefined;
  private nextFirst = 0;
  private looksUntilSweep = 0;
  private scheduled = false;
  private lazyTurn: NodeJS.Timeout | undefined;
  /** How many looks in a row have had a reason to expect more. */
  private exchanges = 0;
  /** Bytes read since the last look, and how many more would make this a flood. */
  private justRead = 0;
  private untilFlood = FLOOD_BYTES;
  /** The room that senders have not been told of, in rings. */
  private untold = 0;
  /** How many senders have given way, and will go on in the next turn. */
  private yielded = 0;
  private roomFreed = false;
  private otherIsReady = false;
  private hasServed = false;
  private closed = false;

  constructor(
    private readonly backend: Backend,
    private readonly waiters: Waiters,
  ) {
    this.budget = new Budget(backend.signal.wakeUpMs);
    this.spinner = new Spinner(backend.signal);
    backend.signal.listen(() => {
      this.roomFreed = true;
      this.turn(true);
    });
  }

  // The array is replaced, never changed, since a callback may do this in the middle of a sweep.
  add(source: Source): void {
    this.sources = [...this.sources, source];
  }

  remove(source: Source): void {
    this.sources = this.sources.filter((other) => other !== source);
    if (this.hot === source) this.hot = undefined;
  }

  setReferenced(on: boolean): void {
    if (on === this.referenced) return;
    this.referenced = on;
    if (!on) return;
    // One short connection after another would else wait a millisecond each, for this timer or a poll.
    if (this.lazyTurn) this.scheduled = false;
    clearTimeout(this.lazyTurn);
    this.lazyTurn = undefined;
    this.poke();
  }

  /** Makes sure of a turn soon. */
  poke(source?: Source): void {
    if (source && source !== this.hot) this.looksUntilSweep = 0;
    if (this.scheduled || this.closed) return;
    this.scheduled = true;
    // An unref'd immediate would not keep the loop from sleeping. An unref'd timer does.
    if (!this.referenced) {
      this.lazyTurn = setTimeout(this.linger, 0).unref();
      return;
    }
    setImmediate(this.linger);
    // Each is an immediate of its own, so that promises and ticks run between the looks.
    for (let extra = 0; extra < this.exchanges; extra++) setImmediate(this.lookAgain);
  }

  /**
   * Senders learn of room only when we call notify, which costs as much as a send. The smaller the
   * `share` of a ring, the longer that may wait: at most until the next sweep or sleep.
   */
  madeRoom(source: Source, share: number, bytes: number): void {
    this.justRead += bytes;
    this.untold += share;
    this.backend.signal.expectTraffic?.();
    this.poke(source);
  }

  /** For when senders should not have to wait for the next look. */
  notifyIfOverdue(): void {
    this.notifyAbove(NOTIFY_AT_ONCE);
  }

  /**
   * Lets a sender go on in the next turn. The event loop cannot sleep until then, so we do not
   * either, which spares the sender a signal for each credit that comes back.
   */
  giveWay(resume: () => void): void {
    this.yielded++;
    setImmediate(() => {
      this.yielded--;
      resume();
    });
  }

  close(): void {
    this.closed = true;
  }

  private turn(sweep: boolean): void {
    let worked = true;
    try {
      worked = sweep ? this.sweep() : this.serve(this.hot);
      if (this.hasRoomHint()) {
        this.roomFreed = false;
        this.waiters.check();
      }
    } finally {
      // With nothing done, there is no reply to wait for.
      if (worked && this.referenced) this.poke();
      else if (!this.scheduled || !this.referenced) this.sleep();
    }
  }

  private serve(source: Source | undefined): boolean {
    if (!source?.isReady()) return false;
    this.hot = source;
    this.hasServed = true;
    source.serve();
    return true;
  }

  private sweep(): boolean {
    const { sources } = this;
    const count = sources.length;
    let worked = false;
    this.looksUntilSweep = LOOKS_PER_SWEEP;
    for (let i = 0; i < count; i++) {
      const index = (this.nextFirst + i) % count;
      if (!this.serve(sources[index])) continue;
      worked = true;
      if (!this.budget.exhausted) continue;
      this.nextFirst = index + 1;
      this.looksUntilSweep = 0;
      break;
    }
    return worked;
  }

  private readonly linger = (): void => {
    this.scheduled = false;
    this.lazyTurn = undefined;
    this.look();
  };

  /** With nothing sent since the last look, our own answer may be waiting for the next turn. */
  private readonly lookAgain = (): void => {
    if (this.expectsMore() && !this.budget.exhausted) this.look();
    else this.exchanges = 0;
  };

  private expectsMore(): boolean {
    return this.hasSent || (this.untilFlood === 0 && this.justRead >= FLOOD_STEP);
  }

  private look(): void {
    if (this.closed) return;
    const expectsMore = this.expectsMore();
    if (this.justRead > 0) {
      this.untilFlood =
        this.justRead < FLOOD_STEP ? FLOOD_BYTES : Math.max(this.untilFlood - this.justRead, 0);
      this.justRead = 0;
    }
    this.exchanges = expectsMore ? Math.min(this.exchanges + 1, MOST_EXTRA_LOOKS) : 0;
    // What was served and not answered may have left work for the loop, which a spin would hold up.
    const loopComesFirst = this.hasServed && !expectsMore && this.referenced;
    this.hasSent = this.hasServed = false;
    const due = --this.looksUntilSweep < 0;
    this.notifyAbove(due ? 0 : NOTIFY_NEXT_LOOK);
    if (due && this.anyIsReady()) {
      this.turn(true);
      return;
    }
    if (due) this.looksUntilSweep = LOOKS_PER_SWEEP;

    const { hotIsReady, hasRoomHint, hasOtherNews } = this;
    const mayCome = this.hot !== undefined || this.waiters.size > 0 || this.exchanges > 0;
    const maySpin = this.referenced && this.yielded === 0 && mayCome && !loopComesFirst;
    this.otherIsReady = false;
    if (
      hotIsReady() ||
      hasRoomHint() ||
      (maySpin && this.spinner.until(hotIsReady, hasOtherNews))
    ) {
      this.turn(this.otherIsReady);
      if (this.budget.exhausted) this.looksUntilSweep = 0;
    } else if (loopComesFirst) {
      this.poke();
    } else {
      this.sleep();
    }
  }

  private sleep(): void {
    if (this.closed) return;
    this.exchanges = 0;
    this.untilFlood = FLOOD_BYTES;
    this.notifyAbove(0);
    const staysAwake = this.referenced && this.yielded > 0;
    if (!staysAwake) this.backend.signal.arm();
    const hasNews = this.hasRoomHint() || this.anyIsReady();
    if (hasNews) this.looksUntilSweep = 0;
    if (hasNews || staysAwake) this.poke();
  }

  private notifyAbove(share: number): void {
    if (this.untold <= share) return;
    this.untold = 0;
    this.backend.notify();
  }

  private anyIsReady(): boolean {
    for (const source of this.sources) if (source.isReady()) return true;
    return false;
  }

  private readonly hotIsReady = (): boolean => this.hot?.isReady() ?? false;

  private readonly hasOtherNews = (): boolean =>
    this.hasRoomHint() || (this.otherIsReady = this.anyIsReady());

  private readonly hasRoomHint = (): boolean => {
    if (this.waiters.size === 0) return (this.roomFreed = false);
    return (this.roomFreed ||= this.backend.signal.takeRoomHint());
  };
}
