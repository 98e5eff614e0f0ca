import { now } from '../support/clock';

/** Short enough that timers hardly notice a flood. */
const SLICE_MS = 1.5;
/** Where a turn of the loop is slow, a slice is so many times as long, or the turns would take over. */
const TURNS_PER_SLICE = 6;
/** The clock is read after so many messages, or so many bytes for each millisecond of a slice. */
const [MESSAGES_PER_LOOK, BYTES_PER_MS] = [128, 160 << 10];

/** Keeps a flood from starving timers: it runs out after a short slice of each loop turn. */
export class Budget {
  exhausted = false;
  private units = 0;
  private startedAt: number | undefined;
  private readonly sliceMs: number;
  private readonly bytesPerUnit: number;

  /** @param turnMs - About what a turn of the event loop costs. */
  constructor(turnMs = 0) {
    this.sliceMs = Math.max(SLICE_MS, TURNS_PER_SLICE * turnMs);
    this.bytesPerUnit = Math.round((BYTES_PER_MS * this.sliceMs) / MESSAGES_PER_LOOK);
  }

  /** Counts work. The clock is read rarely, since in some guests that is a system call. */
  spend(messages: number, bytes: number): void {
    this.units += messages + ((bytes / this.bytesPerUnit) | 0);
    if (this.units < MESSAGES_PER_LOOK) return;
    this.units = 0;
    const time = now();
    if (this.startedAt === undefined) {
      this.startedAt = time;
      // Comes before any setImmediate that is made on finding the budget exhausted.
      setImmediate(this.renew);
    } else if (time - this.startedAt >= this.sliceMs) {
      this.exhausted = true;
    }
  }

  private readonly renew = (): void => {
    this.startedAt = undefined;
    this.exhausted = false;
  };
}
