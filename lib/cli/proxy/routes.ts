// What the proxy's command line asks for.
import type { PartnerSpec } from '../..';
import * as settings from '../../support/settings';
import { UsageError } from '../arguments';
import { type Destination, destination, type PeerOptions } from '../peers';
import {
  ADDRESS_FORMS,
  type ArgoAddress,
  type LocalAddress,
  type MuxAddress,
  type ProxyAddress,
  type TcpAddress,
  type UdpAddress,
  unixAddress,
  type UnixAddress,
} from './address';

const ALL_PASSED = { kind: 'systemd', name: undefined } as const;

export interface RouteOptions extends Pick<PeerOptions, 'domain'> {
  port?: number[];
  bind?: string;
}

type ArgoTarget = Destination & { kind: 'argo' };
export type Target = TcpAddress | UnixAddress | ArgoTarget;

export interface PlainRoute {
  from: LocalAddress | ArgoAddress;
  to: Target;
}

/** Each client names its own port. If there is a `port`, it must name that one. */
export interface MuxRoute {
  from: MuxAddress;
  to: Omit<ArgoTarget, 'port'> & { port: number | undefined };
}

/** Datagrams. One side is UDP, and the other Argo. */
export type UdpRoute = { from: UdpAddress; to: ArgoTarget } | { from: ArgoAddress; to: UdpAddress };

export type Route = PlainRoute | MuxRoute | UdpRoute;

export function isUdp(route: Route): route is UdpRoute {
  return route.from.kind === 'udp' || route.to.kind === 'udp';
}

export function isMux(route: Route): route is MuxRoute {
  return route.from.kind === 'vsock-mux';
}

function argoTarget(domain: PartnerSpec[], port: number): ArgoTarget {
  return { kind: 'argo', ...destination({ domain, port }) };
}

function muxTarget(to: ProxyAddress): MuxRoute['to'] {
  if (to.kind === 'guest') return { ...argoTarget([to.domain], 0), port: undefined };
  if (to.kind !== 'argo') throw new UsageError('vsock-mux forwards only to Argo');
  if (to.domain !== undefined) return argoTarget([to.domain], to.port);
  // With no port needed, a lone number can only be the domain.
  if (settings.domainIfId(String(to.port)) === undefined) {
    throw new UsageError(`${to.port} is no domain: use argo:DOMAIN or argo:DOMAIN:PORT`);
  }
  return muxTarget({ kind: 'guest', domain: to.port });
}

/** Where a guest's call to a port goes. */
function hostSocket({ socket }: MuxAddress, port: number): UnixAddress {
  if (socket.kind !== 'unix') throw new UsageError("a guest's calls need vsock-mux:PATH");
  if (port === 0) throw new UsageError("a guest's calls need a port other than 0");
  try {
    return unixAddress(`${socket.path}_${port}`);
  } catch (error) {
    throw new UsageError(`${socket.path}_${port} is too long. ${(error as Error).message}`);
  }
}

/** The forms of argo-proxy: TCP ports to the same Argo ports. */
function portRoutes({ port: ports = [80], bind, domain = [0] }: RouteOptions): Route[] {
  return [...new Set(ports)].map((port) => {
    if (port > 65535) throw new UsageError(`-p ${port} is no TCP port: use 0 to 65535`);
    return {
      from: { kind: 'tcp', host: bind, port },
      to: argoTarget(domain, port),
    };
  });
}

/** One guest, both ways: to whichever port a client names, and from the ports of -p. */
function guestRoutes(mux: MuxAddress, { port: ports = [], bind, domain }: RouteOptions): Route[] {
  if (domain?.length !== 1) throw new UsageError('vsock-mux serves one guest: name it with -d');
  if (bind) throw new UsageError('--bind is for TCP');
  const guest = argoTarget(domain, 0);
  return [
    { from: mux, to: { ...guest, port: undefined } },
    ...[...new Set(ports)].map((port) => ({ from: { ...guest, port }, to: hostSocket(mux, port) })),
  ];
}

function udpRoute(from: ProxyAddress, to: ProxyAddress): UdpRoute {
  if (from.kind === 'udp' && to.kind === 'argo') {
    return { from, to: argoTarget([to.domain ?? 0], to.port) };
  }
  if (from.kind !== 'argo' || to.kind !== 'udp') {
    throw new UsageError('udp: carries datagrams, so the other address must be argo:[DOMAIN:]PORT');
  }
  if (to.port === 0) throw new UsageError('a UDP target needs a port other than 0');
  return { from, to };
}

function oneRoute(from: ProxyAddress, to: ProxyAddress, options: RouteOptions): Route {
  if (options.port ?? options.bind) {
    throw new UsageError('give either -p and --bind, or FROM and TO');
  }
  if (options.domain && from.kind !== 'argo') {
    throw new UsageError('here -d is for an Argo listener. Name the target as argo:DOMAIN:PORT');
  }
  if (from.kind === 'vsock-mux') return { from, to: muxTarget(to) };
  if (from.kind === 'guest' || to.kind === 'guest') {
    throw new UsageError('an Argo address needs a number for its port: argo:[DOMAIN:]PORT');
  }
  if (to.kind === 'systemd') throw new UsageError("systemd's sockets can only be listened on");
  if (from.kind === 'udp' || to.kind === 'udp') return udpRoute(from, to);
  if (to.kind === 'argo') return { from, to: argoTarget([to.domain ?? 0], to.port) };
  if (to.kind !== 'vsock-mux') return { from, to };
  if (from.kind === 'argo') return { from, to: hostSocket(to, from.port) };
  throw new UsageError('only an Argo listener forwards to vsock-mux');
}

/** As with other daemons, what systemd passes takes the place of the one address to listen on. */
function onPassedSockets(route: Route): Route {
  if (isUdp(route)) return route;
  if (!isMux(route)) return isOwnSocket(route.from) ? { ...route, from: ALL_PASSED } : route;
  if (!isOwnSocket(route.from.socket)) return route;
  return { ...route, from: { ...route.from, socket: ALL_PASSED } };
}

function isOwnSocket({ kind }: ProxyAddress): boolean {
  return kind === 'tcp' || kind === 'unix';
}

function asWritten(
  from: ProxyAddress | undefined,
  to: ProxyAddress | undefined,
  options: RouteOptions,
  activated: boolean,
): Route[] {
  if (!from) return portRoutes(options);
  if (to) return [oneRoute(from, to, options)];
  if (from.kind === 'vsock-mux') return guestRoutes(from, options);
  if (activated && from.kind !== 'systemd') return [oneRoute(ALL_PASSED, from, options)];
  throw new UsageError(`say where to forward to: ${ADDRESS_FORMS}`);
}

/** @param activated - Whether systemd has passed sockets. */
export function routes(
  from: ProxyAddress | undefined,
  to: ProxyAddress | undefined,
  options: RouteOptions,
  activated: boolean,
): Route[] {
  const all = asWritten(from, to, options, activated);
  if (!activated) return all;
  if (!from && all.length > 1) throw new UsageError("systemd's sockets can have only one -p");
  return all.map(onPassedSockets);
}
