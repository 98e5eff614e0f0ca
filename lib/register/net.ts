// Sends connections and listeners to Argo. Everything in Node that speaks TCP goes through these two.
import dns, { type LookupAddress } from 'node:dns';
import { isIP, type LookupFunction, Server, Socket } from 'node:net';

import { lookUpOurs } from './dns';
import { argoAddress, isArgoHost } from './hosts';
import { library } from './library';
import { type Method, replace } from './replace';

interface Options {
  host?: unknown;
  port?: unknown;
  path?: unknown;
  lookup?: unknown;
  autoSelectFamily?: unknown;
  signal?: AbortSignal;
  exclusive?: boolean;
}

/** The arguments of connect() or listen(), in any of their forms, as options and perhaps a callback. */
function normalize(given: unknown[]): [Options, ...unknown[]] {
  const args = Array.isArray(given[0]) ? (given[0] as unknown[]) : given;
  const [first, second] = args;
  const callback = args.slice(-1).filter((last) => typeof last === 'function');
  if (typeof first === 'object' && first !== null) return [first, ...callback];
  if (typeof first === 'string' && !(Number(first) >= 0)) return [{ path: first }, ...callback];
  return [{ port: first, host: typeof second === 'string' ? second : undefined }, ...callback];
}

/** An ordinary name can stand for a domain too, as in /etc/hosts. Its other addresses go first. */
function watchingAnswers(
  socket: Socket,
  lookup: LookupFunction,
  signal?: AbortSignal,
): LookupFunction {
  return (host, options, callback) => {
    lookup(host, options, (error, answer, family) => {
      const all = Array.isArray(answer) ? answer : [{ address: answer, family }];
      const isOurs = (each: Partial<LookupAddress> | undefined): boolean =>
        typeof each?.address === 'string' && argoAddress(each.address) !== undefined;
      if (error || !socket.connecting || !all.some(isOurs)) {
        callback(error, answer, family);
      } else if (signal?.aborted && 'encrypted' in socket) {
        // TLS gave up its state while the socket was made, and nobody would ever close the connection.
        socket.destroy();
      } else if (all.every(isOurs)) {
        const address = argoAddress(all[0]!.address)!;
        library().moveToArgo(socket);
        callback(null, Array.isArray(answer) ? [{ address, family: 4 }] : address, 4);
      } else {
        callback(null, all.filter((each) => !isOurs(each)) as LookupAddress[]);
      }
    });
  };
}

const connectThrough = (connect: Method<Socket>): Method<Socket> =>
  function (...args) {
    const [options, ...callback] = normalize(args);
    const { host, path, signal } = options;
    const lookup = options.lookup ?? dns.lookup;
    // What has the wrong type stays, for Node to refuse.
    const mayLookUp = typeof lookup === 'function';
    if (path || typeof host !== 'string') return connect.apply(this, args);
    if (!isArgoHost(host)) {
      if (isIP(host) || !mayLookUp) return connect.apply(this, args);
      const watching = watchingAnswers(this, lookup as LookupFunction, signal);
      return connect.call(this, { ...options, lookup: watching }, ...callback);
    }
    if (!library().prepareToConnect(this, signal)) return this;
    const ours = {
      host: argoAddress(host) ?? host,
      lookup: mayLookUp ? lookUpOurs : lookup,
      autoSelectFamily: options.autoSelectFamily !== true && (options.autoSelectFamily ?? false),
    };
    return connect.call(this, { ...options, ...ours }, ...callback);
  };

const listenThrough = (listen: Method<Server>): Method<Server> =>
  function (...args) {
    const [{ port, signal, exclusive }, callback] = normalize(args);
    const mayBeOurs = process.env.XEN_ARGO_LISTEN && !this.listening && Number(port) > 0;
    if (!mayBeOurs || !library().listensOnArgo(Number(port))) return listen.apply(this, args);
    if (callback) this.once('listening', callback as () => void);
    library().listen(this, Number(port), { signal, exclusive });
    return this;
  };

export function divertNet(): void {
  replace(Socket.prototype, 'connect', connectThrough);
  replace(Server.prototype, 'listen', listenThrough);
}
