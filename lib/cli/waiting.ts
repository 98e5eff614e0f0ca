import { setTimeout as sleep } from 'node:timers/promises';

import { codeOf } from './messages';

const LOOK_EVERY_MS = 100;
const NOT_UP_YET = ['ECONNREFUSED', 'ESRCH', 'ENOENT', 'ENOTFOUND', 'ETIMEDOUT'];

/** The time that --wait allows, from now. */
export class Waiting {
  private readonly deadline: number;

  constructor(wait: boolean | number | undefined) {
    this.deadline = performance.now() + (wait === true ? Infinity : Number(wait ?? 0));
  }

  /** In milliseconds. */
  get left(): number {
    return Math.max(this.deadline - performance.now(), 0);
  }

  /**
   * Tries again while `attempt` finds that the peer is not up yet, or its result is not `enough`.
   * When the time is up, the last outcome stands.
   */
  async until<T>(
    attempt: () => T | Promise<T>,
    enough: (result: T) => boolean = () => true,
  ): Promise<T> {
    for (;;) {
      try {
        const result = await attempt();
        if (enough(result) || this.left === 0) return result;
      } catch (error) {
        if (!NOT_UP_YET.includes(codeOf(error) ?? '') || this.left === 0) throw error;
      }
      await sleep(Math.min(LOOK_EVERY_MS, this.left));
    }
  }
}
