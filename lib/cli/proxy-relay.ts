// One client of the proxy: reaching its target, and carrying the bytes.
import type { Socket } from 'node:net';

import type { ArgoStream } from '..';
import { watchForDeparture } from './proxy-departures';
import { Waiting } from './waiting';

export type Side = Socket | ArgoStream;

export interface Call {
  /** Starts to connect. It may go on trying for `wait` ms. */
  dial: (wait: number) => Side;
  /** As --wait. */
  wait: boolean | number | undefined;
  /** Runs when the target has accepted. What the target sends is held until it resolves. */
  greet?: (target: Side) => Promise<void>;
}

/** A socket, and its `close` event, which may come before anything else listens. */
interface End {
  side: Side;
  closed: Promise<unknown>;
}

function track(side: Side): End {
  side.on('error', () => undefined);
  return { side, closed: new Promise((resolve) => side.once('close', resolve)) };
}

function isLocal(side: Side): side is Socket {
  return !('remoteDomain' in side);
}

/** Passes on data, a clean end as a clean end, and anything else as a reset where there is one. */
async function forward({ side: from, closed }: End, to: Side): Promise<void> {
  from.pipe(to);
  await closed;
  // Its peer may read no more until it has been able to write.
  to.unpipe().resume();
  if (from.readableEnded) {
    to.destroySoon();
  } else if (to.writable) {
    const isTcp = isLocal(to) && to.remotePort !== undefined;
    to.write('', () => (isTcp && !to.destroyed ? to.resetAndDestroy() : to.destroy()));
  }
}

/** Undefined if the client closed first. */
function attempt(client: Side, { dial }: Call, wait: number): Promise<End | undefined> {
  if (client.destroyed) return Promise.resolve(undefined);
  const target = track(dial(wait));
  const giveUp = (): unknown => target.side.destroy();
  client.once('close', giveUp);
  return new Promise<End | undefined>((resolve, reject) => {
    target.side.once('error', reject).once('connect', () => {
      resolve(target);
    });
    void target.closed.then(() => {
      resolve(undefined);
    });
  }).finally(() => client.off('close', giveUp));
}

async function reach(client: Side, call: Call): Promise<End | undefined> {
  const waiting = new Waiting(call.wait);
  let isDown = false;
  let stopWatching: (() => void) | undefined;
  const onFailure = (error: unknown): never => {
    isDown = true;
    if (isLocal(client) && !client.destroyed) stopWatching ??= watchForDeparture(client);
    throw error;
  };
  // The first attempt does not wait, and so tells whether the target is down.
  return waiting
    .until(() => attempt(client, call, isDown ? waiting.left : 0).catch(onFailure))
    .finally(() => stopWatching?.());
}

/** Resolves when both sides have closed. Rejects, having closed the client, if there is no target. */
export async function relay(side: Side, call: Call): Promise<void> {
  const client = track(side);
  const target = await reach(side, call).catch((error: unknown) => {
    side.destroy();
    throw error;
  });
  if (!target) {
    side.destroy();
    return;
  }
  const greeted = call.greet?.(target.side);
  const onward = forward(client, target.side);
  await greeted;
  await Promise.all([onward, forward(target, side)]);
}
