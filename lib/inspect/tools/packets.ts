// Dresses Argo's traffic as TCP and UDP between the addresses 1.0.0.N, which Wireshark can decode.
import type { Address } from '../../abi/address';
import { remember } from '../../support/recent';
import type { CaptureRecord } from '../records';
import { addressOf, nameBlock, packetBlock } from './pcapng';

const [FIN, SYN, RST, PSH, ACK] = [1, 2, 4, 8, 16];
const [TCP, UDP] = [6, 17];
const IP_HEADER_SIZE = 20;
/** A window scale of 14, without which Wireshark would find the made-up window full. */
const SYN_OPTIONS = Buffer.from([3, 3, 14, 1]);
/** Made-up ports. Few in this range mean anything to Wireshark. */
const [FIRST_PORT, PORTS] = [49_200, 16_000];
/** Beyond so many, the flow that has been quiet for longest is forgotten. */
const MOST_FLOWS = 100_000;

/** `source` is the same for all records of one handle. */
export type Captured = CaptureRecord & { pid: number; source: object };

/** One direction of a flow. */
interface End {
  readonly at: Address;
  /** The port that the packets show. */
  readonly port: number;
  /** The offset in the stream that is shown as its first byte, and that of the next byte. */
  readonly start: number;
  next: number;
  hasEnded: boolean;
}

interface Flow {
  readonly client: End;
  readonly server: End;
  /** Within one domain both ends record everything, and only the first that we hear from counts. */
  readonly witness: { source: object; isClient: boolean };
  isOver: boolean;
}

const text = ({ domain, port }: Address): string => `${domain}:${port}`;

function ipHeader(protocol: number, from: Address, to: Address, size: number): Buffer {
  const header = Buffer.from([0x45, 0, 0, 0, 0, 0, 0x40, 0, 64, protocol, 0, 0]);
  const whole = Buffer.concat([header, addressOf(from.domain), addressOf(to.domain)]);
  whole.writeUInt16BE(IP_HEADER_SIZE + size, 2);
  let sum = 0;
  for (let at = 0; at < IP_HEADER_SIZE; at += 2) sum += whole.readUInt16BE(at);
  whole.writeUInt16BE(0xffff - (sum % 0xffff), 10);
  return whole;
}

/** The SYN is number 0, and a FIN takes a number too. */
const sequenceOf = (end: End): number => (1 + end.next - end.start + Number(end.hasEnded)) >>> 0;

function segment(
  from: End,
  to: End,
  flags: number,
  data: Uint8Array = Buffer.alloc(0),
): Uint8Array[] {
  const extra = flags & SYN ? SYN_OPTIONS : Buffer.alloc(0);
  const header = Buffer.concat([Buffer.alloc(20), extra]);
  header.writeUInt16BE(from.port, 0);
  header.writeUInt16BE(to.port, 2);
  header.writeUInt32BE(flags & SYN ? 0 : sequenceOf(from), 4);
  header.writeUInt32BE(flags & ACK ? sequenceOf(to) : 0, 8);
  header.writeUInt16BE((header.length << 10) | flags, 12);
  header.writeUInt16BE(0xffff, 14);
  return [ipHeader(TCP, from.at, to.at, header.length + data.length), header, data];
}

/** A port of 16 bits for one of 32. */
const shortened = (port: number): number => (port > 0xffff ? FIRST_PORT + (port % PORTS) : port);

/** Turns records into packet blocks. */
export class Packets {
  /** The most recently used is the last. */
  private readonly flows = new Map<string, Flow>();
  /** For datagrams within one domain: whether the sender's records count, or the receiver's. */
  private readonly trustsSender = new Map<string, boolean>();
  private readonly clientPorts = new Map<number, Flow>();
  private lastPort = 0;
  private names = new Map<number, string>();

  /** Takes the names of the domains for the comments. Returns a block with those that are new, if any are. */
  learn(names: Map<number, string>): Buffer {
    const news = [...names].filter(([id, name]) => this.names.get(id) !== name);
    this.names = names;
    return news.length > 0 ? nameBlock(news) : Buffer.alloc(0);
  }

  of(record: Captured): Buffer[] {
    if (record.kind === 'datagram') return this.datagram(record);
    const { kind, local, remote, isClient, isOurs, time, data } = record;
    const key = `${text(isClient ? local : remote)} ${text(isClient ? remote : local)} ${record.serial}`;
    const blocks: Buffer[] = [];
    let flow = this.flows.get(key);
    const isWitness = flow?.witness.source === record.source && flow.witness.isClient === isClient;
    const startsAnew = kind === 'open' || kind === 'refused';
    const isEcho = !!flow && !isWitness && local.domain === remote.domain;
    if (isEcho && !(startsAnew && flow?.witness.isClient === isClient)) return [];
    if (!flow || startsAnew) {
      if (kind === 'closed') return [];
      flow = this.newFlow(record);
      blocks.push(...this.handshake(flow, record));
    }
    remember(this.flows, key, flow, MOST_FLOWS);
    if (flow.isOver) return blocks;

    const [ours, theirs] = isClient ? [flow.client, flow.server] : [flow.server, flow.client];
    const [from, to] = isOurs ? [ours, theirs] : [theirs, ours];
    // After a drop these jump, which Wireshark shows as a segment that was not captured.
    from.next = Math.max(from.next, isOurs ? record.sent : record.received);
    if (kind === 'data') {
      blocks.push(packetBlock(time, segment(from, to, PSH | ACK, data)));
      from.next += data.length;
    } else if (kind === 'end' && !from.hasEnded) {
      blocks.push(packetBlock(time, segment(from, to, FIN | ACK)));
      from.hasEnded = true;
    } else if ((kind === 'reset' || kind === 'refused') && !(from.hasEnded && to.hasEnded)) {
      blocks.push(packetBlock(time, segment(from, to, RST | ACK), Buffer.from(data).toString()));
    }
    flow.isOver = kind === 'closed' || kind === 'reset' || kind === 'refused';
    return blocks;
  }

  private newFlow({ local, remote, sent, received, isClient, source }: Captured): Flow {
    const end = (isOurs: boolean, port: (at: Address) => number): End => {
      const [at, start] = isOurs ? [local, sent] : [remote, received];
      return { at, port: port(at), start, next: start, hasEnded: false };
    };
    const client = end(isClient, () => this.freePort());
    const server = end(!isClient, (at) => shortened(at.port));
    const flow = { client, server, witness: { source, isClient }, isOver: false };
    this.clientPorts.set(client.port, flow);
    return flow;
  }

  /** Connections share a client's real port, so each gets one of its own. */
  private freePort(): number {
    for (let tries = 0; tries < PORTS; tries++) {
      this.lastPort = (this.lastPort + 1) % PORTS;
      if (this.clientPorts.get(FIRST_PORT + this.lastPort)?.isOver !== false) break;
    }
    return FIRST_PORT + this.lastPort;
  }

  /** Also for a stream that was open before the capture, so that Wireshark knows which end is the server. */
  private handshake({ client, server }: Flow, { kind, time, pid }: Captured): Buffer[] {
    const late = kind === 'open' || kind === 'refused' ? '' : ', open before the capture saw it';
    const comment = this.describe('stream', client.at, server.at, pid) + late;
    const syn = packetBlock(time, segment(client, server, SYN), comment);
    if (kind === 'refused') return [syn];
    const answers = [segment(server, client, SYN | ACK), segment(client, server, ACK)];
    return [syn, ...answers.map((each) => packetBlock(time, each))];
  }

  private datagram({ local, remote, isOurs, time, data, sent, pid }: Captured): Buffer[] {
    const [from, to] = isOurs ? [local, remote] : [remote, local];
    if (from.domain === to.domain) {
      const key = `${from.port} ${to.port}`;
      remember(this.trustsSender, key, this.trustsSender.get(key) ?? isOurs, MOST_FLOWS);
      if (this.trustsSender.get(key) !== isOurs) return [];
    }
    const header = Buffer.alloc(8);
    header.writeUInt16BE(shortened(from.port), 0);
    header.writeUInt16BE(shortened(to.port), 2);
    header.writeUInt16BE(header.length + data.length, 4);
    const cut = sent > data.length ? `, cut from ${sent} bytes` : '';
    const parts = [ipHeader(UDP, from, to, header.length + data.length), header, data];
    return [packetBlock(time, parts, this.describe('datagram', from, to, pid) + cut)];
  }

  private describe(what: string, from: Address, to: Address, pid: number): string {
    const named = (at: Address): string =>
      text(at) + (this.names.has(at.domain) ? ` (${this.names.get(at.domain)!})` : '');
    return `Argo ${what} from ${named(from)} to ${named(to)}, in process ${pid}`;
  }
}
