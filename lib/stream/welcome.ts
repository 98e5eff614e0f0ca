import type { AsyncResource } from 'node:async_hooks';

import { scheduler } from '../domain/scheduler';
import { activityOf } from '../inspect/activity';
import type { Handle, StreamContext } from './handle';

/**
 * Tells the program of a connection that has opened, once its peer's name is known. That is at once,
 * unless the names are being read just now. The socket does not read until then.
 */
export function welcome(
  { names, transport }: StreamContext,
  handle: Handle,
  scope: AsyncResource,
  tell: () => void,
): void {
  const { domain } = handle.remote!;
  const proceed = (): void => {
    handle.isUnannounced = false;
    if (handle.closed) return;
    handle.remoteName = names?.of(domain);
    activityOf(transport).established(handle);
    scheduler.enter(scope, tell);
    handle.review();
  };
  handle.isUnannounced = true;
  if (names) names.whenKnown(domain, proceed);
  else proceed();
}
