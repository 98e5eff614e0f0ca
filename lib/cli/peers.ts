// How the commands get a handle, and reach their peers.
import { once } from 'node:events';
import { totalmem } from 'node:os';

import type { Command } from 'commander';

import {
  type Address,
  type Argo,
  type ArgoServer,
  type ArgoStream,
  type DatagramSocket,
  open,
  type PartnerSpec,
  type Payload,
} from '..';
import {
  backendOptions,
  domainsOption,
  ringSizeOption,
  sourcePortOption,
  uint32,
  UsageError,
  waitOption,
} from './arguments';
import { codeOf, complain, complainSparingly } from './messages';
import { type Serve, Shares } from './shares';
import { announceReady } from './systemd';
import { Waiting } from './waiting';

/** No ring has room for this, so asking for it cancels no other sender's wake-up. */
export const JUST_LOOKING = 0xffffffff;

/** One domain's unread data may take this share of the memory that we can have. */
const UNREAD_SHARE = 1 / 4;
/** We ping only to hear from a peer that has closed. One that is stopped may take its time. */
const STREAM_OPTIONS = { allowHalfOpen: true, keepAliveTimeout: Infinity };

export interface Dialing {
  sourcePort?: number | undefined;
  wait?: boolean | number | undefined;
  ringSize?: number | undefined;
}

export interface PeerOptions extends Dialing {
  domain?: PartnerSpec[] | undefined;
  port: number;
  listen?: boolean | undefined;
}

export interface Destination {
  domain: number | { name: string };
  port: number;
}

export function addPeerOptions(command: Command): Command {
  return command
    .addOption(
      domainsOption('the id or name to reach. With -l: who may call, "each" or "any" (repeatable)'),
    )
    .option('-p, --port <port>', 'the Argo port', uint32, 5555)
    .option('-l, --listen', 'wait for a peer instead of calling one')
    .addOption(waitOption('wait for a peer that is not up yet').conflicts('listen'))
    .addOption(sourcePortOption().conflicts('listen'))
    .addOption(ringSizeOption());
}

/** Who may call a listener. There is no default, so that nobody is let in by mistake. */
export function partnersOf({ domain }: Pick<PeerOptions, 'domain'>): PartnerSpec[] {
  if (domain) return domain;
  throw new UsageError(
    'say who may call: -d DOMAIN, -d each for every domain, or -d any for all through one ring',
  );
}

export async function openArgo(command: Command): Promise<Argo> {
  const options = command.opts<PeerOptions & { receive?: boolean }>();
  // Wrong usage is reported even where Argo does not work.
  if (options.listen ?? options.receive) partnersOf(options);
  const argo = await open(backendOptions(command));
  // Flow control and the limit on connections bound what we hold. The library's own, lower limit
  // would reset streams whose only fault is a slow reader.
  const memory = Math.min(totalmem(), process.constrainedMemory() || Infinity);
  argo.maxUnreadPerDomain = Math.max(argo.maxUnreadPerDomain, Math.floor(memory * UNREAD_SHARE));
  if (argo.crossProcess) return argo;
  throw new Error('without the native addon, the software backend reaches no other process');
}

export async function withArgo(
  command: Command,
  use: (argo: Argo) => Promise<void>,
): Promise<void> {
  const argo = await openArgo(command);
  try {
    await use(argo);
  } finally {
    await argo.close();
  }
}

function isPattern(partner: PartnerSpec | undefined): partner is { pattern: string } {
  return typeof partner === 'object' && 'pattern' in partner;
}

export function destination({ domain: [domain, ...more] = [], port }: PeerOptions): Destination {
  if (domain === undefined) throw new UsageError('name a domain with -d, or listen with -l');
  if (more.length > 0) throw new UsageError('only a listener takes more than one -d');
  if (typeof domain === 'string') {
    throw new UsageError(`"${domain}" is for a listener. A guest of that name is ${domain}.argo`);
  }
  if (!isPattern(domain)) return { domain, port };
  throw new UsageError(`the pattern "${domain.pattern}" is for a listener. Name one domain`);
}

/** To have read data is not yet to have passed it on, so each command sends its own receipt. */
function holdReceipt(stream: ArgoStream): ArgoStream {
  stream.receipts.isHeld = true;
  return stream;
}

/** Discards what the peer sends, and tells it that none of that is taken. */
export function ignoreData(stream: ArgoStream): ArgoStream {
  stream.sendReceipt(true);
  return stream.resume();
}

/** A name is looked up at each call, so that it follows its guest. */
export function connect(argo: Argo, { domain, port }: Destination, options: Dialing): ArgoStream {
  const where = typeof domain === 'number' ? { domain } : { host: `${domain.name}.argo` };
  const { wait, ringSize, sourcePort: localPort } = options;
  return holdReceipt(
    argo.connect({ ...where, port, wait, ringSize, localPort, ...STREAM_OPTIONS }),
  );
}

export async function resolve(argo: Argo, { domain, port }: Destination): Promise<Address> {
  return { domain: typeof domain === 'number' ? domain : await argo.lookup(domain.name), port };
}

function describe(partners: PartnerSpec[]): string {
  if (partners.includes('any')) return 'any domain';
  if (partners.includes('each')) return 'each domain';
  const labels = partners.map((each) =>
    typeof each !== 'object' ? each : isPattern(each) ? each.pattern : each.name,
  );
  return `domain ${labels.join(', ')}`;
}

/** Runs `bind`, which returns the port it got, and says who is let in. */
async function bindFor(
  options: PeerOptions,
  bind: (partners: PartnerSpec[]) => Promise<number>,
): Promise<void> {
  const partners = partnersOf(options);
  try {
    complain(`listening on port ${await bind(partners)} for ${describe(partners)}`);
  } catch (error) {
    if (!partners.includes('any') || codeOf(error) !== 'EPERM') throw error;
    throw new Error(
      'Xen forbids listening for any domain. Name each with -d DOMAIN, use -d each, or boot Xen ' +
        'with "argo=1,mac-permissive=1"',
      { cause: error },
    );
  }
}

function listen(server: ArgoServer, options: PeerOptions): Promise<void> {
  server.on('partnerError', complainSparingly);
  return bindFor(options, async (partner) => {
    await once(
      server.listen({ port: options.port, partner, ringSize: options.ringSize }),
      'listening',
    );
    return server.address()!.port;
  });
}

function isForSeveral(partners: PartnerSpec[]): boolean {
  const distinct = new Set(partners.map((each) => JSON.stringify(each)));
  return distinct.size > 1 || typeof partners[0] === 'string' || isPattern(partners[0]);
}

/** Listens, and has `handle` serve every stream, with the places shared among the domains. */
export function serve(
  argo: Argo,
  options: PeerOptions,
  { places, perDomain = places }: { places: number; perDomain?: number },
  handle: Serve,
): Promise<void> {
  const shares = new Shares(places, isForSeveral(partnersOf(options)), handle);
  const server = argo.createServer({ ...STREAM_OPTIONS, maxConnectionsPerDomain: perDomain });
  server.on('connection', (stream) => {
    shares.admit(holdReceipt(stream));
  });
  server.on('drop', ({ remoteDomain }) => {
    shares.reportRefusal(remoteDomain);
  });
  return listen(server, options);
}

/** One open stream: the first that comes in if `listen` is set, and else one that goes out. */
export async function oneStream(argo: Argo, options: PeerOptions): Promise<ArgoStream> {
  if (!options.listen) {
    const stream = connect(argo, destination(options), options);
    await once(stream, 'connect');
    return stream;
  }
  const server = argo
    .createServer(STREAM_OPTIONS, holdReceipt)
    .on('connection', () => server.close());
  server.maxConnections = 1;
  const first = new Promise<ArgoStream>((resolve) => server.once('connection', resolve));
  await listen(server, options);
  announceReady();
  return first;
}

export async function listeningSocket(
  argo: Argo,
  options: PeerOptions,
  type?: number,
): Promise<DatagramSocket> {
  const { port, ringSize } = options;
  let socket!: DatagramSocket;
  await bindFor(options, async (partner) => {
    socket = argo.createSocket({ port, partner, ringSize, type });
    await once(socket.on('partnerError', complainSparingly), 'listening');
    return socket.port;
  });
  announceReady();
  return socket;
}

/** A socket for talking to the port, and the function that sends there. */
export async function callingSocket(
  argo: Argo,
  options: PeerOptions,
  type?: number,
): Promise<{ socket: DatagramSocket; send: (data: Payload) => Promise<unknown> }> {
  const [target, waiting] = [destination(options), new Waiting(options.wait)];
  const { rawOperations } = argo.capabilities;
  const exists = (at: Address): boolean =>
    argo.notify([{ ...at, spaceRequired: JUST_LOOKING }])[0]!.exists;
  // Unlike a refused send, asking leaves nothing in Xen's log. The driver can only try.
  const to = await waiting.until(
    () => resolve(argo, target),
    (at) => !options.wait || !rawOperations || exists(at),
  );
  const { ringSize, sourcePort: port } = options;
  const socket = await waiting.until(() =>
    argo.createSocket({ port, partner: to.domain, ringSize, type }),
  );
  let reached = rawOperations;
  const send = async (data: Payload): Promise<unknown> => {
    await waiting.until(() => socket.send(data, to));
    return (reached = true);
  };
  return { socket, send: (data) => (reached ? socket.send(data, to) : send(data)) };
}
