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
  let wake = (): void => undefined;

  async function* changes(): AsyncGenerator<DomainInfo[], void> {
    lifetime.assertOpen('lookup');
    const isOver = (): boolean => isLeft || lifetime.closed || signal?.aborted === true;
    // The loop may be resting, and may never ask again.
    const stop = (exiting?: unknown): void => {
      lease.end();
      if (exiting !== true) wake();
    };
    const lease = lifetime.lease(stop);
    const stops = [
      stop,
      onAbort(signal, stop),
      table.onChange(() => {
        wake();
      }),
    ];
    try {
      for (let last = ''; !isOver();) {
        const isCurrent = last !== '' && table.isCurrent() && !table.failure;
        // Armed before the look, so that a change during it is not missed.
        const woken = new Promise<void>((resolve) => (wake = resolve));
        const now = (isCurrent ? table.listed() : await Promise.race([table.list(), woken]))?.map(
          toInfo,
        );
        if (!now || isOver()) continue;
        const summary = JSON.stringify(now);
        if (summary !== last) yield now;
        last = summary;
        await woken;
      }
      if (signal?.aborted && !isLeft) throw abortError(signal);
    } finally {
      for (const each of stops) each();
    }
  }

  // A generator takes return() and throw() only after the next() that waits, so they end that first.
  const generator = changes();
  for (const name of ['return', 'throw'] as const) {
    const method = generator[name].bind(generator);
    generator[name] = (value: never) => {
      isLeft = true;
      wake();
      return method(value);
    };
  }
  return generator;
}
