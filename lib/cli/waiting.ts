import { setTimeout as sleep } from 'node:timers/promises';

import { Backoff } from '../support/backoff';
import { codeOf } from './messages';

const PAUSE_MS = { first: 10, slowest: 100 };
const NOT_UP_YET = ['ECONNREFUSED', 'ESRCH', 'ENOENT', 'ENOTFOUND', 'ETIMEDOUT'];

/** For how many more milliseconds it is worth trying, after this error or after none. */
export type TimeLeft = (error?: unknown) => number;

/** The time that --wait allows from now, for a peer that is not up yet. */
export function allowing(wait: boolean | number | undefined): TimeLeft {
  const deadline = performance.now() + (wait === true ? Infinity : Number(wait ?? 0));
  return (error) => {
    if (error && !NOT_UP_YET.includes(codeOf(error) ?? '')) return 0;
    return Math.max(deadline - performance.now(), 0);
  };
}

/** Tries again while `attempt` fails or is not `enough`. When the time is up, the last outcome stands. */
export async function retry<T>(
  timeLeft: TimeLeft,
  attempt: () => T | Promise<T>,
  enough: (result: T) => boolean = () => true,
): Promise<T> {
  const pauses = new Backoff(PAUSE_MS);
  for (;;) {
    let left;
    try {
      const result = await attempt();
      if (enough(result) || (left = timeLeft()) === 0) return result;
    } catch (error) {
      if ((left = timeLeft(error)) === 0) throw error;
    }
    // Unevenly, or callers that came together would all meet the same full backlog again.
    await sleep(Math.min(pauses.next() * (0.5 + Math.random()), left));
  }
}
