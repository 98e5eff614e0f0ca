// What the proxy's command line asks for.
import { UsageError } from './arguments';
import { destination, type PeerOptions } from './peers';
import {
  ADDRESS_FORMS,
  type ArgoAddress,
  LOOPBACK,
  type MuxAddress,
  type ProxyAddress,
  type TcpAddress,
  unixAddress,
  type UnixAddress,
} from './proxy-address';

export interface RouteOptions extends Pick<PeerOptions, 'domain'> {
  port?: number[];
  bind?: string;
}

export type Target = TcpAddress | UnixAddress | ArgoAddress;

export interface PlainRoute {
  from: Exclude<ProxyAddress, MuxAddress>;
  to: Target;
}

/** Each client names its own port. If there is a `port`, it must name that one. */
export interface MuxRoute {
  from: MuxAddress;
  to: Omit<ArgoAddress, 'port'> & { port: number | undefined };
}

export type Route = PlainRoute | MuxRoute;

export function isMux(route: Route): route is MuxRoute {
  return route.from.kind === 'vsock-mux';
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
function portRoutes({ port: ports = [80], bind = LOOPBACK, domain = [0] }: RouteOptions): Route[] {
  return [...new Set(ports)].map((port) => {
    if (port > 65535) throw new UsageError(`-p ${port} is no TCP port: use 0 to 65535`);
    return {
      from: { kind: 'tcp', host: bind, port },
      to: { kind: 'argo', ...destination({ domain, port }) },
    };
  });
}

/** One guest, both ways: to whichever port a client names, and from the ports of -p. */
function guestRoutes(mux: MuxAddress, { port: ports = [], bind, domain }: RouteOptions): Route[] {
  if (domain?.length !== 1) throw new UsageError('vsock-mux serves one guest: name it with -d');
  if (bind) throw new UsageError('--bind is for TCP');
  const guest = { kind: 'argo', domain: destination({ domain, port: 0 }).domain } as const;
  return [
    { from: mux, to: { ...guest, port: undefined } },
    ...[...new Set(ports)].map((port) => ({ from: { ...guest, port }, to: hostSocket(mux, port) })),
  ];
}

function oneRoute(from: ProxyAddress, to: ProxyAddress, options: RouteOptions): Route {
  if (options.port ?? options.bind) {
    throw new UsageError('give either -p and --bind, or FROM and TO');
  }
  if (options.domain && from.kind !== 'argo') {
    throw new UsageError('here -d is for an Argo listener. Name the target as argo:DOMAIN:PORT');
  }
  if (to.kind === 'systemd') throw new UsageError("systemd's sockets can only be listened on");
  if (to.kind === 'vsock-mux') {
    if (from.kind === 'argo') return { from, to: hostSocket(to, from.port) };
    throw new UsageError('only an Argo listener forwards to vsock-mux');
  }
  if (from.kind !== 'vsock-mux') return { from, to };
  if (to.kind !== 'argo') throw new UsageError('vsock-mux forwards only to Argo');
  // With no port needed, a lone number can only be the domain.
  const { kind, domain, port } = to;
  return { from, to: domain === undefined ? { kind, domain: port, port: undefined } : to };
}

/** @param activated - Whether systemd has passed sockets. */
export function routes(
  from: ProxyAddress | undefined,
  to: ProxyAddress | undefined,
  options: RouteOptions,
  activated: boolean,
): Route[] {
  if (!from) return portRoutes(options);
  if (to) return [oneRoute(from, to, options)];
  if (from.kind === 'vsock-mux') return guestRoutes(from, options);
  if (!activated || from.kind === 'systemd') {
    throw new UsageError(`say where to forward to: ${ADDRESS_FORMS}`);
  }
  return [oneRoute({ kind: 'systemd', name: undefined }, from, options)];
}
