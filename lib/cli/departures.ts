// Finds the peers that have left. Reading cannot tell them from peers that have only ended their
// input and still wait for the answer, and a paused socket is not read at all.
import { writeSync } from 'node:fs';
import type { Socket } from 'node:net';

import type { ArgoStream } from '..';
import { codeOf } from './messages';
import { handleOf, socketTable } from './stdio/descriptors';
import { onEnd } from './stdio/pump';

const LOOK_EVERY_MS = 250;
/** Clients that end together share one reading of the kernel's table. */
const GATHER_MS = 5;
const PING_AFTER_MS = 1000;

export type Side = Socket | ArgoStream;

/** The ports of this host's TCP connections that their process has closed. */
let closed = { readAt: -Infinity, ports: new Set<string>() };

export function isArgo(side: Side): side is ArgoStream {
  return 'remoteDomain' in side;
}

function hasLeft(side: Side, maxAgeMs: number): boolean {
  // The stream itself reports this only once its unread data has been read.
  if (isArgo(side)) return handleOf(side)!.failure !== undefined;
  try {
    // This fails at once for a closed Unix socket, and for TCP after a reset or a failed keep-alive.
    writeSync(handleOf(side)!.fd, Buffer.alloc(0));
  } catch (error) {
    if (codeOf(error) !== 'EAGAIN') return true;
  }
  if (side.remoteAddress === undefined || side.remoteAddress !== side.localAddress) return false;
  if (!side.readableEnded && side.readableLength === 0) return false;
  if (performance.now() - closed.readAt >= maxAgeMs) {
    // In FIN-WAIT-1 or -2, and with no inode.
    const rows = socketTable('tcp', 'tcp6').matchAll(/:(\w{4}) \w+:(\w{4}) 0[45](?: +\S+){5} +0 /g);
    const ports = Array.from(rows, ([, from, to]) => `${parseInt(from!, 16)} ${parseInt(to!, 16)}`);
    closed = { readAt: performance.now(), ports: new Set(ports) };
  }
  return closed.ports.has(`${side.remotePort!} ${side.localPort!}`);
}

/**
 * Calls the listener once if the peer is found to have left while its socket is still open. Returns
 * the function that stops watching before the socket closes.
 */
export function onDeparture(side: Side, listener: () => void): () => void {
  if (side.destroyed) return () => undefined;
  let isWatching = true;
  const stop = (): void => {
    isWatching = false;
    clearInterval(timer);
    if (!isArgo(side)) side.setKeepAlive(false);
  };
  const look = (maxAgeMs: number): void => {
    if (!isWatching || side.destroyed || !hasLeft(side, maxAgeMs)) return;
    stop();
    listener();
  };
  const timer = setInterval(look, LOOK_EVERY_MS, LOOK_EVERY_MS).unref();
  if (!isArgo(side)) side.setKeepAlive(true, PING_AFTER_MS);
  onEnd(side.once('close', stop), () => {
    // A peer that has closed without a reset sends one in answer to a ping.
    if (isArgo(side) && isWatching) side.setKeepAlive(true, PING_AFTER_MS);
    else setTimeout(look, GATHER_MS, GATHER_MS);
  });
  return stop;
}
