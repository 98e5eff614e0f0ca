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
import type { PartnerPlan } from '../sockets/partners/partners';
import { Connector } from '../sockets/stream/connector';
import { Handle, type StreamContext } from '../sockets/stream/handle';
import { StreamListener } from '../sockets/stream/listener';
import { listenPlan, type StreamSettings, streamSettings } from '../sockets/stream/options';
import { UnreadBudget } from '../sockets/stream/unread-budget';
import { onAbort } from '../support/abort';
import * as settings from '../support/settings';
import { joinCluster } from './cluster';
import { listenThrough, makeConnectable, moveOnto } from './handles';

export { nextTick };

/** A kernel answers for a busy process, and gives up on a silent peer after about this long. */
const TCP_TIMEOUT_MS = 120_000;
/** Descriptors bound a TCP server. This stands in for them, for each domain. */
const MAX_CONNECTIONS_PER_DOMAIN = 16_384;
const STALL_TIMEOUT_MS = 3000;
const EHOSTUNREACH = 113;

function systemError(message: string, code: string, syscall: string, more: object): Error {
  const errno = -ERRNO[code as keyof typeof ERRNO];
  return Object.assign(new Error(message), { errno, code, syscall }, more);
}

const AS_NET: StreamSettings = {
  ...streamSettings({ resetOnDestroy: false, keepAliveTimeout: TCP_TIMEOUT_MS }),
  asNet(error, syscall, peerEnded) {
    if (!hasCode(error, 'ECONNRESET', 'EPIPE', 'ETIMEDOUT')) return error;
    const code = peerEnded ? 'EPIPE' : (error as Error & { code: string }).code;
    return systemError(`${syscall} ${code}`, code, syscall, {});
  },
};

let opened: Promise<StreamContext> | undefined;

/** One handle for the thread. After a failure, the next use tries again. */
function context(): Promise<StreamContext> {
  const open = async (): Promise<StreamContext> => {
    const { backend } = await openBackend(resolveOptions({}));
    return { backend, budget: new UnreadBudget() };
  };
  return (opened ??= open().catch((error: unknown) => {
    opened = undefined;
    throw error;
  }));
}

/** Out of the promise, so that what a listener throws is an uncaught exception. */
function withContext(use: (context: StreamContext) => void, fail: (error: Error) => void): void {
  context().then(
    (ready) => {
      nextTick(use, ready);
    },
    (error: unknown) => {
      nextTick(fail, error);
    },
  );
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

/** The TLS sockets that were made with a handle of ours, and have yet to connect. */
const prepared = new WeakSet<Socket>();

function connectableHandle(socket: Socket): Handle {
  const handle = new Handle(AS_NET);
  return makeConnectable(socket, handle, ({ address, port, localPort }, complete) => {
    const fail = (error: Error): void => {
      // Where TCP has no such failure, our own error says more than a number could.
      if (hasCode(error, 'ESRCH', 'ENODEV')) complete(-EHOSTUNREACH);
      else if (!hasCode(error, 'ECONNREFUSED', 'ETIMEDOUT', 'EADDRINUSE')) socket.destroy(error);
      else complete((error as Error & { errno: number }).errno);
    };
    const plan = { host: parseDomain(address), port, localPort, ringSize: undefined, waitMs: 0 };
    withContext(
      (ready) => {
        if (handle.closed) return;
        const events = { onOpen: complete.bind(undefined, 0), onGiveUp: fail };
        new Connector(ready, handle, { ...plan, connectTimeout: TCP_TIMEOUT_MS }, events);
      },
      (error) => handle.closed || socket.destroy(error),
    );
  });
}

/** For a TLS socket that is being made. */
export function handleFor(socket: Socket): object {
  prepared.add(socket);
  return connectableHandle(socket);
}

/** Gives a socket that has yet to connect a handle on Argo, in place of its own. */
export function moveToArgo(socket: Socket): void {
  moveOnto(socket, connectableHandle(socket));
}

/** False, with the socket's error under way, if it is in use or was aborted. */
export function prepareToConnect(socket: Socket, signal: AbortSignal | undefined): boolean {
  // With a signal that is aborted already, TLS has given up its state while the socket was made.
  if (prepared.delete(socket)) return !socket.destroyed && !signal?.aborted;
  // A new TLS socket says that it is connecting.
  const isNew = socket.pending && (!socket.connecting || 'encrypted' in socket);
  if (socket.destroyed || isNew) {
    moveToArgo(socket);
    return true;
  }
  const code = socket.connecting ? 'EALREADY' : 'EISCONN';
  socket.destroy(systemError(`connect ${code}`, code, 'connect', {}));
  return false;
}

export function listensOnArgo(port: number): boolean {
  const name = 'XEN_ARGO_LISTEN';
  const ports = settings.variable(name);
  if (ports === undefined) return false;
  return settings
    .list(name, ports)
    .map((item) => settings.port(name, item))
    .includes(port);
}

function planFor(port: number): PartnerPlan {
  const name = 'XEN_ARGO_PARTNER';
  const partners = settings.variable(name) && process.env[name];
  if (partners === undefined) {
    const detail = `XEN_ARGO_LISTEN has port ${port}, so ${name} must say who may connect: domain ids, names, each or any`;
    throw new ArgoError('EINVAL', 'listen', undefined, detail);
  }
  return listenPlan({ port, partner: settings.partners(name, partners) });
}

export function listen(server: Server, port: number, { signal, exclusive }: ListenOptions): void {
  if (!exclusive) joinCluster(server);
  let domain: number | undefined;
  let isClosed = false;
  const address = (): string => (domain === undefined ? '0.0.0.0' : formatDomain(domain));
  const fail = (error: Error): void => {
    if (isClosed) return;
    socket.abandon();
    const message = `listen EADDRINUSE: address already in use ${address()}:${port}`;
    const taken = systemError(message, 'EADDRINUSE', 'listen', { address: address(), port });
    // As a real `cause`, it says who holds the port without changing what `net` would give.
    Object.defineProperty(taken, 'cause', { value: error, writable: true, configurable: true });
    server.emit('error', hasCode(error, 'EADDRINUSE') ? taken : error);
  };
  const listener: StreamListener = new StreamListener({
    events: server,
    settings: AS_NET,
    stallTimeout: STALL_TIMEOUT_MS,
    admits: (_remote, _local, fromThere) => fromThere < MAX_CONNECTIONS_PER_DOMAIN,
    onConnection: (handle) => {
      socket.accept(handle);
    },
    onReleased: () => undefined,
    onListening: () => {
      socket.announce();
    },
    onStopped: (error) => {
      if (error) fail(error);
    },
  });
  const stopAbortWatch = onAbort(signal, () => server.close());
  const socket = listenThrough(server, {
    address: () => ({ address: address(), family: 'IPv4', port }),
    setReferenced: listener.setReferenced.bind(listener),
    close() {
      isClosed = true;
      stopAbortWatch();
      listener.close();
    },
  });
  if (signal?.aborted) nextTick(() => server.close());
  withContext((ready) => {
    if (isClosed) return;
    domain = ready.backend.domain;
    try {
      listener.listen(ready, planFor(port));
    } catch (error) {
      fail(error as Error);
    }
  }, fail);
}
