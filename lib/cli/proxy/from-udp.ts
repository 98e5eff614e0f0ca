// Forwards UDP datagrams to an Argo port, and its answers back. Each client has an Argo port of its
// own, by which the target's answers are told apart. A port takes a ring, so there are few.
import dgram, { type RemoteInfo } from 'node:dgram';
import { lookup } from 'node:dns/promises';
import { once } from 'node:events';
import { fstatSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';

import type { Address, Argo, DatagramSocket } from '../..';
import { codeOf, complainSparingly, messageOf } from '../messages';
import { type Destination, type Dialing, resolve } from '../peers';
import { endAtSignal, isStopping, noteProgress } from '../stop';
import type { PassedSocket } from '../systemd';
import { Waiting } from '../waiting';
import { LOOPBACK, type UdpAddress } from './address';
import { report } from './listen';
import { FlowTable, RING_SIZE, udpSockets } from './udp';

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
  answer: (data: Buffer) => Promise<void>;
}

interface Flow {
  readonly socket: DatagramSocket;
  readonly to: Address;
  answer: Datagram['answer'];
  /** When it last sent, unless that has been answered. */
  askedAt: number | undefined;
}

class Forwarder {
  /** The sockets that are still giving out their last answers. */
  private readonly ending = new Set<Promise<unknown>>();
  private readonly flows = new FlowTable<string, Flow>(({ socket }) => {
    const ended: Promise<unknown> = socket
      .end()
      .catch(complainSparingly)
      .then(() => this.ending.delete(ended));
    this.ending.add(ended);
  });
  private drained: Promise<void> | undefined;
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
    if (this.queued >= QUEUE_LIMIT || isStopping()) {
      const why = isStopping() ? 'the proxy is stopping' : 'too many are waiting for the target';
      complainSparingly(`lost a datagram: ${why}`);
      return;
    }
    const isIdle = this.queued === 0;
    this.queued += datagram.data.length + COST_OF_A_DATAGRAM;
    this.queue.push(datagram);
    if (isIdle) this.drained = this.drain();
  }

  /** Sends what waits, and passes on the answers that have come. */
  async end(): Promise<void> {
    await this.drained;
    while (this.flows.closeOldest());
    await Promise.all(this.ending);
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
          noteProgress();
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
    const known = this.flows.use(key);
    const flow = known ?? (await this.open(key, datagram));
    flow.answer = datagram.answer;
    flow.askedAt = performance.now();
    try {
      await flow.socket.send(datagram.data, flow.to);
    } catch (error) {
      flow.askedAt = undefined;
      if (!['ESRCH', 'ENODEV', 'EBADF', 'ECANCELED'].includes(codeOf(error) ?? '')) throw error;
      // The domain has died, and its name may be another's by now.
      this.flows.close(key, flow);
      if (!known) throw error;
      await this.send(datagram);
    }
  }

  private async open(key: string, { answer }: Datagram): Promise<Flow> {
    const { maxConnections = CLIENTS, ringSize = RING_SIZE, sourcePort: port } = this.options;
    const to = await resolve(this.argo, this.target);
    while (this.flows.size >= maxConnections && !this.flows.closeOldest(this.expectsNoAnswer))
      await sleep(LOOK_EVERY_MS);
    const socket = this.argo.createSocket({ port, partner: to.domain, ringSize });
    const flow: Flow = { socket, to, answer, askedAt: undefined };
    const close = this.flows.close.bind(this.flows, key, flow);
    socket.on('partnerGone', close).on('close', close);
    this.passAnswers(key, flow).catch(complainSparingly);
    return this.flows.add(key, flow);
  }

  private async passAnswers(key: string, flow: Flow): Promise<void> {
    for await (const { data, from } of flow.socket) {
      if (from.port !== flow.to.port) continue;
      this.targetAnswers = true;
      flow.askedAt = undefined;
      this.flows.use(key);
      await flow.answer(data);
    }
  }

  private readonly expectsNoAnswer = ({ askedAt }: Flow): boolean => {
    if (askedAt === undefined || this.targetAnswers === false) return true;
    if (performance.now() - askedAt < ANSWER_MS) return false;
    this.targetAnswers ??= false;
    return true;
  };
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
  endAtSignal(() => forwarder.end());
  const serve = (socket: dgram.Socket, id: number): void => {
    socket.on('message', (data, { address, port }: RemoteInfo) => {
      const answer = async (reply: Buffer): Promise<void> => {
        // A client that sends from port 0 expects no answer.
        if (port === 0) return;
        const error = await new Promise<Error | null>((resolve) => {
          socket.send(reply, port, address, resolve);
        });
        if (error) complainSparingly(`lost an answer: ${error.message}`);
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
