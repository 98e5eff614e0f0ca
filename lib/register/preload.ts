// What xen-argo/register needs of the library: Argo beneath Node's own sockets and servers, which then
// make their own checks, events and errors.
import type { ListenOptions, Server, Socket } from 'node:net';

import { formatDomain, parseDomain } from '../abi/address';
import { ERRNO } from '../abi/errno';
import { ArgoError, hasCode } from '../abi/errors';
import { openBackend } from '../backends/open';
import { resolveOptions } from '../backends/options';
import { knownAs, lookup, parseHost } from '../domains/names';
import { nextTick } from '../loop/scheduler';
import { whenSettled } from '../loop/settled';
import { Connector } from '../sockets/stream/connector';
import { Handle, type StreamContext } from '../sockets/stream/handle';
import { inside, replaceHandle, type Request } from '../sockets/stream/node-internals';
import { dialPlan, type StreamSettings, streamSettings } from '../sockets/stream/options';
import { ArgoServer } from '../sockets/stream/server';
import { addShortcuts } from '../sockets/stream/shortcuts';
import { UnreadBudget } from '../sockets/stream/unread-budget';
import { onAbort } from '../support/abort';
import * as settings from '../support/settings';
import { joinCluster } from './cluster';

export { whenSettled };

/** A kernel answers for a busy process, and gives up on a silent peer after about this long. */
const TCP_TIMEOUT_MS = 120_000;
/** Descriptors bound a TCP server. This stands in for them, for each domain. */
const MAX_CONNECTIONS_PER_DOMAIN = 16_384;
const EHOSTUNREACH = 113;

function systemError(message: string, code: string, syscall: string, more?: object): Error {
  const errno = -ERRNO[code as keyof typeof ERRNO];
  return Object.assign(new Error(message), { errno, code, syscall }, more);
}

const AS_NET: StreamSettings = {
  ...streamSettings({ resetOnDestroy: false, keepAliveTimeout: TCP_TIMEOUT_MS }),
  asNet(error, syscall, peerEnded) {
    if (!hasCode(error, 'ECONNRESET', 'EPIPE', 'ETIMEDOUT')) return error;
    const code = peerEnded ? 'EPIPE' : (error as Error & { code: string }).code;
    return systemError(`${syscall} ${code}`, code, syscall);
  },
};

let opened: Promise<StreamContext> | undefined;

/** One handle for the thread. After a failure, the next use tries again. */
function context(): Promise<StreamContext> {
  return (opened ??= openContext().catch((error: unknown) => {
    opened = undefined;
    throw error;
  }));
}

async function openContext(): Promise<StreamContext> {
  const { backend } = await openBackend(resolveOptions({}));
  return { backend, budget: new UnreadBudget() };
}

/** `1.0.0.N` for a name under `.argo`. If no domain has it, the error that says why. */
export async function findAddress(host: string): Promise<string | Error> {
  let parsed;
  try {
    parsed = parseHost(host);
  } catch (error) {
    return error as Error;
  }
  if (typeof parsed === 'number') return formatDomain(parsed);
  try {
    const { domains } = (await context()).backend;
    const found = knownAs(domains, parsed.name) ?? (await lookup(domains, parsed.name));
    return formatDomain(found.domain);
  } catch (error) {
    if (hasCode(error, 'ENOTFOUND')) return error as Error;
    throw error;
  }
}

/** Gives a socket that has yet to connect a handle on Argo, in place of its own. */
export function moveToArgo(socket: Socket): void {
  const handle = new Handle(AS_NET);
  let localPort = 0;
  const bind = (_: string, port = 0): number => {
    localPort = port >>> 0;
    // net checks that it got the port that it asked for.
    handle.local = { domain: 0, port };
    return 0;
  };
  const connect = (request: Request, address: string, port: number): number => {
    const to = { domain: parseDomain(address), port, localPort, connectTimeout: TCP_TIMEOUT_MS };
    const done = (error?: Error): void => {
      const status = error ? tcpStatusOf(error) : 0;
      // Where TCP has no such failure, our own error says more than a number could.
      if (status === undefined) socket.destroy(error);
      else request.oncomplete(status, inside(socket)._handle, request, true, true);
    };
    Object.assign(handle, { connect: () => -ERRNO.EISCONN });
    whenSettled(context(), (error, ready) => {
      if (handle.closed) return;
      if (ready) new Connector(ready, handle, dialPlan(to), done);
      else socket.destroy(error!);
    });
    return 0;
  };
  addShortcuts(handle, socket);
  const former = inside(socket)._handle as { hasRef?(): boolean } | null;
  if (former?.hasRef?.() === false) handle.unref();
  replaceHandle(socket, Object.assign(handle, { bind, connect }));
}

function tcpStatusOf(error: NodeJS.ErrnoException): number | undefined {
  if (hasCode(error, 'ESRCH', 'ENODEV')) return -EHOSTUNREACH;
  return hasCode(error, 'ECONNREFUSED', 'ETIMEDOUT', 'EADDRINUSE') ? error.errno : undefined;
}

/** False, with the socket's error under way, if it is in use or was aborted. */
export function prepareToConnect(socket: Socket, signal: AbortSignal | undefined): boolean {
  const isTls = 'encrypted' in socket;
  // With a signal that is aborted already, TLS has given up its state while the socket was made.
  if (isTls && signal?.aborted) return false;
  // A new TLS socket says that it is connecting.
  if (socket.destroyed || (socket.pending && (!socket.connecting || isTls))) {
    moveToArgo(socket);
    return true;
  }
  const code = socket.connecting ? 'EALREADY' : 'EISCONN';
  socket.destroy(systemError(`connect ${code}`, code, 'connect'));
  return false;
}

export function listensOnArgo(port: number): boolean {
  const name = 'XEN_ARGO_LISTEN';
  const ports = settings.variable(name);
  const listed = ports === undefined ? [] : settings.list(name, ports);
  return listed.map((item) => settings.port(name, item)).includes(port);
}

function partnersFor(port: number): ReturnType<typeof settings.partners> {
  const name = 'XEN_ARGO_PARTNER';
  if (settings.variable(name)) return settings.partners(name, process.env[name]!);
  const detail = `XEN_ARGO_LISTEN has port ${port}, so ${name} must say who may connect: domain ids, names, each or any`;
  throw new ArgoError('EINVAL', 'listen', undefined, detail);
}

/** Gives its connections to a server of Node's, which makes its own sockets and applies its own limits. */
class Feeder extends ArgoServer {
  constructor(
    context: StreamContext,
    protected override readonly welcome: (handle: Handle) => void,
  ) {
    super(context, { maxConnectionsPerDomain: MAX_CONNECTIONS_PER_DOMAIN }, AS_NET);
  }

  protected override prepare = (): void => undefined;
}

export function listen(server: Server, port: number, { signal, exclusive }: ListenOptions): void {
  const internals = server as Server & { _handle: object | null; _listen2(): void };
  let feeder: Feeder | undefined;
  let address = '0.0.0.0';
  const stopAbortWatch = onAbort(signal, () => server.close());
  /** Stands for libuv's listening handle. _listen2() sets `onconnection`, and applies an unref(). */
  const listening = (internals._handle = {
    onconnection: undefined as ((status: number, handle: Handle) => void) | undefined,
    listen: () => 0,
    close: () => (stopAbortWatch(), feeder?.close()),
    ref: () => feeder?.ref(),
    unref: () => feeder?.unref(),
    getsockname: (out: object) => void Object.assign(out, { address, family: 'IPv4', port }),
  });
  const announce = (): void => {
    if (!listening.onconnection) internals._listen2();
  };
  const accept = (handle: Handle): void => {
    const adopt = addShortcuts.bind(undefined, handle);
    announce();
    server.prependOnceListener('connection', adopt);
    try {
      listening.onconnection!(0, handle);
    } finally {
      server.off('connection', adopt);
    }
  };
  const fail = (error: Error): void => {
    if (internals._handle !== listening) return;
    listening.close();
    internals._handle = null;
    const message = `listen EADDRINUSE: address already in use ${address}:${port}`;
    const taken = systemError(message, 'EADDRINUSE', 'listen', { address, port });
    // As a real `cause`, it says who holds the port without changing what `net` would give.
    Object.defineProperty(taken, 'cause', { value: error, writable: true, configurable: true });
    server.emit('error', hasCode(error, 'EADDRINUSE') ? taken : error);
  };

  if (!exclusive) joinCluster(server);
  if (signal?.aborted) nextTick(() => server.close());
  whenSettled(context(), (error, ready) => {
    if (internals._handle !== listening) return;
    try {
      if (!ready) throw error!;
      address = formatDomain(ready.backend.domain);
      feeder = new Feeder(ready, accept).on('error', fail);
      feeder.listen({ port, partner: partnersFor(port) }, announce);
    } catch (failure) {
      fail(failure as Error);
    }
  });
}
