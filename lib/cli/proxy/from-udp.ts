// Forwards UDP datagrams to an Argo port, and its answers back. Each client has an Argo port of its
// own, by which the target's answers are told apart. A port takes a ring, so there are few.
import dgram from 'node:dgram';
import { lookup } from 'node:dns/promises';
import { once } from 'node:events';
import { fstatSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';

import type { Address, Argo, DatagramSocket } from '../..';
import { codeOf, complainSparingly } from '../messages';
import { type Destination, type Dialing, resolve } from '../peers';
import { endAtSignal, isStopping, noteProgress } from '../stop';
import type { PassedSocket } from '../systemd';
import { allowing, retry } from '../waiting';
import { type AddressOf, LOOPBACK } from './address';
import { report } from './listen';
import { FlowTable, reportLoss, RING_SIZE, udpSockets } from './udp';

/** How many clients can get answers at once, unless --max-connections says otherwise. */
const CLIENTS = 16;
/** UDP cannot make a sender wait, so this much is held for a slow target. */
const QUEUE_LIMIT = 8 << 20;
const COST_OF_A_DATAGRAM = 512;
/** For how long a client's port is kept for an answer while other clients need one. */
const ANSWER_MS = 1000;
const LOOK_EVERY_MS = 2;

const lost = reportLoss('a datagram');

type Options = Dialing & { maxConnections?: number; passed: PassedSocket[] };
type Answer = (data: Buffer) => Promise<void>;

interface Flow {
  readonly socket: DatagramSocket;
  readonly to: Address;
  answer?: Answer;
  /** When it last sent, unless that has been answered. */
  askedAt?: number | undefined;
}

/** Returns the function that takes a datagram. All datagrams of one client have the same `key`. */
function forwarder(argo: Argo, target: Destination, options: Options) {
  const { maxConnections = CLIENTS, ringSize = RING_SIZE, sourcePort: port, wait } = options;
  let queued = 0;
  /** These settle when all that waits has been sent, and when closed ports have given their answers. */
  let [sent, ended] = [Promise.resolve(), Promise.resolve()];
  /** A target that never answers, as syslog, need not be waited for. */
  let targetAnswers: boolean | undefined;
  const flows = new FlowTable<string, Flow>(({ socket }) => {
    const ending = socket.end().catch(complainSparingly);
    ended = ended.then(() => ending);
  });

  function expectsNoAnswer({ askedAt }: Flow): boolean {
    if (askedAt === undefined || targetAnswers === false) return true;
    if (performance.now() - askedAt < ANSWER_MS) return false;
    targetAnswers ??= false;
    return true;
  }

  async function passAnswers(key: string, flow: Flow): Promise<void> {
    for await (const { data, from } of flow.socket) {
      if (from.port !== flow.to.port) continue;
      targetAnswers = true;
      flow.askedAt = undefined;
      flows.use(key);
      await flow.answer?.(data);
    }
  }

  async function open(key: string): Promise<Flow> {
    const to = await resolve(argo, target);
    while (flows.size >= maxConnections && !flows.closeOldest(expectsNoAnswer))
      await sleep(LOOK_EVERY_MS);
    const flow = { socket: argo.createSocket({ port, partner: to.domain, ringSize }), to };
    const close = flows.close.bind(flows, key, flow);
    flow.socket.on('partnerGone', close).on('close', close);
    passAnswers(key, flow).catch(complainSparingly);
    return flows.add(key, flow);
  }

  async function send(key: string, data: Buffer, answer: Answer): Promise<void> {
    const known = flows.use(key);
    const flow = known ?? (await open(key));
    flow.answer = answer;
    flow.askedAt = performance.now();
    try {
      await flow.socket.send(data, flow.to);
    } catch (error) {
      flow.askedAt = undefined;
      if (!['ESRCH', 'ENODEV', 'EBADF', 'ECANCELED'].includes(codeOf(error) ?? '')) throw error;
      // The domain has died, and its name may be another's by now.
      flows.close(key, flow);
      if (!known) throw error;
      await send(key, data, answer);
    }
  }

  endAtSignal(async () => {
    await sent;
    while (flows.closeOldest());
    await ended;
  });
  return (key: string, data: Buffer, answer: Answer): void => {
    if (queued >= QUEUE_LIMIT || isStopping()) {
      lost(isStopping() ? 'the proxy is stopping' : 'too many are waiting for the target');
      return;
    }
    const [cost, timeLeft] = [data.length + COST_OF_A_DATAGRAM, allowing(wait)];
    queued += cost;
    sent = sent.then(async () => {
      // If all clients share a source port, the answers go to the last.
      await retry(timeLeft, () => send(port ? '' : key, data, answer)).then(noteProgress, lost);
      queued -= cost;
    });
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
  from: AddressOf<'udp'>,
  target: Destination,
  options: Options,
): Promise<void> {
  const take = forwarder(argo, target, options);
  const serve = (socket: dgram.Socket, id: number): void => {
    socket.on('message', (data, { address, port }) => {
      take(`${id} ${address} ${port}`, data, async (answer) => {
        // A client that sends from port 0 expects no answer.
        if (port === 0) return;
        const error = await new Promise<Error | null>((resolve) => {
          socket.send(answer, port, address, resolve);
        });
        if (error) reportLoss('an answer')(error);
      });
    });
    report(socket.address().port);
  };
  for (const passed of options.passed) serve(await bindPassed(passed), passed.fd);
  if (options.passed.length > 0) return;
  const { address, family } = await lookup(from.host ?? LOOPBACK);
  serve(await bind(family, { address, port: from.port }), 0);
}
