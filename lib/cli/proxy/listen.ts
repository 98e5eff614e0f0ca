// The proxy's listeners on TCP, on Unix sockets, and on what systemd passes.
import { once } from 'node:events';
import { lstatSync, statSync, unlinkSync } from 'node:fs';
import net from 'node:net';
import { dirname } from 'node:path';

import { UsageError } from '../arguments';
import { codeOf, complainSparingly, messageOf, printable, say } from '../messages';
import type { PassedSocket } from '../systemd';
import { type LocalAddress, LOOPBACK, type PassedAddress } from './address';

export const SOCKET_OPTIONS = { allowHalfOpen: true, noDelay: true };
/** The kernel gives as much of it as it allows. Node's own 511 would turn a burst of clients away. */
const BACKLOG = 65535;

export interface Listening {
  passed: PassedSocket[];
  /** How many clients one listener may have. */
  places: number;
  onClient: (client: net.Socket) => void;
}

/** Tells a file from a later one at its path. */
function identity(path: string): string | undefined {
  const status = lstatSync(path, { throwIfNoEntry: false, bigint: true });
  return status && `${status.ino} ${status.birthtimeNs}`;
}

async function isAbandoned(path: string): Promise<boolean> {
  const caller = net.connect({ path });
  try {
    await once(caller, 'connect');
    return false;
  } catch (error) {
    return codeOf(error) === 'ECONNREFUSED';
  } finally {
    caller.destroy();
  }
}

/** Removes a socket that nothing listens on. Anything else there is an error. */
async function clearPath(path: string): Promise<void> {
  // libuv reports a missing folder as EACCES.
  if (!statSync(dirname(path), { throwIfNoEntry: false })?.isDirectory()) {
    throw new Error(`cannot listen on ${path}: ENOENT, there is no folder ${dirname(path)}`);
  }
  const found = identity(path);
  if (found === undefined) return;
  const inUse = (why: string): Error => new Error(`cannot listen on ${path}: EADDRINUSE, ${why}`);
  if (!lstatSync(path).isSocket()) throw inUse('it exists and is not a socket');
  if (!(await isAbandoned(path))) throw inUse('another process listens there');
  if (identity(path) === found) unlinkSync(path);
}

function createServer({ places, onClient }: Listening): net.Server {
  const server = net.createServer(SOCKET_OPTIONS, onClient);
  server.maxConnections = places;
  server.once('listening', () => server.on('error', complainSparingly));
  return server.on('drop', () => {
    complainSparingly(
      `refused a client: --max-connections and the limit on open files allow ${places} at once`,
    );
  });
}

export function report(where: string | number): void {
  say(`listening on ${printable(String(where))}, pid=${process.pid}`);
}

async function listenOnPassed({ name }: PassedAddress, listening: Listening): Promise<void> {
  const { passed } = listening;
  if (passed.length === 0) throw new UsageError('systemd has passed no socket to this process');
  const chosen = passed.filter((socket) => socket.name === (name ?? socket.name));
  if (chosen.length === 0) {
    const names = passed.map((socket) => socket.name).join(', ');
    throw new UsageError(`systemd has passed no socket named ${name!}, only: ${names}`);
  }
  const places = Math.ceil(listening.places / chosen.length);
  for (const { fd, name } of chosen) {
    try {
      await once(createServer({ ...listening, places }).listen({ fd }, BACKLOG), 'listening');
    } catch (error) {
      const advice = 'The socket unit needs ListenStream= and Accept=no';
      throw new Error(`cannot listen on descriptor ${fd}: ${messageOf(error)}. ${advice}`, {
        cause: error,
      });
    }
    report(`descriptor ${fd} (${name})`);
  }
}

export async function listenLocally(address: LocalAddress, listening: Listening): Promise<void> {
  if (address.kind === 'systemd') return listenOnPassed(address, listening);
  if (address.kind === 'unix') await clearPath(address.path);
  const server = createServer(listening);
  const at = address.kind === 'tcp' ? { ...address, host: address.host ?? LOOPBACK } : address;
  await once(server.listen({ ...at, backlog: BACKLOG }), 'listening');
  if (address.kind === 'tcp') {
    report((server.address() as net.AddressInfo).port);
    return;
  }
  // Closing removes whatever is at the path, and by then that may be a successor's socket.
  const ours = identity(address.path);
  process.on('exit', () => identity(address.path) === ours && server.close());
  report(address.path);
}
