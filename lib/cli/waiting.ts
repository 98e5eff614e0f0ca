import { setTimeout as sleep } from 'node:timers/promises';

import { Backoff } from '../support/backoff';
import { codeOf } from './messages';

const PAUSE_MS = { first: 10, slowest: 100 };
const NOT_UP_YET = ['ECONNREFUSED', 'ESRCH', 'ENOENT', 'ENOTFOUND', 'ETIMEDOUT'];

/** Errors that are worth waiting out for so long, even without --wait. */
interface Patience {
  codes: string[];
  ms: number;
}

/** The time that --wait allows, from now. */
export class Waiting {
  private readonly startedAt = performance.now();
  private readonly allowedMs: number;

  constructor(
    wait: boolean | number | undefined,
    private readonly patience?: Patience,
  ) {
    this.allowedMs = wait === true ? Infinity : Number(wait ?? 0);
  }

  /** In milliseconds. */
  get left(): number {
    return this.leftOf(this.allowedMs);
  }

  /**
   * Tries again while `attempt` finds that the peer is not up yet, or its result is not `enough`.
   * When the time is up, the last outcome stands.
   */
  async until<T>(
    attempt: () => T | Promise<T>,
    enough: (result: T) => boolean = () => true,
  ): Promise<T> {
    const pauses = new Backoff(PAUSE_MS);
    for (;;) {
      let left;
      try {
        const result = await attempt();
        if (enough(result) || (left = this.left) === 0) return result;
      } catch (error) {
        if ((left = this.leftAfter(codeOf(error) ?? '')) === 0) throw error;
      }
      // Unevenly, or callers that came together would all meet the same full backlog again.
      await sleep(Math.min(pauses.next() * (0.5 + Math.random()), left));
    }
  }

  private leftAfter(code: string): number {
    const { patience } = this;
    if (patience?.codes.includes(code)) return Math.max(this.leftOf(patience.ms), this.left);
    return NOT_UP_YET.includes(code) ? this.left : 0;
  }

  private leftOf(ms: number): number {
    return Math.max(this.startedAt + ms - performance.now(), 0);
  }
}
