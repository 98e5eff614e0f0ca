// Connects one client of the proxy to its target, which may be down or busy.
import { once } from 'node:events';

import { onDeparture, type Side } from '../departures';
import { codeOf, complainSparingly } from '../messages';
import { allowing, retry } from '../waiting';

/** How long a client waits its turn at a busy target, unless --wait allows more. */
const BUSY_WAIT_MS = 60_000;
/** For how long what a client sent before it left can still reach a target that is down. */
const GRACE_MS = 5000;

/** Starts to connect. It may go on trying for `wait` ms. */
export type Dial = (wait: number) => Side;

export interface Target {
  /** Its address, for the log. */
  name: string;
  /** One for each of its addresses, in the order to try them. */
  dials: Dial[];
  wait?: boolean | number | undefined;
  proxyProtocol?: boolean;
}

/** A Unix socket's backlog is full, or another client has the source port. */
const isBusy = (error: unknown): boolean => ['EAGAIN', 'EADDRINUSE'].includes(codeOf(error) ?? '');

/** Destroys a waiting client that has left. Returns the function that stops watching. */
function letGoOnDeparture(client: Side, graceMs: number): () => void {
  let timer: NodeJS.Timeout | undefined;
  const letGo = (): void => {
    if (!client.readableEnded) {
      complainSparingly('a client left before its target was up, and what it sent is dropped');
    }
    client.destroy();
  };
  const stopWatching = onDeparture(client, () => {
    timer = setTimeout(letGo, client.readableEnded ? 0 : graceMs);
    client.once('end', letGo);
  });
  return () => {
    stopWatching();
    clearTimeout(timer);
    client.off('end', letGo);
  };
}

/** Resolves to the open target. It also rejects if the client has closed first. */
export function reach(client: Side, { dials, wait }: Target): Promise<Side> {
  const [ifDown, ifBusy] = [allowing(wait), allowing(BUSY_WAIT_MS)];
  let target: Side | undefined;
  let stopWatching: (() => void) | undefined;
  const giveUp = (): unknown => target?.destroy(new Error('the client has closed'));

  async function attempt(): Promise<Side> {
    let failure: unknown;
    for (const dial of dials) {
      if (client.destroyed) break;
      try {
        // The first attempt does not wait, and so tells whether the target is down.
        target = dial(stopWatching ? ifDown() : 0).on('error', () => undefined);
        await once(target, 'connect');
        return target;
      } catch (error) {
        failure ??= error;
      }
    }
    stopWatching ??= letGoOnDeparture(client, isBusy(failure) ? BUSY_WAIT_MS : GRACE_MS);
    throw failure;
  }

  function timeLeft(error: unknown): number {
    if (client.destroyed) return 0;
    return isBusy(error) ? Math.max(ifBusy(), ifDown()) : ifDown(error);
  }

  client.once('close', giveUp);
  return retry(timeLeft, attempt).finally(() => {
    client.off('close', giveUp);
    stopWatching?.();
  });
}
