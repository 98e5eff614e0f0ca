// Forwards Argo's datagrams to a UDP target, and its answers back. Each sender has a UDP socket of
// its own, by which the target's answers are told apart.
import dgram from 'node:dgram';
import { lookup } from 'node:dns/promises';
import { once } from 'node:events';
import { isIPv6 } from 'node:net';

import type { Address, Argo, DatagramSocket } from '..';
import { complainSparingly, messageOf } from './messages';
import { listeningSocket, type PeerOptions } from './peers';
import { hostsOf, type UdpAddress } from './proxy-address';
import { IDLE_MS, RING_SIZE, udpSockets } from './udp';

/** How many senders of one domain can get answers at once, unless --max-connections says otherwise. */
const SENDERS_PER_DOMAIN = 64;

interface Flow {
  readonly socket: dgram.Socket;
  readonly idle: NodeJS.Timeout;
  close(): void;
}

/** No handshake tells which loopback address the target listens on, so the kernel's table does. */
async function addressOf(target: UdpAddress): Promise<string> {
  const [first, second] = hostsOf(target);
  if (second === undefined) return (await lookup(first)).address;
  const isBound = (family: 4 | 6): boolean =>
    udpSockets(family).some(({ port }) => port === target.port);
  return !isBound(4) && isBound(6) ? second : first;
}

class Forwarder {
  /** By domain and port. The sender that has been silent for longest comes first. */
  private readonly flows = new Map<number, Map<number, Flow>>();

  constructor(
    private readonly listener: DatagramSocket,
    private readonly target: UdpAddress,
    private readonly limit: number,
  ) {
    // The next domain with that id must get none of its answers.
    listener.on('partnerGone', (domain) => {
      for (const flow of this.flows.get(domain as number)?.values() ?? []) flow.close();
    });
  }

  async run(): Promise<void> {
    for await (const { data, from } of this.listener) {
      await this.forward(data, from).catch(this.report);
    }
  }

  private readonly report = (error: unknown): void => {
    complainSparingly(`lost a datagram for UDP port ${this.target.port}: ${messageOf(error)}`);
  };

  private async forward(data: Buffer, from: Address): Promise<void> {
    const flows = this.flows.get(from.domain) ?? new Map<number, Flow>();
    const flow = flows.get(from.port) ?? (await this.open(from, flows));
    flows.delete(from.port);
    this.flows.set(from.domain, flows.set(from.port, flow));
    flow.idle.refresh();
    const error = await new Promise<Error | null>((resolve) => {
      flow.socket.send(data, resolve);
    });
    if (error) flow.socket.emit('error', error);
  }

  private async open(sender: Address, flows: Map<number, Flow>): Promise<Flow> {
    const [oldest] = flows.values();
    if (flows.size >= this.limit) oldest!.close();
    const address = await addressOf(this.target);
    const socket = dgram.createSocket(isIPv6(address) ? 'udp6' : 'udp4');
    socket.connect(this.target.port, address);
    await once(socket, 'connect').catch((error: unknown) => {
      socket.close();
      throw error;
    });
    const close = (): void => {
      if (flows.get(sender.port)?.socket !== socket) return;
      flows.delete(sender.port);
      if (flows.size === 0) this.flows.delete(sender.domain);
      clearTimeout(idle);
      socket.close();
    };
    const idle = setTimeout(close, IDLE_MS);
    socket.on('message', (answer) => {
      idle.refresh();
      this.listener.send(answer, sender).catch((error: unknown) => {
        complainSparingly(`lost an answer: ${messageOf(error)}`);
      });
    });
    socket.on('error', (error) => {
      this.report(error);
      close();
    });
    return { socket, idle, close };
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
}
