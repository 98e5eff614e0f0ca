import { now } from '../support/clock';
import {
  BYTES_PER_SLICE_MS,
  MESSAGES_PER_CLOCK_READING,
  SLICE_MS,
  TURNS_PER_SLICE,
} from '../support/tuning';
import { scheduler } from './scheduler';

/** Keeps a flood from starving timers. It runs out after a short time, and is new in each turn. */
export class TimeSlice {
  private units = 0;
  private startedAt = 0;
  /** The scheduler's counter when it started, and when it ran out. */
  private started: number | undefined;
  private ranOut: number | undefined;
  private readonly sliceMs: number;
  private readonly bytesPerUnit: number;

  /** @param turnMs - About what a turn of the event loop costs. */
  constructor(turnMs = 0) {
    this.sliceMs = Math.max(SLICE_MS, TURNS_PER_SLICE * turnMs);
    this.bytesPerUnit = Math.round(
      (BYTES_PER_SLICE_MS * this.sliceMs) / MESSAGES_PER_CLOCK_READING,
    );
  }

  get exhausted(): boolean {
    return this.ranOut === scheduler.counter[0];
  }

  spend(messages: number, bytes: number): void {
    this.units += messages + ((bytes / this.bytesPerUnit) | 0);
    if (this.units < MESSAGES_PER_CLOCK_READING) return;
    this.units = 0;
    const [count] = scheduler.counter;
    if (this.started !== count) {
      this.started = count;
      this.startedAt = now();
    } else if (now() - this.startedAt >= this.sliceMs) {
      this.ranOut = count;
    }
  }
}
