// What the proxy's command line asks for. A route is checked whole before any begins to listen.
import net from 'node:net';

import type { Argo, PartnerSpec } from '../..';
import * as settings from '../../support/settings';
import { UsageError } from '../arguments';
import type { Side } from '../departures';
import { messageOf } from '../messages';
import * as peers from '../peers';
import type { PassedSocket } from '../systemd';
import { ADDRESS_FORMS, type AddressOf, hostsOf, type ProxyAddress, unixAddress } from './address';
import { forwardFromUdp } from './from-udp';
import { listenLocally, SOCKET_OPTIONS } from './listen';
import type { Dial, Target } from './reach';
import { relay } from './relay';
import { forwardToUdp } from './to-udp';
import * as mux from './vsock-mux';

/** The command's options, and what its routes share. */
export interface Proxy extends peers.Dialing {
  domain?: PartnerSpec[];
  port?: number[];
  bind?: string;
  maxConnections?: number;
  proxyProtocol?: boolean;
  passed: PassedSocket[];
  /** These two are set before a route starts. `argo` is missing if no route needs it. */
  argo?: Argo;
  places: number;
}

export type Route = [from: ProxyAddress, to: ProxyAddress];
type Start = () => Promise<void>;

/** The forms of argo-proxy: TCP ports to the same Argo ports. */
function portRoutes({ port: ports = [80], bind, domain = [0], passed }: Proxy): Route[] {
  const all = [...new Set(ports)].map((port): Route => {
    if (port > 65535) throw new UsageError(`-p ${port} is no TCP port: use 0 to 65535`);
    const to = { kind: 'argo', ...peers.destination({ domain, port }) } as const;
    return [{ kind: 'tcp', host: bind, port }, to];
  });
  if (passed.length === 0 || all.length === 1) return all;
  throw new UsageError("systemd's sockets can have only one -p");
}

/** One guest, both ways: to whichever port a client names, and from the ports of -p. */
function guestRoutes(socket: ProxyAddress, { port: ports, bind, domain }: Proxy): Route[] {
  if (domain?.length !== 1) throw new UsageError('vsock-mux serves one guest: name it with -d');
  if (bind) throw new UsageError('--bind is for TCP');
  const fromGuest = [...new Set(ports)].map((port): Route => [{ kind: 'argo', port }, socket]);
  return [[socket, { kind: 'argo', domain: domain[0]! }], ...fromGuest];
}

export function routes([from, to]: Partial<Route>, proxy: Proxy): Route[] {
  if (!from) return portRoutes(proxy);
  if (!to && from.kind === 'vsock-mux') return guestRoutes(from, proxy);
  if (!to && (proxy.passed.length === 0 || from.kind === 'systemd')) {
    throw new UsageError(`say where to forward to: ${ADDRESS_FORMS}`);
  }
  if (proxy.port ?? proxy.bind) {
    throw new UsageError('give either -p and --bind, or FROM and TO');
  }
  if (proxy.domain && (!to || from.kind !== 'argo')) {
    throw new UsageError('here -d is for an Argo listener. Name the target as argo:DOMAIN:PORT');
  }
  return [to ? [from, to] : [{ kind: 'systemd' }, from]];
}

function portOf({ port }: AddressOf<'argo'>): number {
  if (port !== undefined) return port;
  throw new UsageError('an Argo address needs a number for its port: argo:[DOMAIN:]PORT');
}

function destinationOf(to: AddressOf<'argo'>): peers.Destination {
  return peers.destination({ domain: [to.domain ?? 0], port: portOf(to) });
}

/** The domain in the address and those of -d may all call. */
function listenerFor(from: AddressOf<'argo'>, proxy: Proxy): peers.PeerOptions {
  const all = from.domain === undefined ? proxy.domain : [from.domain, ...(proxy.domain ?? [])];
  return { ...proxy, port: portOf(from), domain: peers.partnersOf({ domain: all }) };
}

/** Where a guest's call to a port goes. */
function hostSocket(from: ProxyAddress, { socket }: AddressOf<'vsock-mux'>): ProxyAddress {
  if (from.kind !== 'argo') throw new UsageError('only an Argo listener forwards to vsock-mux');
  if (socket.kind !== 'unix') throw new UsageError("a guest's calls need vsock-mux:PATH");
  if (from.port === 0) throw new UsageError("a guest's calls need a port other than 0");
  const path = `${socket.path}_${portOf(from)}`;
  try {
    return unixAddress(path);
  } catch (error) {
    throw new UsageError(`${path} is too long. ${messageOf(error)}`);
  }
}

function targetOf([from, to]: Route, proxy: Proxy): Target {
  if (to.kind === 'systemd') throw new UsageError("systemd's sockets can only be listened on");
  if (to.kind === 'vsock-mux') return targetOf([from, hostSocket(from, to)], proxy);
  if (to.kind === 'argo') {
    const at = destinationOf(to);
    const dial: Dial = (wait) => peers.connect(proxy.argo!, at, { ...proxy, wait });
    return { ...proxy, name: `${peers.nameOf(at.domain)}:${at.port}`, dials: [dial] };
  }
  const name = to.kind === 'unix' ? to.path : `${to.host ?? 'localhost'}:${to.port}`;
  const addresses = to.kind === 'unix' ? [to] : hostsOf(to.host).map((host) => ({ ...to, host }));
  const dials = addresses.map((at) => () => net.connect({ ...at, ...SOCKET_OPTIONS }));
  return { ...proxy, name, dials };
}

function planUdp([from, to]: Route, proxy: Proxy): Start {
  if (proxy.proxyProtocol) throw new UsageError('--proxy-protocol is not for udp:');
  if (from.kind === 'udp' && to.kind === 'argo') {
    const target = destinationOf(to);
    return () => forwardFromUdp(proxy.argo!, from, target, proxy);
  }
  if (from.kind !== 'argo' || to.kind !== 'udp') {
    throw new UsageError('udp: carries datagrams, so the other address must be argo:[DOMAIN:]PORT');
  }
  if (to.port === 0) throw new UsageError('a UDP target needs a port other than 0');
  const listener = listenerFor(from, proxy);
  return () => forwardToUdp(proxy.argo!, listener, to, proxy.maxConnections);
}

/** Each client names its own port. If the target has a port, it must name that one. */
function planMux(socket: ProxyAddress, to: ProxyAddress, proxy: Proxy): Start {
  if (to.kind !== 'argo') throw new UsageError('vsock-mux forwards only to Argo');
  // With no port needed, a lone number can only be the domain.
  const [domain, only] = to.domain === undefined ? [to.port!] : [to.domain, to.port];
  if (typeof domain === 'number' && settings.domainIfId(String(domain)) === undefined) {
    throw new UsageError(`${domain} is no domain: use argo:DOMAIN or argo:DOMAIN:PORT`);
  }
  const guest = destinationOf({ ...to, domain, port: 0 });
  const handle = async (client: net.Socket): Promise<void> => {
    const port = await mux.readRequest(client, only);
    if (port === undefined) return;
    const target = targetOf([socket, { ...to, ...guest, port }], proxy);
    await relay(client, target, ({ localPort }) => mux.accept(client, localPort!));
  };
  return () => listenLocally(socket, proxy, handle);
}

/** Throws if the route makes no sense. */
export function plan([from, to]: Route, proxy: Proxy): Start {
  if (from.kind === 'vsock-mux') return planMux(from.socket, to, proxy);
  if (from.kind === 'udp' || to.kind === 'udp') return planUdp([from, to], proxy);
  const target = targetOf([from, to], proxy);
  const handle = (client: Side): Promise<void> => relay(client, target);
  if (from.kind !== 'argo') return () => listenLocally(from, proxy, handle);
  const listener = listenerFor(from, proxy);
  return () => peers.serve(proxy.argo!, listener, proxy.places, handle, proxy.maxConnections);
}
