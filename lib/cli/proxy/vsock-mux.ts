// How Firecracker and Cloud Hypervisor open a guest's port to a client of a Unix socket:
// "CONNECT <port>\n", answered by "OK <host's port>\n" or by a bare close.
import type { Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';

import { unixSocket } from '../../bundle';
import { Backoff } from '../../support/backoff';
import { handleOf } from '../stdio/descriptors';

const LONGEST_REQUEST = 32;
const REQUEST_TIMEOUT_MS = 10_000;
/** A client that has not read its answer by then is not waiting for it. */
const LONGEST_HOLD_MS = 1000;

function portOf(line: string): number | undefined {
  const port = Number(/^\s*connect\s+(\d+)\s*$/i.exec(line)?.[1]);
  return port <= 0xffffffff ? port : undefined;
}

/**
 * Resolves to the port that a client asks for, and leaves what follows unread. Resolves to undefined
 * if it leaves without a word. Unless there is a port, the client is closed.
 */
export function readRequest(client: Socket): Promise<number | undefined> {
  return new Promise((resolve, reject) => {
    let received = Buffer.alloc(0);
    const stop = (): void => {
      clearTimeout(timer);
      client.off('readable', onReadable).off('end', onLeft).off('close', onLeft);
    };
    const refuse = (why: string): void => {
      stop();
      client.destroy();
      reject(new Error(`a client of vsock-mux ${why}`));
    };
    const onLeft = (): void => {
      stop();
      client.destroy();
      resolve(undefined);
    };
    const onReadable = (): void => {
      const chunk = client.read() as Buffer | null;
      if (!chunk) return;
      received = Buffer.concat([received, chunk]);
      const end = received.subarray(0, LONGEST_REQUEST).indexOf('\n');
      if (end < 0 && received.length < LONGEST_REQUEST) return;
      const port = end < 0 ? undefined : portOf(received.toString('latin1', 0, end));
      if (port === undefined) {
        refuse('did not begin with "CONNECT <port>"');
        return;
      }
      stop();
      client.unshift(received.subarray(end + 1));
      resolve(port);
    };
    const timer = setTimeout(refuse, REQUEST_TIMEOUT_MS, 'named no port in time');
    client.on('error', () => undefined);
    client.on('readable', onReadable).on('end', onLeft).on('close', onLeft);
  });
}

/** Resolves when the client has read the answer: firecracker-go-sdk drops what comes along with it. */
export async function accept(client: Socket, hostPort: number): Promise<void> {
  if (!client.writable) return;
  client.write(`OK ${hostPort}\n`);
  const naps = new Backoff({ first: 1, slowest: 50 });
  while (naps.waitedMs < LONGEST_HOLD_MS) {
    await sleep(naps.next());
    if (client.destroyed || unixSocket.peerHasRead(handleOf(client)!.fd)) return;
  }
}
