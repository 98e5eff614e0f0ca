import { Backoff } from './backoff';
import { now } from './clock';

const napCell = new Int32Array(new SharedArrayBuffer(4));

/** How long registering may wait for another process that is stopped while it holds a lock. */
export const LOCK_TIMEOUT_MS = 2000;

/** Blocks the thread until `attempt` succeeds or the time is up. Only for locks held briefly. */
export function retryFor(milliseconds: number, attempt: () => boolean): boolean {
  if (attempt()) return true;
  const deadline = now() + milliseconds;
  const naps = new Backoff({ first: 0.02, slowest: 2 });
  while (now() < deadline) {
    Atomics.wait(napCell, 0, 0, naps.next());
    if (attempt()) return true;
  }
  return false;
}
