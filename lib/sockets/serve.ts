// Puts a server of Node's on Argo. Its timeouts start with its `listening` event, and its close() waits
// for the sockets that it counts, so handing it the streams is not enough.
import { Server, type Socket } from 'node:net';

import * as validate from '../support/validate';
import type { ListenOptions, ServerOptions } from './stream/options';
import type { ArgoServer } from './stream/server';
import { ArgoStream } from './stream/socket';

export interface ServeOptions extends ListenOptions, ServerOptions {}

/** A server's own options, and the private members by which it and its sockets keep count. */
interface Served extends Server {
  allowHalfOpen: boolean;
  pauseOnConnect: boolean;
  blockList?: ServerOptions['blockList'];
  _handle: unknown;
  _connections: number;
  _emitCloseIfDrained(): void;
}

/** The Argo servers that feed each server of Node's, until they have closed. */
const feeders = new WeakMap<Server, Set<ArgoServer>>();
/** Those that have emitted `listening`. */
const ready = new WeakSet<ArgoServer>();

/** A TLS socket says who its peer is, as the stream beneath it does. */
function showPeer(secure: Socket): void {
  const { _parent: stream } = secure as { _parent?: unknown };
  if (!(stream instanceof ArgoStream)) return;
  const { localDomain, remoteDomain, remoteName } = stream;
  Object.assign(secure, { localDomain, remoteDomain, remoteName });
}

/** Makes the server's own methods take in these Argo servers, beside any socket that it listens on itself. */
function adopt(server: Served): Set<ArgoServer> {
  const all = new Set<ArgoServer>();
  const listening = (): ArgoServer[] => [...all].filter((each) => each.listening);
  const [address, close, ref, unref, emitCloseIfDrained] = (
    ['address', 'close', 'ref', 'unref', '_emitCloseIfDrained'] as const
  ).map((name): (() => unknown) => server[name].bind(server));
  const members = {
    address: () => address!() ?? listening()[0]?.address() ?? null,
    close(callback?: unknown) {
      const open = listening();
      for (const each of open) each.close();
      // Node would report that it was not running.
      if (open.length > 0 && typeof callback === 'function')
        server.once('close', callback as () => void);
      return Reflect.apply(close!, server, open.length > 0 ? [] : [callback]) as unknown;
    },
    ref: () => (listening().forEach((each) => each.ref()), ref!()),
    unref: () => (listening().forEach((each) => each.unref()), unref!()),
    _emitCloseIfDrained: () => all.size > 0 || emitCloseIfDrained!(),
  };
  for (const [name, value] of Object.entries(members))
    Object.defineProperty(server, name, { value, writable: true, configurable: true });
  const get = (): boolean => !!server._handle || listening().length > 0;
  Object.defineProperty(server, 'listening', { get, configurable: true });
  server.prependListener('secureConnection', showPeer);
  feeders.set(server, all);
  return all;
}

export function serve(
  createServer: (options: ServerOptions) => ArgoServer,
  given: Server,
  options: ServeOptions,
): ArgoServer {
  if (!((given as unknown) instanceof Server) || 'addPartner' in given) {
    const wanted = 'an http, https, http2, tls or net server, such as http.createServer(app) gives';
    throw validate.typeError('server', wanted, given);
  }
  const server = given as Served;
  const {
    allowHalfOpen = server.allowHalfOpen,
    pauseOnConnect = server.pauseOnConnect,
    blockList = server.blockList,
    resetOnDestroy = false,
  } = validate.object('options', options);
  const settings = { ...options, allowHalfOpen, pauseOnConnect, blockList, resetOnDestroy };
  const feeder = createServer(settings).listen(options);
  const all = (feeders.get(server) ?? adopt(server)).add(feeder);
  const isAlone = (): boolean =>
    !server._handle && [...all].every((each) => each === feeder || !each.listening);

  let limit: unknown;
  Object.defineProperty(feeder, 'maxConnections', {
    get: () => limit ?? server.maxConnections,
    set: (value) => (limit = value as unknown),
  });
  const closeFeeder = feeder.close.bind(feeder);
  feeder.close = (callback) => {
    const wasListening = feeder.listening;
    closeFeeder(callback);
    // An HTTP server closes its idle connections, which would keep both open.
    if (wasListening && isAlone()) (Object.getPrototypeOf(server) as Server).close.call(server);
    return feeder;
  };
  return feeder
    .on('listening', () => {
      // It has emitted that already if it listens elsewhere too.
      const isFirst =
        !server._handle && ![...all].some((each) => ready.has(each) && each.listening);
      ready.add(feeder);
      if (isFirst) server.emit('listening');
    })
    .on('connection', (stream) => {
      server._connections++;
      server.emit('connection', Object.assign(stream, { server, _server: server }));
    })
    .on('drop', (peer) => server.emit('drop', peer))
    .on('error', (error) => {
      if (!feeder.listening) all.delete(feeder);
      const isHeard = feeder.listenerCount('error') > 1;
      if (server.listenerCount('error') > 0 || !isHeard) server.emit('error', error);
    })
    .on('close', () => {
      all.delete(feeder);
      server._emitCloseIfDrained();
    });
}
