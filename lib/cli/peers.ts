// How the commands get a handle, and reach their peers.
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';

import type { Command } from 'commander';

import {
  type Address,
  type Argo,
  type ArgoServer,
  type ArgoStream,
  type DatagramSocket,
  open,
  type Partner,
  type Payload,
} from '..';
import {
  backendOptions,
  domainsOption,
  patience,
  ringSizeOption,
  uint32,
  UsageError,
  waitOption,
} from './arguments';
import { codeOf, complain } from './messages';
import { Shares } from './shares';
import { announceReady } from './systemd';

const LOOK_EVERY_MS = 50;
/** No ring has room for this, so asking for it cancels no other sender's wake-up. */
export const JUST_LOOKING = 0xffffffff;

export interface PeerOptions {
  domain?: number[] | undefined;
  port: number;
  listen?: boolean | undefined;
  wait?: boolean | number | undefined;
  ringSize?: number | undefined;
}

export function addPeerOptions(command: Command): Command {
  return command
    .addOption(domainsOption('the domain to reach. With -l: one that may connect (repeatable)'))
    .option('-p, --port <port>', 'the Argo port', uint32, 5555)
    .option('-l, --listen', 'wait for a peer instead of calling one')
    .addOption(waitOption('wait for a peer that is not up yet').conflicts('listen'))
    .addOption(ringSizeOption());
}

export async function openArgo(command: Command): Promise<Argo> {
  const argo = await open(backendOptions(command));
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

export function destination({ domain: [domain, ...more] = [], port }: PeerOptions): Address {
  if (domain === undefined) throw new UsageError('name a domain with -d, or listen with -l');
  if (more.length > 0) throw new UsageError('only a listener takes more than one -d');
  return { domain, port };
}

/** Resolves to whether the condition came true in the time that --wait allows. */
export async function waitFor(
  condition: () => boolean,
  wait: PeerOptions['wait'],
): Promise<boolean> {
  const deadline = performance.now() + patience(wait);
  while (!condition()) {
    if (performance.now() >= deadline) return false;
    await sleep(LOOK_EVERY_MS);
  }
  return true;
}

/** Runs `bind`, which returns the port it got, and says who is let in. */
async function bindFor(
  { domain }: PeerOptions,
  bind: (partner: Partner[]) => Promise<number> | number,
): Promise<void> {
  try {
    const port = await bind(domain ?? ['any']);
    complain(
      `listening on port ${port} for ${domain ? `domain ${domain.join(', ')}` : 'any domain'}`,
    );
  } catch (error) {
    if (domain || codeOf(error) !== 'EPERM') throw error;
    throw new Error(
      'Xen forbids listening for any domain. Name each with -d DOMAIN, or boot Xen with ' +
        '"argo=1,mac-permissive=1"',
      { cause: error },
    );
  }
}

function listen(server: ArgoServer, options: PeerOptions): Promise<void> {
  return bindFor(options, async (partner) => {
    await once(
      server.listen({ port: options.port, partner, ringSize: options.ringSize }),
      'listening',
    );
    return server.address()!.port;
  });
}

/** Listens, and has `handle` serve every stream, with the places shared among the domains. */
export function serve(
  argo: Argo,
  options: PeerOptions,
  { places, perDomain = places }: { places: number; perDomain?: number },
  handle: (stream: ArgoStream) => Promise<unknown>,
): Promise<void> {
  const shares = new Shares(places, new Set(options.domain).size !== 1, handle);
  const server = argo.createServer({ allowHalfOpen: true, maxConnectionsPerDomain: perDomain });
  server.on('connection', (stream) => {
    shares.admit(stream);
  });
  server.on('drop', ({ remoteDomain }) => {
    shares.reportRefusal(remoteDomain);
  });
  return listen(server, options);
}

/** One open stream: the first that comes in if `listen` is set, and else one that goes out. */
export async function oneStream(argo: Argo, options: PeerOptions): Promise<ArgoStream> {
  if (!options.listen) {
    const { wait, ringSize } = options;
    const stream = argo.connect({ ...destination(options), wait, ringSize, allowHalfOpen: true });
    await once(stream, 'connect');
    return stream;
  }
  const server = argo.createServer({ allowHalfOpen: true }, () => server.close());
  server.maxConnections = 1;
  await listen(server, options);
  announceReady();
  return ((await once(server, 'connection')) as [ArgoStream])[0];
}

export async function listeningSocket(
  argo: Argo,
  options: PeerOptions,
  type?: number,
): Promise<DatagramSocket> {
  const { port, ringSize } = options;
  let socket!: DatagramSocket;
  await bindFor(
    options,
    (partner) => (socket = argo.createSocket({ port, partner, ringSize, type })).port,
  );
  announceReady();
  return socket;
}

/** A socket for talking to the port, and the function that sends there. */
export async function callingSocket(
  argo: Argo,
  options: PeerOptions,
  type?: number,
): Promise<{ socket: DatagramSocket; send: (data: Payload) => Promise<unknown> }> {
  const { ringSize, wait } = options;
  const to = destination(options);
  await waitFor(() => argo.notify([{ ...to, spaceRequired: JUST_LOOKING }])[0]!.exists, wait);
  const socket = argo.createSocket({ partner: to.domain, ringSize, type });
  return { socket, send: (data) => socket.send(data, to) };
}
