import type { Backend } from '../backends/contract';
import { Spinner } from '../backends/spinner';
import { Budget } from './budget';
import type { Waiters } from './waiters';

/** While one ring keeps us busy, how many turns may pass without a look at the others. */
const TURNS_PER_SWEEP = 32;
const [NOTIFY_AT_ONCE, NOTIFY_NEXT_TURN] = [1 / 2, 1 / 8];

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
  readonly domain: number;
  readonly budget = new Budget();
  /** While false, nothing here may keep the process alive. */
  referenced = false;

  private sources: Source[] = [];
  private readonly spinner: Spinner;
  private hot: Source | undefined;
  private nextFirst = 0;
  private turnsUntilSweep = 0;
  private scheduled = false;
  /** The room that senders have not been told of, in rings. */
  private untold = 0;
  private roomFreed = false;
  private closed = false;

  constructor(
    private readonly backend: Backend,
    private readonly waiters: Waiters,
  ) {
    this.domain = backend.domain;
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

  /** Makes sure of a turn soon. */
  poke(source?: Source): void {
    if (source && source !== this.hot) this.turnsUntilSweep = 0;
    if (this.scheduled || this.closed) return;
    this.scheduled = true;
    // An unref'd immediate would not keep the loop from sleeping. An unref'd timer does.
    if (this.referenced) setImmediate(this.linger);
    else setTimeout(this.linger, 0).unref();
  }

  /**
   * Senders learn of room only when we call notify, which costs as much as a send. The smaller the
   * `share` of a ring, the longer that may wait: at most until the next sweep or sleep.
   */
  madeRoom(source: Source, share: number): void {
    this.untold += share;
    this.notifyAbove(NOTIFY_AT_ONCE);
    this.poke(source);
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
    source.serve();
    return true;
  }

  private sweep(): boolean {
    const { sources } = this;
    const count = sources.length;
    let worked = false;
    this.turnsUntilSweep = TURNS_PER_SWEEP;
    for (let i = 0; i < count; i++) {
      const index = (this.nextFirst + i) % count;
      if (!this.serve(sources[index])) continue;
      worked = true;
      if (!this.budget.exhausted) continue;
      this.nextFirst = index + 1;
      this.turnsUntilSweep = 0;
      break;
    }
    return worked;
  }

  private readonly linger = (): void => {
    this.scheduled = false;
    if (this.closed) return;
    const due = --this.turnsUntilSweep < 0;
    this.notifyAbove(due ? 0 : NOTIFY_NEXT_TURN);
    if (due && this.anyIsReady()) {
      this.turn(true);
      return;
    }
    if (due) this.turnsUntilSweep = TURNS_PER_SWEEP;

    const { hotIsReady, hasRoomHint } = this;
    const maySpin = this.referenced && (this.hot !== undefined || this.waiters.size > 0);
    if (hotIsReady() || hasRoomHint() || (maySpin && this.spinner.until(hotIsReady, hasRoomHint))) {
      this.turn(false);
      if (this.budget.exhausted) this.turnsUntilSweep = 0;
    } else {
      this.sleep();
    }
  };

  private sleep(): void {
    if (this.closed) return;
    this.notifyAbove(0);
    this.backend.signal.arm();
    if (this.hasRoomHint() || this.anyIsReady()) {
      this.turnsUntilSweep = 0;
      this.poke();
    }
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

  private readonly hasRoomHint = (): boolean => {
    if (this.waiters.size === 0) return (this.roomFreed = false);
    return (this.roomFreed ||= this.backend.signal.takeRoomHint());
  };
}
