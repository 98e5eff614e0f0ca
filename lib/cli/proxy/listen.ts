// The proxy's listeners on TCP, on Unix sockets, and on what systemd passes.
import { once } from 'node:events';
import net from 'node:net';

import { unixSocket } from '../../bundle';
import { unlessFailing } from '../../support/failures';
import { UsageError } from '../arguments';
import { complainSparingly, messageOf, printable, say } from '../messages';
import type { PassedSocket } from '../systemd';
import { LOOPBACK, type ProxyAddress } from './address';

export const SOCKET_OPTIONS = { allowHalfOpen: true, noDelay: true };
/** The kernel gives as much of it as it allows. Node's own 511 would turn a burst of clients away. */
const BACKLOG = 65535;

/** The client is closed when this settles. */
type Handle = (client: net.Socket) => Promise<void>;

async function listen(at: object, places: number, handle: Handle): Promise<net.Server> {
  const server = net.createServer(SOCKET_OPTIONS, (client) => {
    const served = handle(client.on('error', () => undefined));
    void served.catch(complainSparingly).then(() => client.destroy());
  });
  server.maxConnections = places;
  await once(server.listen(at, BACKLOG), 'listening');
  return server.on('error', complainSparingly).on('drop', () => {
    complainSparingly(
      `refused a client: --max-connections and the limit on open files allow ${places} at once`,
    );
  });
}

export function report(where: string | number): void {
  say(`listening on ${printable(String(where))}, pid=${process.pid}`);
}

function choosePassed(passed: PassedSocket[], name: string | undefined): PassedSocket[] {
  if (passed.length === 0) throw new UsageError('systemd has passed no socket to this process');
  const chosen = passed.filter((socket) => socket.name === (name ?? socket.name));
  if (chosen.length > 0) return chosen;
  const names = passed.map((socket) => socket.name).join(', ');
  throw new UsageError(`systemd has passed no socket named ${name!}, only: ${names}`);
}

/** As with other daemons, what systemd passes takes the place of the address. */
export async function listenLocally(
  address: ProxyAddress,
  { passed, places }: { passed: PassedSocket[]; places: number },
  handle: Handle,
): Promise<void> {
  if (address.kind === 'tcp' && passed.length === 0) {
    const server = await listen({ ...address, host: address.host ?? LOOPBACK }, places, handle);
    report((server.address() as net.AddressInfo).port);
  } else if (address.kind === 'unix' && passed.length === 0) {
    const { fd, unlink } = unixSocket.listenOnPath(address.path);
    process.on('exit', () => {
      unlessFailing(unlink);
    });
    await listen({ fd }, places, handle);
    report(address.path);
  } else {
    const chosen = choosePassed(passed, address.kind === 'systemd' ? address.name : undefined);
    for (const { fd, name } of chosen) {
      await listen({ fd }, Math.ceil(places / chosen.length), handle).catch((error: unknown) => {
        const advice = 'The socket unit needs ListenStream= and Accept=no';
        throw new Error(`cannot listen on descriptor ${fd}: ${messageOf(error)}. ${advice}`);
      });
      report(`descriptor ${fd} (${name})`);
    }
  }
}
