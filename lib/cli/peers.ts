// How the commands get a handle, and reach their peers.
import { once } from 'node:events';
import { totalmem } from 'node:os';

import type { Command } from 'commander';

import { open } from '..';
import type { Address, Argo, ArgoServer, ArgoStream, DatagramSocket, PartnerSpec } from '..';
import { JUST_LOOKING } from '../abi/notify-list';
import { addDialingOptions, backendOptions, domainsOption, uint32, UsageError } from './arguments';
import { codeOf, complain, complainSparingly } from './messages';
import { type Serve, share } from './shares';
import { announceReady } from './systemd';
import { allowing, retry } from './waiting';

/** One domain's unread data may take this share of the memory that we can have. */
const UNREAD_SHARE = 1 / 4;
/** Unless --max-connections says otherwise. It bounds the memory that one guest can take. */
const PER_DOMAIN = 1024;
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
  /** Argo's message type, for datagrams. */
  type?: number | undefined;
}

export interface Destination {
  domain: number | { name: string };
  port: number;
}

export function addPeerOptions(command: Command): Command {
  command
    .addOption(
      domainsOption('the id or name to reach. With -l: who may call, "each" or "any" (repeatable)'),
    )
    .option('-p, --port <port>', 'the Argo port', uint32, 5555)
    .option('-l, --listen', 'wait for a peer instead of calling one');
  return addDialingOptions(command, ['listen']);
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
  await use(argo).finally(() => argo.close());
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
  stream.receipts.send(true);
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

export function nameOf(partner: PartnerSpec): string {
  if (typeof partner !== 'object') return String(partner);
  return isPattern(partner) ? partner.pattern : partner.name;
}

/** Waits until a server or socket listens, and says who is let in. */
async function listen<T extends ArgoServer | DatagramSocket>(
  options: PeerOptions,
  bind: (where: { port: number; partner: PartnerSpec[]; ringSize: number | undefined }) => T,
): Promise<T> {
  const partner = partnersOf(options);
  const all = (['any', 'each'] as const).find((word) => partner.includes(word));
  const who = all ? `${all} domain` : `domain ${partner.map(nameOf).join(', ')}`;
  try {
    const listener = bind({ port: options.port, partner, ringSize: options.ringSize });
    await once(listener.addListener('partnerError', complainSparingly), 'listening');
    complain(`listening on port ${listener.address()!.port} for ${who}`);
    return listener;
  } catch (error) {
    if (all !== 'any' || codeOf(error) !== 'EPERM') throw error;
    throw new Error(
      'Xen forbids listening for any domain. Name each with -d DOMAIN, use -d each, or boot Xen ' +
        'with "argo=1,mac-permissive=1"',
      { cause: error },
    );
  }
}

/** Listens, and has `handle` serve every stream, with the places shared among the domains. */
export async function serve(
  argo: Argo,
  options: PeerOptions,
  places: number,
  handle: Serve,
  perDomain = PER_DOMAIN,
): Promise<void> {
  const partners = partnersOf(options);
  const isOne = (each: PartnerSpec): boolean => typeof each !== 'string' && !isPattern(each);
  const isForOne = partners.every(isOne) && new Set(partners.map(nameOf)).size === 1;
  const maxConnectionsPerDomain = Math.min(places, perDomain);
  const server = argo.createServer({ ...STREAM_OPTIONS, maxConnectionsPerDomain }, holdReceipt);
  server.on('connection', share(places, isForOne ? 1 : 1 / 2, handle));
  server.on('drop', ({ remoteDomain }) => {
    complainSparingly(`refused domain ${remoteDomain}, which has as many connections as it may`);
  });
  await listen(options, (where) => server.listen(where));
}

/** One open stream: the first that comes in if `listen` is set, and else one that goes out. */
export async function oneStream(argo: Argo, options: PeerOptions): Promise<ArgoStream> {
  if (!options.listen) {
    const stream = connect(argo, destination(options), options);
    await once(stream, 'connect');
    return stream;
  }
  const server = argo.createServer(STREAM_OPTIONS, holdReceipt);
  server.maxConnections = 1;
  server.on('connection', () => server.close());
  const first = new Promise<ArgoStream>((resolve) => server.once('connection', resolve));
  await listen(options, (where) => server.listen(where));
  announceReady();
  return first;
}

export async function listeningSocket(argo: Argo, options: PeerOptions): Promise<DatagramSocket> {
  const { type } = options;
  const socket = await listen(options, (where) => argo.createSocket({ ...where, type }));
  announceReady();
  return socket;
}

/** A socket for talking to the port, and the function that sends there. */
export async function callingSocket(
  argo: Argo,
  options: PeerOptions,
): Promise<{ socket: DatagramSocket; send: (data: Buffer) => Promise<unknown> }> {
  const { wait, ringSize, sourcePort: port, type } = options;
  const [target, timeLeft] = [destination(options), allowing(wait)];
  const { rawOperations } = argo.capabilities;
  // Unlike a refused send, asking leaves nothing in Xen's log. The driver can only try.
  const isUp = (at: Address): boolean =>
    !wait || !rawOperations || argo.notify([{ ...at, spaceRequired: JUST_LOOKING }])[0]!.exists;
  const to = await retry(timeLeft, () => resolve(argo, target), isUp);
  const where = { port, partner: to.domain, ringSize, type };
  const socket = await retry(timeLeft, () => argo.createSocket(where));
  let reached = rawOperations;
  const sendFirst = async (data: Buffer): Promise<void> => {
    await retry(timeLeft, () => socket.send(data, to));
    reached = true;
  };
  return { socket, send: (data) => (reached ? socket.send(data, to) : sendFirst(data)) };
}
