import type { Lifetime } from '../domain/lifetime';
import type { Directory, DomainInfo } from './contract';
import { listDomains } from './names';

/** The live domains now, and again after each change, until the loop is left or the handle closes. */
export async function* watchDomains(
  directory: Directory,
  lifetime: Lifetime,
): AsyncGenerator<DomainInfo[], void> {
  lifetime.assertOpen('lookup');
  let wake = (): void => undefined;
  const stop = directory.watch(() => {
    wake();
  });
  const lease = lifetime.lease((exiting) => {
    lease.end();
    if (!exiting) wake();
  });
  try {
    for (let last = ''; !lifetime.closed;) {
      // Armed before the look, so that a change during it is not missed.
      const changed = new Promise<void>((resolve) => (wake = resolve));
      const now = await listDomains(directory);
      const summary = JSON.stringify(now);
      if (summary !== last) yield now;
      last = summary;
      await changed;
    }
  } finally {
    stop();
    lease.end();
  }
}
