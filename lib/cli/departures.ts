// Finds the peers that have left. Reading cannot tell them from peers that have only ended their
// input and still wait for the answer, and a paused socket is not read at all.
import { readFileSync, writeSync } from 'node:fs';
import type { Socket } from 'node:net';

import type { ArgoStream } from '..';
import { codeOf } from './messages';
import { fromProc, handleOf } from './stdio/descriptors';

const LOOK_EVERY_MS = 250;
/** Clients that end together share one reading of the kernel's table. */
const GATHER_MS = 5;
const PING_AFTER_MS = 1000;
const NOTHING = Buffer.alloc(0);

export type Side = Socket | ArgoStream;

interface Watch {
  side: Side;
  listener: () => void;
}

const watches = new Set<Watch>();
const justEnded = new Set<Watch>();
let timer: NodeJS.Timeout | undefined;

export function isArgo(side: Side): side is ArgoStream {
  return 'remoteDomain' in side;
}

/** The ports of this host's TCP connections that their process has closed. */
function closedConnections(): Set<string> {
  const table = ['tcp', 'tcp6']
    .map((name) => fromProc(() => readFileSync(`/proc/net/${name}`, 'latin1')) ?? '')
    .join('');
  // In FIN-WAIT-1 or -2, and with no inode.
  const rows = table.matchAll(/:(\w{4}) \w+:(\w{4}) 0[45](?: +\S+){5} +0 /g);
  return new Set(Array.from(rows, ([, from, to]) => `${parseInt(from!, 16)} ${parseInt(to!, 16)}`));
}

/** True at once for a closed Unix socket, and for TCP after a reset or a failed keep-alive. */
function refusesWrites(client: Socket): boolean {
  try {
    writeSync(handleOf(client)!.fd, NOTHING);
    return false;
  } catch (error) {
    return codeOf(error) !== 'EAGAIN';
  }
}

function look(chosen: Iterable<Watch>): void {
  let closed: Set<string> | undefined;
  const hasLeft = (side: Side): boolean => {
    // The stream itself reports this only once its unread data has been read.
    if (isArgo(side)) return handleOf(side)!.failure !== undefined;
    if (refusesWrites(side)) return true;
    const { remoteAddress, localAddress, remotePort, localPort } = side;
    if (remoteAddress === undefined || remoteAddress !== localAddress) return false;
    if (!side.readableEnded && side.readableLength === 0) return false;
    return (closed ??= closedConnections()).has(`${remotePort!} ${localPort!}`);
  };

  for (const watch of chosen) {
    if (!watches.has(watch) || watch.side.destroyed || !hasLeft(watch.side)) continue;
    forget(watch);
    watch.listener();
  }
}

function forget(watch: Watch): void {
  watches.delete(watch);
  if (watches.size > 0) return;
  clearInterval(timer);
  timer = undefined;
}

function lookAtEnded(): void {
  look(justEnded);
  justEnded.clear();
}

/**
 * Calls the listener once if the peer is found to have left while its socket is still open. Returns
 * the function that stops watching before the socket closes.
 */
export function onDeparture(side: Side, listener: () => void): () => void {
  if (side.destroyed) return () => undefined;
  const watch = { side, listener };
  const onEnd = (): void => {
    // A peer that has closed without a reset sends one in answer to a ping.
    if (isArgo(side)) side.setKeepAlive(true, PING_AFTER_MS);
    else if (justEnded.add(watch).size === 1) setTimeout(lookAtEnded, GATHER_MS);
  };
  const stop = (): void => {
    side.off('end', onEnd).off('close', stop);
    if (!isArgo(side)) side.setKeepAlive(false);
    forget(watch);
  };
  watches.add(watch);
  timer ??= setInterval(look, LOOK_EVERY_MS, watches).unref();
  if (!isArgo(side)) side.setKeepAlive(true, PING_AFTER_MS);
  side.once('end', onEnd).once('close', stop);
  if (side.readableEnded) onEnd();
  return stop;
}
