import type { Lifetime } from '../loop/lifetime';
import { abortError, onAbort } from '../support/abort';
import type { DomainInfo } from './contract';
import { toInfo } from './names';
import type { DomainTable } from './table';

/**
 * The live domains now, and again after each change, until the loop is left, the signal is aborted or
 * the handle closes.
 */
export function watchDomains(
  table: DomainTable,
  lifetime: Lifetime,
  signal?: AbortSignal,
): AsyncGenerator<DomainInfo[], void> {
  let isLeft = false;
  /** Ends the current wait. */
  let interrupt = (): void => undefined;
  const isOver = (): boolean => isLeft || lifetime.closed || signal?.aborted === true;
  const unlessOver = <T>(wait: Promise<T>): Promise<T | undefined> =>
    new Promise((resolve, reject) => {
      interrupt = resolve.bind(undefined, undefined);
      wait.then(resolve, reject);
      if (isOver()) interrupt();
    });

  async function* changes(): AsyncGenerator<DomainInfo[], void> {
    lifetime.assertOpen('lookup');
    // The loop may be resting, and may never ask again.
    const stop = (exiting?: unknown): void => {
      lease.end();
      if (exiting !== true) interrupt();
    };
    const lease = lifetime.lease(stop);
    const stopAbortWatch = onAbort(signal, stop);
    let stopWatching: (() => void) | undefined;
    try {
      for (let last = ''; !isOver(); stopWatching?.()) {
        // Armed before the look, so that a change during it is not missed.
        const changed = new Promise((resolve) => (stopWatching = table.onChange(resolve)));
        const isCurrent = last !== '' && table.isCurrent() && !table.failure;
        const now = (isCurrent ? table.listed() : await unlessOver(table.list()))?.map(toInfo);
        if (!now || isOver()) break;
        const summary = JSON.stringify(now);
        if (summary !== last) yield now;
        last = summary;
        await unlessOver(changed);
      }
      if (signal?.aborted && !isLeft) throw abortError(signal);
    } finally {
      stopAbortWatch();
      stopWatching?.();
      lease.end();
    }
  }

  // A generator takes return() and throw() only after the next() that waits, so they end that first.
  const generator = changes();
  for (const name of ['return', 'throw'] as const) {
    const method = generator[name].bind(generator);
    generator[name] = (value: never) => {
      isLeft = true;
      interrupt();
      return method(value);
    };
  }
  return generator;
}
