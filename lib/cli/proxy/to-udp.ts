// Forwards Argo's datagrams to a UDP target, and its answers back. Each sender has a UDP socket of
// its own, by which the target's answers are told apart.
import dgram from 'node:dgram';
import { lookup } from 'node:dns/promises';
import { once } from 'node:events';
import { isIPv6 } from 'node:net';

import type { Address, Argo, DatagramSocket } from '../..';
import { complainSparingly, messageOf } from '../messages';
import { listeningSocket, type PeerOptions } from '../peers';
import { endAtSignal, noteProgress } from '../stop';
import { hostsOf, type UdpAddress } from './address';
import { FlowTable, RING_SIZE, udpSockets } from './udp';

/** How many senders of one domain can get answers at once, unless --max-connections says otherwise. */
const SENDERS_PER_DOMAIN = 64;

/** No handshake tells which loopback address the target listens on, so the kernel's table does. */
async function addressOf(target: UdpAddress): Promise<string> {
  const [first, second] = hostsOf(target);
  if (second === undefined) return (await lookup(first)).address;
  const isBound = (family: 4 | 6): boolean =>
    udpSockets(family).some(({ port }) => port === target.port);
  return !isBound(4) && isBound(6) ? second : first;
}

class Forwarder {
  /** By domain and port. */
  private readonly flows = new Map<number, FlowTable<number, dgram.Socket>>();

  constructor(
    private readonly listener: DatagramSocket,
    private readonly target: UdpAddress,
    private readonly limit: number,
  ) {
    // The next domain with that id must get none of its answers.
    listener.on('partnerGone', (domain) => {
      while (this.flows.get(domain as number)?.closeOldest());
    });
  }

  async run(): Promise<void> {
    for await (const { data, from } of this.listener) {
      await this.forward(data, from).catch(this.report);
      noteProgress();
    }
  }

  private readonly report = (error: unknown): void => {
    complainSparingly(`lost a datagram for UDP port ${this.target.port}: ${messageOf(error)}`);
  };

  private async forward(data: Buffer, from: Address): Promise<void> {
    let flows = this.flows.get(from.domain);
    if (!flows) this.flows.set(from.domain, (flows = new FlowTable((socket) => socket.close())));
    const socket = flows.use(from.port) ?? (await this.open(from, flows));
    const error = await new Promise<Error | null>((resolve) => {
      socket.send(data, resolve);
    });
    if (error) socket.emit('error', error);
  }

  private async open(
    sender: Address,
    flows: FlowTable<number, dgram.Socket>,
  ): Promise<dgram.Socket> {
    if (flows.size >= this.limit) flows.closeOldest();
    const address = await addressOf(this.target);
    const socket = dgram.createSocket(isIPv6(address) ? 'udp6' : 'udp4');
    socket.connect(this.target.port, address);
    await once(socket, 'connect').catch((error: unknown) => {
      socket.close();
      throw error;
    });
    socket.on('message', (answer) => {
      flows.use(sender.port);
      this.listener.send(answer, sender).catch((error: unknown) => {
        complainSparingly(`lost an answer: ${messageOf(error)}`);
      });
    });
    socket.on('error', (error) => {
      this.report(error);
      flows.close(sender.port, socket);
    });
    return flows.add(sender.port, socket);
  }
}

export async function forwardToUdp(
  argo: Argo,
  options: PeerOptions & { maxConnections?: number | undefined },
  target: UdpAddress,
): Promise<void> {
  const listener = await listeningSocket(argo, {
    ...options,
    ringSize: options.ringSize ?? RING_SIZE,
  });
  void new Forwarder(listener, target, options.maxConnections ?? SENDERS_PER_DOMAIN).run();
  endAtSignal(() => listener.end());
}
