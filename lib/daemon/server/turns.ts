import { scheduler } from '../../loop/scheduler';

/** Other users go on after so much work. It is counted in bytes, and each of these adds some. */
const WORK_IN_TURN = 512 << 10;
const WORK = { data: 1 << 10, request: 16 << 10, connection: WORK_IN_TURN };
/** Refusals serve nobody, so after a few a user waits even if the daemon has nothing else to do. */
const [REFUSED_WORK_IN_TURN, PAUSE_MS] = [4 * WORK.request, 2];

/** One user's share of the daemon's time, however many connections it has. Those take turns within it. */
export class Turns {
  /** Whatever has more to do must then ask again with run(). */
  isOver = false;
  private readonly waiting = new Set<() => void>();
  private work = 0;
  private refused = 0;

  run(task: () => void): void {
    if (this.isOver) this.waiting.add(task);
    else task();
  }

  count(kind: keyof typeof WORK, bytes = 0): void {
    this.work += WORK[kind] + bytes;
    if (this.isOver || (this.work < WORK_IN_TURN && this.refused < REFUSED_WORK_IN_TURN)) return;
    this.isOver = true;
    scheduler.soon(this.begin);
  }

  countRefusal(kind: keyof typeof WORK = 'request'): void {
    this.refused += WORK[kind];
    this.count(kind);
  }

  private readonly begin = (): void => {
    this.isOver = this.refused >= REFUSED_WORK_IN_TURN;
    if (this.isOver) {
      this.refused = 0;
      scheduler.after(PAUSE_MS, this.begin);
    }
    this.work = 0;
    for (const task of this.waiting) {
      if (this.isOver) break;
      this.waiting.delete(task);
      task();
    }
  };
}
