const LOOKS_PER_ROUND = 64;
const MOST_SKIPS = 256;

/** A short busy wait before sleeping, which is skipped more and more often while it does not pay. */
export class Spinner {
  private penalty = 0;
  private skips = 0;

  constructor(private readonly limit: { readonly spinMs: number }) {}

  /** `cheap` is asked all the time and `dear` now and then. True once either says yes. */
  until(cheap: (() => boolean) | undefined, dear?: () => boolean): boolean {
    if (this.skips > 0) {
      this.skips--;
      return false;
    }
    for (let deadline = 0; ;) {
      let found = false;
      for (let look = 0; cheap && look < LOOKS_PER_ROUND && !found; look++) found = cheap();
      if (found || dear?.()) {
        this.penalty >>= 1;
        return true;
      }
      const now = performance.now();
      deadline ||= now + this.limit.spinMs;
      if (now > deadline) break;
    }
    this.skips = this.penalty;
    this.penalty = Math.min(this.penalty * 2 + 1, MOST_SKIPS);
    return false;
  }
}
