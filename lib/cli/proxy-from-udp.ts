// Forwards UDP datagrams to an Argo port, and its answers back. Each client has an Argo port of its
// own, by which the target's answers are told apart. A port takes a ring, so there are few.
import dgram, { type RemoteInfo } from 'node:dgram';
import { lookup } from 'node:dns/promises';
import { once } from 'node:events';
import { fstatSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';

import type { Address, Argo, DatagramSocket } from '..';
import { codeOf, complainSparingly, messageOf } from './messages';
import { type Destination, type Dialing, resolve } from './peers';
import { LOOPBACK, type UdpAddress } from './proxy-address';
import { report } from './proxy-listen';
import type { PassedSocket } from './systemd';
import { IDLE_MS, RING_SIZE, udpSockets } from './udp';
import { Waiting } from './waiting';

/** How many clients can get answers at once, unless --max-connections says otherwise. */
const CLIENTS = 16;
/** UDP cannot make a sender wait, so this much is held for a slow target. */
const QUEUE_LIMIT = 8 << 20;
const COST_OF_A_DATAGRAM = 512;
/** For how long a client's port is kept for an answer while other clients need one. */
const ANSWER_MS = 1000;
const LOOK_EVERY_MS = 2;

type Options = Dialing & { maxConnections?: number | undefined };

interface Datagram {
  data: Buffer;
  /** The same for all datagrams of one client. */
  key: string;
  answer: (data: Buffer) => void;
}

interface Flow {
  readonly socket: DatagramSocket;
  readonly to: Address;
  readonly idle: NodeJS.Timeout;
  answer: Datagram['answer'];
  /** When it last sent, unless that has been answered. */
  askedAt: number | undefined;
}

class Forwarder {
  /** The client that has been silent for longest comes first. */
  private readonly flows = new Map<string, Flow>();
  private queue: Datagram[] = [];
  private queued = 0;
  /** A target that never answers, as syslog, need not be waited for. */
  private targetAnswers: boolean | undefined;

  constructor(
    private readonly argo: Argo,
    private readonly target: Destination,
    private readonly options: Options,
  ) {}

  take(datagram: Datagram): void {
    if (this.queued >= QUEUE_LIMIT) {
      complainSparingly('lost a datagram: too many are waiting for the target');
      return;
    }
    const isIdle = this.queued === 0;
    this.queued += datagram.data.length + COST_OF_A_DATAGRAM;
    this.queue.push(datagram);
    if (isIdle) void this.drain();
  }

  private async drain(): Promise<void> {
    while (this.queued > 0) {
      const batch = this.queue;
      this.queue = [];
      // They wait together, so that a target that is down costs the time of --wait only once.
      let waiting: Waiting | undefined;
      for (const datagram of batch) {
        try {
          await (waiting ??= new Waiting(this.options.wait)).until(() => this.send(datagram));
          waiting = undefined;
        } catch (error) {
          complainSparingly(`lost a datagram: ${messageOf(error)}`);
        }
        if ((this.queued -= datagram.data.length + COST_OF_A_DATAGRAM) === 0) return;
      }
    }
  }

  private async send(datagram: Datagram): Promise<void> {
    // All clients share a source port, and the answers go to the last.
    const key = this.options.sourcePort ? '' : datagram.key;
    const known = this.flows.get(key);
    const flow = known ?? (await this.open(key));
    this.flows.delete(key);
    this.flows.set(key, Object.assign(flow, { answer: datagram.answer }));
    flow.idle.refresh();
    flow.askedAt = performance.now();
    try {
      await flow.socket.send(datagram.data, flow.to);
    } catch (error) {
      flow.askedAt = undefined;
      if (!['ESRCH', 'ENODEV', 'EBADF', 'ECANCELED'].includes(codeOf(error) ?? '')) throw error;
      // The domain has died, and its name may be another's by now.
      this.close(key, flow);
      if (!known) throw error;
      await this.send(datagram);
    }
  }

  private async open(key: string): Promise<Flow> {
    const { maxConnections = CLIENTS, ringSize = RING_SIZE, sourcePort: port } = this.options;
    const to = await resolve(this.argo, this.target);
    while (this.flows.size >= maxConnections && !this.closeOne()) await sleep(LOOK_EVERY_MS);
    const socket = this.argo.createSocket({ port, partner: to.domain, ringSize });
    const close = (): void => {
      this.close(key, flow);
    };
    const idle = setTimeout(close, IDLE_MS);
    const flow: Flow = { socket, to, idle, answer: () => undefined, askedAt: undefined };
    socket.on('error', complainSparingly).on('partnerGone', close).on('close', close);
    socket.on('message', (data, from) => {
      if (from.port !== to.port) return;
      this.targetAnswers = true;
      flow.askedAt = undefined;
      idle.refresh();
      flow.answer(data);
    });
    return flow;
  }

  /** False if every client may still get an answer. */
  private closeOne(): boolean {
    for (const [key, flow] of this.flows) {
      if (flow.askedAt !== undefined && this.targetAnswers !== false) {
        if (performance.now() - flow.askedAt < ANSWER_MS) continue;
        this.targetAnswers ??= false;
      }
      this.close(key, flow);
      return true;
    }
    return false;
  }

  private close(key: string, flow: Flow): void {
    if (this.flows.get(key) === flow) this.flows.delete(key);
    clearTimeout(flow.idle);
    void flow.socket.close();
  }
}

async function bind(family: number, options: dgram.BindOptions): Promise<dgram.Socket> {
  const socket = dgram.createSocket(family === 6 ? 'udp6' : 'udp4');
  // With a descriptor, the event comes during the call.
  const bound = once(socket, 'listening');
  socket.bind(options);
  await bound;
  // The kernel gives as much of it as it allows.
  socket.setRecvBufferSize(QUEUE_LIMIT);
  return socket.on('error', complainSparingly);
}

function bindPassed({ fd }: PassedSocket): Promise<dgram.Socket> {
  const isIn = (family: 4 | 6): boolean =>
    udpSockets(family).some(({ inode }) => inode === fstatSync(fd).ino);
  if (isIn(4) || isIn(6)) return bind(isIn(4) ? 4 : 6, { fd });
  throw new Error(`descriptor ${fd} is no UDP socket. The socket unit needs ListenDatagram=`);
}

/** Sockets that systemd has passed take the place of the address. */
export async function forwardFromUdp(
  argo: Argo,
  from: UdpAddress,
  target: Destination,
  options: Options & { passed: PassedSocket[] },
): Promise<void> {
  const forwarder = new Forwarder(argo, target, options);
  const serve = (socket: dgram.Socket, id: number): void => {
    socket.on('message', (data, { address, port }: RemoteInfo) => {
      const answer = (reply: Buffer): void => {
        // A client that sends from port 0 expects no answer.
        if (port === 0) return;
        socket.send(reply, port, address, (error) => {
          if (error) complainSparingly(`lost an answer: ${error.message}`);
        });
      };
      forwarder.take({ data, key: `${id} ${address} ${port}`, answer });
    });
    report(socket.address().port);
  };
  for (const passed of options.passed) serve(await bindPassed(passed), passed.fd);
  if (options.passed.length > 0) return;
  const { address, family } = await lookup(from.host ?? LOOPBACK);
  serve(await bind(family, { address, port: from.port }), 0);
}
