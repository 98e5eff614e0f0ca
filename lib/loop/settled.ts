import { nextTick } from './scheduler';

/** Calls back outside the promise, so that what the callback throws is an uncaught exception. */
export function whenSettled<T>(
  promise: Promise<T>,
  callback: (error: Error | null, value?: T) => void,
): void {
  promise.then(nextTick.bind(undefined, callback, null), nextTick.bind(undefined, callback));
}
