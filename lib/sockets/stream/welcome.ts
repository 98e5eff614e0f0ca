import type { AsyncResource } from 'node:async_hooks';

import type { DomainRecord } from '../../domains/contract';
import { NAME_PATIENCE_MS } from '../../domains/names';
import { activityOf } from '../../inspect/activity';
import { scheduler } from '../../loop/scheduler';
import type { Handle, StreamContext } from './handle';

/**
 * Tells the program of a connection that has opened, once its peer's name is known. That is at once,
 * unless the names are being read just now. The socket does not read until then.
 */
export function welcome(
  { names, backend }: StreamContext,
  handle: Handle,
  peer: DomainRecord | undefined,
  scope: AsyncResource,
  tell: () => void,
): void {
  const proceed = (known?: DomainRecord): void => {
    handle.isUnannounced = false;
    if (handle.closed) return;
    handle.remoteName = known?.name ?? undefined;
    activityOf(backend).established(handle);
    scheduler.enter(scope, tell);
    handle.review();
  };
  handle.isUnannounced = true;
  if (names && peer) names.whenKnown<DomainRecord>(peer, NAME_PATIENCE_MS, proceed);
  else proceed();
}
