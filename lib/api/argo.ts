import type { Agent } from 'node:http';
import type { Server } from 'node:net';

import { openBackend } from '../backends/open';
import { type OpenOptions, resolveOptions } from '../backends/options';
import type { DomainInfo } from '../domains/contract';
import { domainName, lookup, toInfo } from '../domains/names';
import { watchDomains } from '../domains/watch';
import { activityOf, tools } from '../inspect/activity';
import type { Stats } from '../inspect/stats';
import { type ArgoAgentOptions, createAgent } from '../sockets/agent';
import { DatagramSocket, type SocketOptions } from '../sockets/datagram/socket';
import { serve, type ServeOptions } from '../sockets/serve';
import { Handle } from '../sockets/stream/handle';
import {
  type ConnectOptions,
  dialPlan,
  type HostConnectOptions,
  type ServerOptions,
  streamSettings,
} from '../sockets/stream/options';
import { ArgoServer } from '../sockets/stream/server';
import { ArgoStream } from '../sockets/stream/socket';
import { UnreadBudget } from '../sockets/stream/unread-budget';
import * as validate from '../support/validate';
import { ArgoCore } from './core';

/** This domain's Argo: the four operations, and sockets on top of them. */
export class Argo extends ArgoCore {
  // A handle that is garbage collected closes when idle, so what may yet listen or connect holds it.
  private readonly streams = {
    backend: this.implementation,
    budget: new UnreadBudget(),
    names: this.implementation.domains,
    handle: this,
  };

  /**
   * How many bytes from one domain may lie unread in this handle's streams. Beyond that, those of its
   * streams that have gone unread for longest fail with `ENOBUFS`. Default 64 MiB.
   */
  get maxUnreadPerDomain(): number {
    return this.streams.budget.limit;
  }

  set maxUnreadPerDomain(bytes: number) {
    this.streams.budget.limit =
      bytes === Infinity
        ? bytes
        : validate.integer('maxUnreadPerDomain', bytes, 1, Number.MAX_SAFE_INTEGER);
  }

  /** The live domains of this host, in order of id. */
  async domains(): Promise<DomainInfo[]> {
    this.implementation.lifetime.assertOpen('lookup');
    return (await this.implementation.domains.list()).map(toInfo);
  }

  /**
   * What domains() gives, now and after each change, until the loop is left or the handle closes.
   * Aborting the signal ends the loop with an `AbortError`.
   */
  watchDomains(
    options: { signal?: AbortSignal | undefined } = {},
  ): AsyncGenerator<DomainInfo[], void> {
    const signal = validate.abortSignal('signal', validate.object('options', options).signal);
    return watchDomains(this.implementation.domains, this.implementation.lifetime, signal);
  }

  /** The id that this name, in any letter case, has now. Rejects with `ENOTFOUND` if it has none. */
  async lookup(name: string): Promise<number> {
    domainName('name', name);
    this.implementation.lifetime.assertOpen('lookup');
    return (await lookup(this.implementation.domains, name)).domain;
  }

  /** The socket is bound when this returns. */
  createSocket(options: SocketOptions): DatagramSocket {
    return new DatagramSocket(this.implementation, options);
  }

  createServer(onConnection?: (stream: ArgoStream) => void): ArgoServer;
  createServer(options: ServerOptions, onConnection?: (stream: ArgoStream) => void): ArgoServer;
  createServer(
    first: ServerOptions | ((stream: ArgoStream) => void) = {},
    second?: (stream: ArgoStream) => void,
  ): ArgoServer {
    const [options, listener] = typeof first === 'function' ? [{}, first] : [first, second];
    const server = new ArgoServer(this.streams, options);
    return listener ? server.on('connection', validate.callback('onConnection', listener)) : server;
  }

  /**
   * Has an http, https, http2, tls or net server listen on Argo, with its own timeouts, limits and
   * close() at work. The server that this returns manages the partners, and closing either closes both.
   * `resetOnDestroy` is false by default. One server can be served on several ports.
   */
  serve(server: Server, options: ServeOptions): ArgoServer {
    return serve((settings) => this.createServer(settings), server, options);
  }

  /** A wrong argument or a closed handle throws. Any other failure is an `error` event. */
  connect(options: ConnectOptions | HostConnectOptions, onConnect?: () => void): ArgoStream {
    const settings = streamSettings(options);
    const plan = dialPlan(options);
    const timeout = validate.milliseconds('timeout', options.timeout ?? 0);
    validate.callback('onConnect', onConnect);
    this.implementation.lifetime.assertOpen('connect');

    const stream = new ArgoStream(this.streams, new Handle(settings), options);
    if (timeout) stream.setTimeout(timeout);
    return stream.dial(plan, onConnect);
  }

  /** Counters since this handle was opened, and a row for each of its streams, servers and sockets. */
  stats(): Stats {
    return tools().statsOf(activityOf(this.implementation));
  }

  /** An `http.Agent` for the hosts `NAME.argo`, `N.argo` and `1.0.0.N`. */
  createAgent(options: ArgoAgentOptions = {}): Agent {
    return createAgent((to) => this.connect(to), validate.object('options', options));
  }
}

/** Opens Argo for this domain, and reclaims the rings of processes that have died in it. */
export async function open(options: OpenOptions = {}): Promise<Argo> {
  const { backend, context } = await openBackend(resolveOptions(options));
  return new Argo(backend, context);
}
