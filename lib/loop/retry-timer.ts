import { Backoff } from '../support/backoff';
import { scheduler, type Timer } from './scheduler';

/** A timer for what nothing signals. Each pause is longer than the last, until a reset. */
export class RetryTimer extends Backoff {
  private timer: Timer | undefined;

  schedule(retry: () => void): void {
    this.timer?.cancel();
    this.timer = scheduler.after(Math.floor(this.next()), retry);
  }

  override reset(): void {
    if (this.waitedMs > 0) this.timer?.cancel();
    super.reset();
  }
}
