// Lets go of clients that leave while their target is down. Reading cannot tell those from clients
// that have only ended their input, and still wait for the answer.
import { readFileSync, writeSync } from 'node:fs';
import type { Socket } from 'node:net';

import { fromProc, handleOf } from './descriptors';
import { codeOf, complainSparingly } from './messages';

const LOOK_EVERY_MS = 250;
/** Clients that end together share one reading of the kernel's table. */
const GATHER_MS = 5;
/** For how long what a client sent before it left can still reach the target. */
const GRACE_MS = 5000;
const NOTHING = Buffer.alloc(0);

/** Each waiting client, and when it was found to have left. */
const watched = new Map<Socket, number | undefined>();
const justEnded = new Set<Socket>();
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

function look(clients: Iterable<Socket>): void {
  let closed: Set<string> | undefined;
  const hasLeft = (client: Socket): boolean => {
    if (refusesWrites(client)) return true;
    const { remoteAddress, localAddress, remotePort, localPort } = client;
    if (remoteAddress === undefined || remoteAddress !== localAddress) return false;
    if (!client.readableEnded && client.readableLength === 0) return false;
    return (closed ??= closedConnections()).has(`${remotePort!} ${localPort!}`);
  };

  const now = performance.now();
  for (const client of clients) {
    const leftAt = watched.get(client);
    if (client.destroyed || (leftAt === undefined && !hasLeft(client))) continue;
    watched.set(client, leftAt ?? now);
    if (client.readableEnded) {
      client.destroy();
    } else if (now - (leftAt ?? now) >= GRACE_MS) {
      complainSparingly('a client left before its target was up, and what it sent is dropped');
      client.destroy();
    }
  }
}

function lookAtEnded(): void {
  look([...justEnded].filter((client) => watched.has(client)));
  justEnded.clear();
}

/** Destroys the client once it has left. Returns the function that stops watching. */
export function watchForDeparture(client: Socket): () => void {
  const onEnd = (): void => {
    if (justEnded.add(client).size === 1) setTimeout(lookAtEnded, GATHER_MS);
  };
  watched.set(client, undefined);
  timer ??= setInterval(() => {
    look(watched.keys());
  }, LOOK_EVERY_MS).unref();
  client.setKeepAlive(true, 1000).once('end', onEnd);
  if (client.readableEnded) onEnd();
  return () => {
    client.off('end', onEnd).setKeepAlive(false);
    watched.delete(client);
    if (watched.size > 0) return;
    clearInterval(timer);
    timer = undefined;
  };
}
