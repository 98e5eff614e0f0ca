import { scheduler, type Timer } from '../../loop/scheduler';
import { Backoff } from '../../support/backoff';
import { DRIVER_RETRY_MS } from '../../support/tuning';

/** A timer for what the driver does not signal. */
export class RetryTimer extends Backoff {
  private timer: Timer | undefined;

  constructor() {
    super(DRIVER_RETRY_MS);
  }

  schedule(retry: () => void): void {
    this.timer?.cancel();
    this.timer = scheduler.after(Math.floor(this.next()), retry);
  }

  override reset(): void {
    if (this.waitedMs > 0) this.timer?.cancel();
    super.reset();
  }
}
