// Lets go of clients that leave while their target is down. Reading cannot tell those from clients
// that have only ended their input, and still wait for the answer.
import { readFileSync, writeSync } from 'node:fs';
import type { Socket } from 'node:net';

import { fromProc, handleOf } from './descriptors';
import { codeOf, complainSparingly } from './messages';

const LOOK_EVERY_MS = 250;
/** For how long what a client sent before it left can still reach the target. */
const LINGER_MS = 5000;
const NOTHING = Buffer.alloc(0);

/** Each waiting client, and when it was found to have left. */
const watched = new Map<Socket, number | undefined>();
let timer: NodeJS.Timeout | undefined;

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

function look(): void {
  let closed: Set<string> | undefined;
  const hasLeft = (client: Socket): boolean => {
    if (refusesWrites(client)) return true;
    const { remoteAddress, localAddress, remotePort, localPort } = client;
    if (remoteAddress === undefined || remoteAddress !== localAddress) return false;
    if (!client.readableEnded && client.readableLength === 0) return false;
    return (closed ??= closedConnections()).has(`${remotePort!} ${localPort!}`);
  };

  const now = performance.now();
  for (const [client, leftAt] of watched) {
    if (client.destroyed || (leftAt === undefined && !hasLeft(client))) continue;
    watched.set(client, leftAt ?? now);
    if (client.readableEnded) {
      client.destroy();
    } else if (now - (leftAt ?? now) >= LINGER_MS) {
      complainSparingly('a client left before its target was up, and what it sent is dropped');
      client.destroy();
    }
  }
  lookAfter(LOOK_EVERY_MS);
}

function lookAfter(delay: number): void {
  clearTimeout(timer);
  timer = watched.size > 0 ? setTimeout(look, delay).unref() : undefined;
}

let lookingSoon = false;

function lookSoon(): void {
  if (lookingSoon) return;
  lookingSoon = true;
  setImmediate(() => {
    lookingSoon = false;
    look();
  });
}

/** Destroys the client once it has left. Returns the function that stops watching. */
export function watchForDeparture(client: Socket): () => void {
  watched.set(client, undefined);
  client.setKeepAlive(true, 1000).once('end', lookSoon);
  if (client.readableEnded) lookSoon();
  else if (!timer) lookAfter(LOOK_EVERY_MS);
  return () => {
    watched.delete(client);
    client.off('end', lookSoon).setKeepAlive(false);
  };
}
