import { now } from '../support/clock';
import {
  CLOCK_READINGS_PER_SPIN,
  LOOKS_PER_SPIN_ROUND,
  MOST_ROUNDS_PER_READING,
  MOST_SPINS_SKIPPED,
} from '../tuning';

/** A short busy wait before sleeping, which is skipped more and more often while it does not pay. */
export class Spinner {
  private penalty = 0;
  private skips = 0;
  private roundsPerReading = 1;

  constructor(private readonly limit: { readonly spinMs: number }) {}

  /** Whether the next spin is left out. Asking uses up one such skip. */
  skipsTurn(): boolean {
    if (this.skips === 0) return false;
    this.skips--;
    return true;
  }

  /** `cheap` is asked all the time and `dear` now and then. True once either says yes. */
  until(cheap: (() => boolean) | undefined, dear?: () => boolean): boolean {
    if (this.skipsTurn()) return false;
    for (let start = 0, last = 0; last - start <= this.limit.spinMs;) {
      for (let round = 0; round < this.roundsPerReading; round++) {
        let found = false;
        for (let look = 0; cheap && look < LOOKS_PER_SPIN_ROUND && !found; look++) found = cheap();
        if (found || dear?.()) {
          this.penalty >>= 2;
          return true;
        }
      }
      const time = now();
      if (start === 0) start = time;
      else this.calibrate(time - last);
      last = time;
    }
    this.skips = this.penalty;
    this.penalty = Math.min(this.penalty * 2 + 1, MOST_SPINS_SKIPPED);
    return false;
  }

  private calibrate(betweenReadingsMs: number): void {
    const factor = Math.min(this.limit.spinMs / CLOCK_READINGS_PER_SPIN / betweenReadingsMs, 2);
    const rounds = Math.ceil(this.roundsPerReading * factor);
    this.roundsPerReading = Math.min(Math.max(rounds, 1), MOST_ROUNDS_PER_READING);
  }
}
