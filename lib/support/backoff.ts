export interface Pace {
  readonly first: number;
  readonly slowest: number;
  /** What part of the time waited so far is the next pause. Default 1, with which pauses double. */
  readonly growth?: number;
}

/** The pauses between attempts, in milliseconds. */
export class Backoff {
  /** What the pauses since the last reset add up to. */
  waitedMs = 0;

  constructor(private readonly pace: Pace) {}

  next(): number {
    const { first, slowest, growth = 1 } = this.pace;
    const pause = Math.min(first + this.waitedMs * growth, slowest);
    this.waitedMs += pause;
    return pause;
  }

  reset(): void {
    this.waitedMs = 0;
  }
}
