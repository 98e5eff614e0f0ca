import { scheduler, type Timer } from '../../domain/scheduler';
import { DRIVER_RETRY_MS } from '../../tuning';

/** A timer for what the driver does not signal. It waits a quarter of the time waited so far. */
export class Backoff {
  private waitedMs = 0;
  private timer: Timer | undefined;

  schedule(retry: () => void): void {
    const { first, slowest } = DRIVER_RETRY_MS;
    const delay = Math.min(Math.max(this.waitedMs >> 2, first), slowest);
    this.waitedMs += delay;
    this.timer?.cancel();
    this.timer = scheduler.after(delay, retry);
  }

  /** Cancels the retry. Returns how long the timers since the last reset add up to. */
  reset(): number {
    const { waitedMs } = this;
    if (waitedMs > 0) this.timer?.cancel();
    this.waitedMs = 0;
    return waitedMs;
  }
}
