const SLICE_MS = 1.5;
const UNITS_PER_LOOK = 128;

/** Keeps a flood from starving timers: it runs out after a short slice of each loop turn. */
export class Budget {
  exhausted = false;
  private units = 0;
  private startedAt: number | undefined;

  /** Counts work. The clock is read rarely, since in some guests that is a system call. */
  spend(messages: number, bytes: number): void {
    this.units += messages + (bytes >> 11);
    if (this.units < UNITS_PER_LOOK) return;
    this.units = 0;
    const now = performance.now();
    if (this.startedAt === undefined) {
      this.startedAt = now;
      // Comes before any setImmediate that is made on finding the budget exhausted.
      setImmediate(this.renew);
    } else if (now - this.startedAt >= SLICE_MS) {
      this.exhausted = true;
    }
  }

  private readonly renew = (): void => {
    this.startedAt = undefined;
    this.exhausted = false;
  };
}
