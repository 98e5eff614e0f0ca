/** The longest that a message can wait after a silence. Each look costs a turn of the event loop. */
export const SLOWEST_POLL_MS = 16;
/** No timer is shorter than a millisecond, so an answer that may come within about that is spun for. */
export const POLLING_SPIN_MS = 2;
/** A look comes after this share of the silence so far, which is then all that it adds to the wait. */
const SHARE_OF_SILENCE = 1 / 8;

/** Stands in for the interrupt: it calls back often while there is traffic, and ever less often after. */
export class Poller {
  private timer: NodeJS.Timeout | undefined;
  private delay = 0;
  /** Since the last traffic, by the sum of the delays, which spares reading the clock. */
  private silence = 0;
  /** `busy` once the listener has stayed awake from one look to the next, and so needs none. */
  private listener: 'asleep' | 'woken' | 'busy' = 'asleep';

  constructor(private readonly look: () => void) {}

  get isRunning(): boolean {
    return this.timer !== undefined;
  }

  start(): void {
    if (!this.timer) this.setDelay(1);
  }

  /** There has been traffic. */
  hurry(): void {
    this.silence = 0;
    if (this.timer && this.delay > 1 && this.listener !== 'busy') this.setDelay(1);
  }

  /** The listener is about to sleep. */
  arm(): void {
    const wasBusy = this.listener === 'busy';
    this.listener = 'asleep';
    if (wasBusy) this.hurry();
  }

  stop(): void {
    clearInterval(this.timer);
    this.timer = undefined;
  }

  private setDelay(delay: number): void {
    this.stop();
    this.delay = delay;
    this.timer = setInterval(this.tick, delay).unref();
  }

  private readonly tick = (): void => {
    this.listener = this.listener === 'asleep' ? 'woken' : 'busy';
    if (this.delay < SLOWEST_POLL_MS) {
      this.silence += this.delay;
      if (this.listener === 'busy') this.setDelay(SLOWEST_POLL_MS);
      else if (this.silence * SHARE_OF_SILENCE >= 2 * this.delay) this.setDelay(2 * this.delay);
    }
    this.look();
  };
}
