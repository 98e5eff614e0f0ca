import { scheduler } from '../../loop/scheduler';

/** Other users go on after so much work. A frame counts as its bytes, and some more. */
const [WORK_IN_TURN, WORK_FOR_DATA, WORK_FOR_REQUEST] = [512 << 10, 1 << 10, 16 << 10];
/** Refusals serve nobody, so after so many a user waits even if the daemon has nothing else to do. */
const [REFUSALS_IN_TURN, PAUSE_MS] = [4, 2];

/** One user's share of the daemon's time, however many connections it has. Those take turns within it. */
export class Turns {
  /** Whatever has more to do must then ask again with run(). */
  isOver = false;
  private readonly waiting = new Set<() => void>();
  private work = 0;
  private refusals = 0;

  run(task: () => void): void {
    if (this.isOver) this.waiting.add(task);
    else task();
  }

  countData(bytes: number): void {
    this.spend(WORK_FOR_DATA + bytes);
  }

  countRequest(bytes = 0): void {
    this.spend(WORK_FOR_REQUEST + bytes);
  }

  countRefusal(): void {
    this.refusals++;
    this.spend(0);
  }

  private spend(work: number): void {
    this.work += work;
    if (this.isOver || (this.work < WORK_IN_TURN && this.refusals < REFUSALS_IN_TURN)) return;
    this.isOver = true;
    scheduler.soon(this.begin);
  }

  private readonly begin = (): void => {
    if (this.refusals >= REFUSALS_IN_TURN) {
      this.refusals = 0;
      scheduler.after(PAUSE_MS, this.begin);
      return;
    }
    this.work = 0;
    this.isOver = false;
    for (const task of this.waiting) {
      this.waiting.delete(task);
      task();
      if (this.isOver as boolean) break;
    }
  };
}
