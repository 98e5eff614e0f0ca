import net from 'node:net';

import type { Command } from 'commander';

import type { Argo } from '../..';
import {
  domainsOption,
  integer,
  repeated,
  ringSizeOption,
  sourcePortOption,
  uint32,
  UsageError,
  waitOption,
} from '../arguments';
import type { Side } from '../departures';
import { codeOf, complainSparingly } from '../messages';
import { connect, type Dialing, openArgo, partnersOf, type PeerOptions, serve } from '../peers';
import {
  ADDRESS_FORMS,
  type ArgoAddress,
  hostsOf,
  type ProxyAddress,
  proxyAddress,
  tcpHost,
} from '../proxy/address';
import { proxyLine } from '../proxy/haproxy';
import { type Listening, listenLocally, SOCKET_OPTIONS } from '../proxy/listen';
import type { Dial } from '../proxy/reach';
import { type Call, relay } from '../proxy/relay';
import {
  isMux,
  isUdp,
  type MuxRoute,
  type Route,
  type RouteOptions,
  routes,
  type Target,
  type UdpRoute,
} from '../proxy/routes';
import * as mux from '../proxy/vsock-mux';
import { affordableConnections } from '../stdio/descriptors';
import { announceReady, type PassedSocket, takePassedSockets } from '../systemd';

/** At most: an Argo stream takes one only on the driver. */
const DESCRIPTORS_EACH = 2;
/** Unless --max-connections says otherwise. It bounds the memory that one guest can take. */
const PER_DOMAIN = 1024;

interface ProxyOptions extends RouteOptions, Dialing {
  maxConnections?: number;
  proxyProtocol?: boolean;
}

interface Proxy {
  options: ProxyOptions;
  /** Missing if no route needs it. */
  argo: Argo | undefined;
  passed: PassedSocket[];
  /** How many clients each route may have. */
  places: number;
}

function dialsTo(to: Target, { argo, options }: Proxy): Call['dials'] {
  if (to.kind === 'argo') return [(wait) => connect(argo!, to, { ...options, wait })];
  const dial =
    (more?: object): Dial =>
    () =>
      net.connect({ ...to, ...more, ...SOCKET_OPTIONS });
  if (to.kind === 'unix') return [dial()];
  const [host, other] = hostsOf(to);
  return other === undefined ? [dial({ host })] : [dial({ host }), dial({ host: other })];
}

function describe(to: Target): string {
  if (to.kind === 'unix') return to.path;
  if (to.kind === 'tcp') return `${to.host ?? 'localhost'}:${to.port}`;
  return `${typeof to.domain === 'number' ? to.domain : to.domain.name}:${to.port}`;
}

function callTo(to: Target, client: Side, proxy: Proxy): Call {
  const { wait, proxyProtocol } = proxy.options;
  const preamble = proxyProtocol ? proxyLine(client) : undefined;
  return { name: describe(to), dials: dialsTo(to, proxy), wait, preamble };
}

/** The domain in the address and those of -d may all call. */
function listenerFor({ domain, port }: ArgoAddress, options: ProxyOptions): PeerOptions {
  const partners = domain === undefined ? options.domain : [domain, ...(options.domain ?? [])];
  return { domain: partners, port, ringSize: options.ringSize };
}

async function startUdp({ from, to }: UdpRoute, { argo, options, passed }: Proxy): Promise<void> {
  if (from.kind === 'udp' && to.kind === 'argo') {
    const { forwardFromUdp } = await import('../proxy/from-udp.js');
    await forwardFromUdp(argo!, from, to, { ...options, passed });
  } else if (from.kind === 'argo' && to.kind === 'udp') {
    const { forwardToUdp } = await import('../proxy/to-udp.js');
    await forwardToUdp(argo!, { ...options, ...listenerFor(from, options) }, to);
  }
}

function checkOptions(all: Route[], options: ProxyOptions): void {
  const { sourcePort, proxyProtocol } = options;
  if (sourcePort !== undefined && !all.some(({ to }) => to.kind === 'argo')) {
    throw new UsageError('--source-port is for a target on Argo');
  }
  if (proxyProtocol && all.some(isUdp)) throw new UsageError('--proxy-protocol is not for udp:');
  for (const { from } of all) if (from.kind === 'argo') partnersOf(listenerFor(from, options));
}

/** A size that cannot be had should stop us now, and not at the first client. */
async function tryRingSize(argo: Argo, ringSize: number): Promise<void> {
  const partner = argo.capabilities.rawOperations ? argo.domain : 0;
  try {
    await argo.createSocket({ partner, ringSize }).close();
  } catch (error) {
    // These are about that partner, and not about the size.
    if (!['EPERM', 'EACCES', 'ESRCH'].includes(codeOf(error) ?? '')) throw error;
  }
}

async function relayMux(client: net.Socket, { to }: MuxRoute, proxy: Proxy): Promise<void> {
  const port = await mux.readRequest(client);
  if (port === undefined) return;
  if (port !== (to.port ?? port)) {
    client.destroy();
    throw new Error(`a client of vsock-mux asked for port ${port}, which is not forwarded`);
  }
  const greet = (target: Side): Promise<void> => mux.accept(client, target.localPort!);
  await relay(client, { ...callTo({ ...to, port }, client, proxy), greet });
}

function start(route: Route, proxy: Proxy): Promise<void> {
  const { options, argo, passed, places } = proxy;
  const locally = (handle: (client: net.Socket) => Promise<void>): Listening => ({
    passed,
    places,
    onClient: (client) => void handle(client).catch(complainSparingly),
  });
  if (isUdp(route)) return startUdp(route, proxy);
  if (isMux(route)) {
    const handle = (client: net.Socket): Promise<void> => relayMux(client, route, proxy);
    return listenLocally(route.from.socket, locally(handle));
  }
  const { from, to } = route;
  const handle = (client: Side): Promise<void> => relay(client, callTo(to, client, proxy));
  if (from.kind !== 'argo') return listenLocally(from, locally(handle));
  const { maxConnections: perDomain = PER_DOMAIN } = options;
  return serve(argo!, listenerFor(from, options), { places, perDomain }, handle);
}

export function define(command: Command): void {
  command
    .description('forward between TCP, UDP, Unix sockets and Argo')
    .argument('[from]', `where to listen: ${ADDRESS_FORMS}`, proxyAddress)
    .argument('[to]', 'where to connect. HOST defaults to loopback, and DOMAIN to 0', proxyAddress)
    .option(
      '-p, --port <port>',
      'forward this TCP port to the same Argo port (default 80). With vsock-mux:PATH, forward ' +
        "the guest's calls to this port to PATH_PORT (repeatable)",
      repeated(uint32),
    )
    .option('--bind <host>', 'with -p: the address to listen on (default: loopback)', tcpHost)
    .addOption(
      domainsOption(
        'with -p or vsock-mux: the target (default 0). From Argo: who may connect, or "each" (repeatable)',
      ),
    )
    .addOption(waitOption('wait for a target that is not up yet'))
    .option(
      '--max-connections <count>',
      'how many one listener may have at once (default: as the limit on open files allows)',
      integer(1, 1 << 20),
    )
    .option('--proxy-protocol', "tell the target who is calling, in HAProxy's PROXY protocol")
    .addOption(sourcePortOption())
    .addOption(ringSizeOption())
    .action(
      async (
        from: ProxyAddress | undefined,
        to: ProxyAddress | undefined,
        options: ProxyOptions,
      ) => {
        const passed = takePassedSockets();
        const all = routes(from, to, options, passed.length > 0);
        checkOptions(all, options);
        const needsArgo = all.some(({ from, to }) => from.kind === 'argo' || to.kind === 'argo');
        const argo = needsArgo ? await openArgo(command) : undefined;
        if (argo && options.ringSize !== undefined) await tryRingSize(argo, options.ringSize);
        const affordable = affordableConnections(DESCRIPTORS_EACH * all.length);
        const places = Math.min(options.maxConnections ?? Infinity, affordable);
        for (const route of all) await start(route, { options, argo, passed, places });
        announceReady();
      },
    );
}
