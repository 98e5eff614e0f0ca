// Forwards Argo's datagrams to a UDP target, and its answers back. Each sender has a UDP socket of
// its own, by which the target's answers are told apart.
import dgram from 'node:dgram';
import { lookup } from 'node:dns/promises';
import { once } from 'node:events';
import { isIPv6 } from 'node:net';

import type { Address, Argo } from '../..';
import { listeningSocket, type PeerOptions } from '../peers';
import { endAtSignal, noteProgress } from '../stop';
import { type AddressOf, hostsOf } from './address';
import { FlowTable, reportLoss, RING_SIZE, udpSockets } from './udp';

/** How many senders of one domain can get answers at once, unless --max-connections says otherwise. */
const SENDERS_PER_DOMAIN = 64;

/** The senders of one domain, by port. */
type Flows = FlowTable<number, dgram.Socket>;

/** No handshake tells which loopback address the target listens on, so the kernel's table does. */
async function addressOf(target: AddressOf<'udp'>): Promise<string> {
  const [first, second] = hostsOf(target.host) as [string, string?];
  if (second === undefined) return (await lookup(first)).address;
  const isBound = (family: 4 | 6): boolean =>
    udpSockets(family).some(({ port }) => port === target.port);
  return !isBound(4) && isBound(6) ? second : first;
}

/** Goes on until a signal ends it. It is the proxy's only route, and says itself when it is ready. */
export async function forwardToUdp(
  argo: Argo,
  { ringSize = RING_SIZE, ...options }: PeerOptions,
  target: AddressOf<'udp'>,
  limit = SENDERS_PER_DOMAIN,
): Promise<void> {
  const listener = await listeningSocket(argo, { ...options, ringSize });
  const senders = new Map<number, Flows>();

  const report = reportLoss(`a datagram for UDP port ${target.port}`);

  async function open(from: Address, flows: Flows): Promise<dgram.Socket> {
    if (flows.size >= limit) flows.closeOldest();
    const address = await addressOf(target);
    const socket = dgram.createSocket(isIPv6(address) ? 'udp6' : 'udp4');
    socket.connect(target.port, address);
    await once(socket, 'connect').catch((error: unknown) => {
      socket.close();
      throw error;
    });
    socket.on('message', (answer) => {
      flows.use(from.port);
      listener.send(answer, from).catch(reportLoss('an answer'));
    });
    socket.on('error', report).on('error', flows.close.bind(flows, from.port, socket));
    return flows.add(from.port, socket);
  }

  async function forward(data: Buffer, from: Address): Promise<void> {
    const flows: Flows = senders.get(from.domain) ?? new FlowTable((socket) => socket.close());
    senders.set(from.domain, flows);
    const socket = flows.use(from.port) ?? (await open(from, flows));
    const error = await new Promise<Error | null>((resolve) => {
      socket.send(data, resolve);
    });
    if (error) socket.emit('error', error);
  }

  // The next domain with that id must get none of its answers.
  listener.on('partnerGone', (domain) => {
    while (senders.get(domain as number)?.closeOldest());
  });
  endAtSignal(() => listener.end());
  for await (const { data, from } of listener) {
    await forward(data, from).catch(report);
    noteProgress();
  }
}
