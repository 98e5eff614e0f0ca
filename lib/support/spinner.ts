import { now } from './clock';
import { LONGEST_YIELD_MS, MOST_SPINS_SKIPPED } from './tuning';

export interface SpinTerms {
  /** The longest that is worth a spin. */
  readonly spinMs: number;
  /** Lets a peer that shares this CPU run, and returns at once if nobody else wants it. */
  readonly giveWay?: (() => void) | undefined;
}

/** A short busy wait before sleeping, which is skipped more and more often while it does not pay. */
export class Spinner {
  private penalty = 0;
  private skips = 0;

  constructor(private readonly terms: SpinTerms) {}

  /** Whether the next spin is left out. Asking uses up one such skip. */
  skipsTurn(): boolean {
    if (this.skips === 0) return false;
    this.skips--;
    return true;
  }

  /** True once `isDone` says so. */
  until(isDone: () => boolean): boolean {
    if (this.skipsTurn()) return false;
    const wasPrompt = this.giveWay();
    let found = isDone();
    if (!found && wasPrompt) {
      const end = now() + this.terms.spinMs;
      while (!found && now() <= end) found = isDone();
    }
    if (found && wasPrompt) {
      this.penalty >>= 2;
    } else {
      this.skips = this.penalty;
      this.penalty = Math.min(this.penalty * 2 + 1, MOST_SPINS_SKIPPED);
    }
    return found;
  }

  /** Spinning on a CPU that the peer needs would only delay it. False if the CPU was long away. */
  private giveWay(): boolean {
    if (!this.terms.giveWay) return true;
    const start = now();
    this.terms.giveWay();
    return now() - start < LONGEST_YIELD_MS;
  }
}
