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

/**
 * Resolves to the port that a client asks for, and leaves what follows unread. Resolves to undefined
 * if it leaves without a word. If there is an `only`, it must ask for that port.
 */
export async function readRequest(client: Socket, only?: number): Promise<number | undefined> {
  const refusal = (why: string): Error => new Error(`a client of vsock-mux ${why}`);
  const giveUp = (): unknown => client.destroy(refusal('named no port in time'));
  const timer = setTimeout(giveUp, REQUEST_TIMEOUT_MS);
  let received = Buffer.alloc(0);
  try {
    for await (const chunk of client.iterator({ destroyOnReturn: false })) {
      received = Buffer.concat([received, chunk as Buffer]);
      const start = received.toString('latin1', 0, LONGEST_REQUEST);
      if (!start.includes('\n') && start.length < LONGEST_REQUEST) continue;
      const line = start.slice(0, start.indexOf('\n') + 1);
      const port = Number(/^\s*connect\s+(\d+)\s*$/i.exec(line)?.[1]);
      if (!(port <= 0xffffffff)) throw refusal('did not begin with "CONNECT <port>"');
      if (port !== (only ?? port)) throw refusal(`asked for port ${port}, which is not forwarded`);
      client.unshift(received.subarray(line.length));
      return port;
    }
    return undefined;
  } finally {
    clearTimeout(timer);
  }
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
