import { now } from '../support/clock';

const LOOKS_PER_ROUND = 64;
/** One spin in so many is left to find out that spinning pays again. */
const MOST_SKIPS = 256;
/** The clock is read about so often in a whole spin. In some guests each reading is a system call. */
const READINGS = 8;
/** Bounds the overshoot if rounds suddenly get slower. */
const MOST_ROUNDS_PER_READING = 64;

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
        for (let look = 0; cheap && look < LOOKS_PER_ROUND && !found; look++) found = cheap();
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
    this.penalty = Math.min(this.penalty * 2 + 1, MOST_SKIPS);
    return false;
  }

  private calibrate(betweenReadingsMs: number): void {
    const factor = Math.min(this.limit.spinMs / READINGS / betweenReadingsMs, 2);
    const rounds = Math.ceil(this.roundsPerReading * factor);
    this.roundsPerReading = Math.min(Math.max(rounds, 1), MOST_ROUNDS_PER_READING);
  }
}
