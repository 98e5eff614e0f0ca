/** Counted in looks, not time, so that it grows with the cost of a sleep on a slow machine. */
const ROUNDS = 128;
const LOOKS_PER_ROUND = 64;
const MOST_SKIPS = 256;

/** A short busy wait before sleeping, which is skipped more and more often while it does not pay. */
export class Spinner {
  private penalty = 0;
  private skips = 0;

  /** `cheap` is asked all the time and `dear` now and then. True once either says yes. */
  until(cheap: () => boolean, dear: () => boolean): boolean {
    if (this.skips > 0) {
      this.skips--;
      return false;
    }
    for (let round = 0; round < ROUNDS; round++) {
      let found = false;
      for (let look = 0; look < LOOKS_PER_ROUND && !found; look++) found = cheap();
      if (found || dear()) {
        this.penalty >>= 1;
        return true;
      }
    }
    this.skips = this.penalty;
    this.penalty = Math.min(this.penalty * 2 + 1, MOST_SKIPS);
    return false;
  }
}
