// Connects one client of the proxy to its target, which may be down or busy.
import { onDeparture, type Side } from '../departures';
import { codeOf, complainSparingly } from '../messages';
import { Waiting } from '../waiting';

/** A Unix socket's backlog is full, or another client has the source port. */
const BUSY = ['EAGAIN', 'EADDRINUSE'];
/** How long a client waits its turn at a busy target, unless --wait allows more. */
const BUSY_WAIT_MS = 60_000;
/** For how long what a client sent before it left can still reach a target that is down. */
const GRACE_MS = 5000;

/** Starts to connect. It may go on trying for `wait` ms. */
export type Dial = (wait: number) => Side;

export interface Reach {
  /** One for each of the target's addresses, in the order to try them. */
  dials: [Dial, ...Dial[]];
  /** As --wait. */
  wait: boolean | number | undefined;
}

/** A socket, and its `close` event, which may come before anything else listens. */
export interface End {
  readonly side: Side;
  readonly closed: Promise<unknown>;
  error?: Error;
}

export function track(side: Side): End {
  const end: End = { side, closed: new Promise((resolve) => side.once('close', resolve)) };
  side.on('error', (error: Error) => (end.error ??= error));
  return end;
}

/** Undefined if the client closed first. */
function attempt(client: Side, dial: Dial, wait: number): Promise<End | undefined> {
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

/** If no address answers, the first one's error stands. */
async function attemptEach(client: Side, dials: Dial[], wait: number): Promise<End | undefined> {
  let failure: unknown;
  for (const dial of dials) {
    try {
      return await attempt(client, dial, wait);
    } catch (error) {
      failure ??= error;
    }
  }
  throw failure;
}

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

/** Resolves to the open target, or to undefined if the client has closed first. */
export function reach(client: Side, { dials, wait }: Reach): Promise<End | undefined> {
  const waiting = new Waiting(wait, { codes: BUSY, ms: BUSY_WAIT_MS });
  let stopWatching: (() => void) | undefined;
  const onFailure = (error: unknown): never => {
    const isBusy = BUSY.includes(codeOf(error) ?? '');
    stopWatching ??= letGoOnDeparture(client, isBusy ? BUSY_WAIT_MS : GRACE_MS);
    throw error;
  };
  // The first attempt does not wait, and so tells whether the target is down.
  return waiting
    .until(() => attemptEach(client, dials, stopWatching ? waiting.left : 0).catch(onFailure))
    .finally(() => stopWatching?.());
}
