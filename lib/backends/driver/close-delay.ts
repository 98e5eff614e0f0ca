export const LONGEST_MS = 10_000;
const [UNANSWERED_MS, ANSWERED_MS] = [1000, 100];
/** About as many segments as a default ring and the driver behind it hold. */
const WAITS = 8;
/** A wait says nothing about the reader once this much has been sent since. */
const FORGET_AFTER_BYTES = 2 << 20;

/**
 * How long to put off closing. A C program on the driver loses what it has not read when our RST arrives,
 * and nothing tells us what it has read. So this guesses from how it has behaved.
 */
export class CloseDelay {
  sent = 0;
  private lastSentAt = -Infinity;
  private answered = false;
  private readonly waits: { ms: number; sent: number }[] = [];

  /** The peer's ring was full for `ms` before that. */
  noteSent(bytes: number, ms: number): void {
    if (ms > 0 && this.waits.push({ ms, sent: this.sent }) > WAITS) this.waits.shift();
    this.sent += bytes;
    this.answered = false;
  }

  /** A write is over. The clock is read only here, since in some guests that is a system call. */
  noteWritten(now: number): void {
    this.lastSentAt = now;
  }

  noteAnswer(): void {
    this.answered = true;
  }

  remainingMs(now: number): number {
    let ms = this.answered ? ANSWERED_MS : UNANSWERED_MS;
    for (const wait of this.waits)
      if (this.sent - wait.sent < FORGET_AFTER_BYTES) ms += 2 * wait.ms;
    return Math.max(0, this.lastSentAt + Math.min(ms, LONGEST_MS) - now);
  }
}
