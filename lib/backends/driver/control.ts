// The driver's side of the control messages that rings/protocol/control.ts describes.
import type { Address } from '../../abi/address';
import { ERRNO } from '../../abi/errno';
import { scheduler } from '../../loop/scheduler';
import { DATAGRAM_DEVICE } from '../rings/hypervisor/xen/detect';
import {
  type ControlMessage,
  controlPortOf,
  END,
  GROUP_SIZE,
  HELLO,
  groupPort,
  isInGroup,
  message,
  RESET,
  TAKEN,
} from '../rings/protocol/control';
import { decodeAddress, Descriptor, encodeAddress, READABLE } from './descriptor';

/** Three messages for each stream that two domains can have, so that a sender always finds room. */
const [RING_SIZE, MOST_MESSAGES] = [36_800, 768];

const [incoming, sender] = [Buffer.alloc(message.size + 1), Buffer.alloc(8)];

const random = (limit: number): number => 1 + Math.floor(Math.random() * (limit - 1));

/** What one stream has said and heard beside its data. */
export class Control {
  /** The peer is known to be ours, so an RST without its END is a cut. */
  isPaired = false;
  /** How much the peer has sent in all, once it has said so. */
  peerTotal: number | undefined;
  peerHasReset = false;
  /** How much the peer had read when it had finished reading. */
  taken = 0;
  onNews: (() => void) | undefined;
  private id = 0;
  private peerControlPort = 0;
  private hasToldEnd = false;

  constructor(
    private readonly port: ControlPort,
    readonly localPort: number,
    readonly remote: Address,
    private readonly isClient: boolean,
  ) {
    port.streams.add(this);
  }

  /** Such a server takes our messages in its listener's ring, and sends no RST if it is killed. */
  get isPeerOnRings(): boolean {
    return this.peerControlPort === this.remote.port;
  }

  /** For the server. A client in a group is ours even if it has died already. */
  greet(peerControlPort: number): void {
    this.id = random(2 ** 32);
    this.peerControlPort = peerControlPort;
    const result = this.tell(HELLO, 0);
    this.isPaired = result > 0 || (isInGroup(this.remote.port) && result === -ERRNO.ECONNREFUSED);
  }

  /** Returns its size or -errno. Only the first END or RESET is sent. */
  tell(kind: number, count: number): number {
    const isEnd = kind === END || kind === RESET;
    if (isEnd && this.hasToldEnd) return 0;
    const { id, localPort: fromPort, remote } = this;
    const bytes = message.encode({ kind, id, fromPort, toPort: remote.port, count: BigInt(count) });
    const result = this.port.send(bytes, this.peerControlPort);
    if (isEnd) this.hasToldEnd = result !== -ERRNO.EAGAIN;
    return result;
  }

  /** Takes in all that has arrived. The peer sends its last message before its RST. */
  update(): void {
    this.port.receiveAll();
  }

  hear({ kind, id, count }: ControlMessage, fromPort: number): void {
    if (kind === HELLO && this.isClient) {
      // An earlier HELLO was for an earlier stream from the same port.
      this.isPaired = true;
      this.id = id;
      this.peerControlPort = fromPort;
      this.peerTotal = undefined;
      this.taken = 0;
      this.hasToldEnd = false;
    } else if (!this.isPaired || id !== this.id) {
      return;
    } else if (kind === TAKEN) {
      this.taken = Number(count);
    } else if (kind === END || kind === RESET) {
      this.peerTotal = Number(count);
      this.peerHasReset = kind === RESET;
    }
    scheduler.soon(() => this.onNews?.());
  }

  close(): void {
    this.onNews = undefined;
    this.port.streams.delete(this);
    if (this.port.streams.size === 0) this.port.close();
  }
}

/** A datagram ring for one peer domain. It lasts as long as the streams that use it. */
class ControlPort {
  readonly streams = new Set<Control>();
  private lastOffset = 0;

  constructor(
    private readonly descriptor: Descriptor,
    private readonly domain: number,
    private readonly onClosed?: () => void,
  ) {
    descriptor.onReady(READABLE, this.receiveAll);
  }

  /** The group's ports are taken in turn. A domain has fewer rings than that, so one is free. */
  nextClientPort(): number {
    for (;;) {
      this.lastOffset = (this.lastOffset % (GROUP_SIZE - 1)) + 1;
      const port = this.descriptor.port + this.lastOffset;
      if (![...this.streams].some(({ localPort }) => localPort === port)) return port;
    }
  }

  send(bytes: Uint8Array, port: number): number {
    return this.descriptor.send(bytes, encodeAddress({ domain: this.domain, port }));
  }

  readonly receiveAll = (): void => {
    for (let i = 0; i < MOST_MESSAGES; i++) {
      const size = this.descriptor.receive(incoming, sender);
      if (size < 0) return;
      if (size !== message.size) continue;
      const news = message.decode(incoming);
      for (const stream of this.streams) {
        if (stream.localPort === news.toPort && stream.remote.port === news.fromPort)
          stream.hear(news, decodeAddress(sender).port);
      }
    }
  };

  close(): void {
    this.descriptor.close();
    this.onClosed?.();
  }
}

/** A backend's control ports. A stream that cannot have one treats its peer as a C program. */
export class ControlPorts {
  private readonly groups = new Map<number, ControlPort>();
  private readonly reachable = new Map<number, boolean>();

  /** Before the connect, which must be from the result's `localPort`. */
  forClient(to: Address, localPort: number): Control | undefined {
    const port = localPort === 0 ? this.groupFor(to.domain) : this.openFor(localPort, to.domain);
    if (!port) return undefined;
    const control = new Control(port, localPort || port.nextClientPort(), to, true);
    if (this.mayReach(to.domain, port)) return control;
    control.close();
    return undefined;
  }

  /** Straight after the accept, so that the client has the HELLO before any data. */
  forServer(client: Address, localPort: number): Control | undefined {
    const peerControlPort = controlPortOf(client.port);
    const port = peerControlPort === undefined ? undefined : this.groupFor(client.domain);
    if (!port) return undefined;
    const control = new Control(port, localPort, client, false);
    control.greet(peerControlPort!);
    if (control.isPaired) return control;
    control.close();
    return undefined;
  }

  /** A firewall may allow only the service's own port. It denies before Xen looks for a ring. */
  private mayReach(domain: number, port: ControlPort): boolean {
    if (!this.reachable.has(domain))
      this.reachable.set(domain, port.send(Uint8Array.of(0), groupPort(0)) !== -ERRNO.EPERM);
    return this.reachable.get(domain)!;
  }

  private openFor(clientPort: number, partner: number): ControlPort | undefined {
    const port = controlPortOf(clientPort);
    if (port === undefined || isInGroup(port)) return undefined;
    const bound = Descriptor.bind(DATAGRAM_DEVICE, { port, partner, size: RING_SIZE });
    return typeof bound === 'number' ? undefined : new ControlPort(bound, partner);
  }

  private groupFor(partner: number): ControlPort | undefined {
    while (!this.groups.has(partner)) {
      const port = groupPort(random(2 ** 16));
      const bound = Descriptor.bind(DATAGRAM_DEVICE, { port, partner, size: RING_SIZE });
      if (bound === -ERRNO.EADDRINUSE) continue;
      if (typeof bound === 'number') return undefined;
      this.groups.set(partner, new ControlPort(bound, partner, () => this.groups.delete(partner)));
    }
    return this.groups.get(partner);
  }
}
