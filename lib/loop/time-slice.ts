import { now } from '../support/clock';
import { BYTES_PER_CLOCK_READING, MESSAGES_PER_CLOCK_READING, SLICE_MS } from '../support/tuning';
import { scheduler } from './scheduler';

/** What a message counts for, beyond its bytes. */
const MESSAGE_COST = BYTES_PER_CLOCK_READING / MESSAGES_PER_CLOCK_READING;

/** Keeps a flood from starving timers. It runs out after a short time, and is new in each turn. */
export class TimeSlice {
  private spent = 0;
  private startedAt = 0;
  /** The scheduler's counter when it started, and when it ran out. */
  private started: number | undefined;
  private ranOut: number | undefined;

  constructor(private readonly sliceMs = SLICE_MS) {}

  get exhausted(): boolean {
    return this.ranOut === scheduler.counter[0];
  }

  spend(messages: number, bytes: number): void {
    this.spent += messages * MESSAGE_COST + bytes;
    if (this.spent < BYTES_PER_CLOCK_READING) return;
    this.spent = 0;
    const count = scheduler.counter[0];
    if (this.started !== count) {
      this.started = count;
      this.startedAt = now();
    } else if (now() - this.startedAt >= this.sliceMs) {
      this.ranOut = count;
    }
  }
}
