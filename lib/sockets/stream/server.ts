import { EventEmitter } from 'node:events';

import type { Address } from '../../abi/address';
import type { Lease } from '../../support/lifetime';
import * as validate from '../../support/validate';
import { onAbort } from '../abort';
import { bindAll } from '../bind';
import { type Acceptor, Endpoint, type Syn } from './endpoint';
import {
  type ListenOptions,
  type ServerOptions,
  type StreamSettings,
  streamSettings,
} from './options';
import type { Stack } from './stack';
import { ArgoStream } from './stream';

/** 64 pages. Three writes of 64 KiB fit whole, which halves the hypercalls of a bulk transfer. */
const SOLE_RING_SIZE = 262_080;

function stateError(code: string, message: string): Error {
  return Object.assign(new Error(message), { code });
}

/** Accepts streams, as `net.Server` does. */
export class ArgoServer extends EventEmitter<{
  listening: [];
  connection: [stream: ArgoStream];
  /** A connection was refused because of a limit. */
  drop: [peer: { remoteDomain: number; remotePort: number }];
  error: [error: Error];
  close: [];
}> {
  maxConnections: number | undefined;

  private readonly settings: StreamSettings;
  private readonly pauseOnConnect: boolean;
  private readonly maxPerDomain: number;
  private readonly acceptor: Acceptor;
  private readonly perDomain = new Map<number, number>();
  private connections = 0;
  private bound:
    { port: number; endpoints: Endpoint[]; lease: Lease; stopAbortWatch: () => void } | undefined;
  private referenced = true;
  private owesClose = false;

  /** @internal */
  constructor(
    private readonly stack: Stack,
    options: ServerOptions,
  ) {
    super();
    this.settings = streamSettings(options);
    const { pauseOnConnect, maxConnectionsPerDomain = 1024, stallTimeout = 3000 } = options;
    this.pauseOnConnect = validate.flag('pauseOnConnect', pauseOnConnect);
    this.maxPerDomain = validate.uint32('maxConnectionsPerDomain', maxConnectionsPerDomain);
    this.acceptor = {
      stallTimeout: validate.milliseconds('stallTimeout', stallTimeout) || Infinity,
      accept: (syn) => this.accept(syn),
      onFailure: (error) => {
        this.close();
        process.nextTick(() => this.emit('error', error));
      },
    };
  }

  get listening(): boolean {
    return this.bound !== undefined;
  }

  address(): Address | null {
    return this.bound ? { domain: this.stack.domain.id, port: this.bound.port } : null;
  }

  /** A wrong argument throws. A failure to bind is an `error` event. */
  listen(options: ListenOptions, onListening?: () => void): this {
    const port = validate.uint32('port', validate.object('options', options).port);
    const partners = validate.partnerIds('partner', options.partner);
    const { ringSize = partners.length === 1 ? SOLE_RING_SIZE : undefined } = options;
    const size = validate.ringSize('ringSize', ringSize);
    const signal = validate.abortSignal('signal', options.signal);
    if (this.bound)
      throw stateError('ERR_SERVER_ALREADY_LISTEN', 'The server is already listening');
    if (validate.callback('onListening', onListening)) this.once('listening', onListening!);
    if (signal?.aborted) return this.close();

    try {
      this.bind(port, partners, size, signal);
    } catch (error) {
      process.nextTick(() => this.emit('error', error as Error));
      return this;
    }
    const { bound } = this;
    process.nextTick(() => this.bound === bound && this.emit('listening'));
    return this;
  }

  /** Stops accepting. `close` comes when the open streams have closed too. */
  close(callback?: (error?: Error) => void): this {
    const { bound } = this;
    if (validate.callback('callback', callback)) {
      const error = bound
        ? undefined
        : stateError('ERR_SERVER_NOT_RUNNING', 'The server is not running');
      this.once('close', () => {
        callback!(error);
      });
    }
    this.owesClose = true;
    this.unbind();
    this.emitCloseIfDrained();
    return this;
  }

  getConnections(callback: (error: Error | null, count: number) => void): this {
    process.nextTick(callback, null, this.connections);
    return this;
  }

  ref(): this {
    this.bound?.lease.setRef(true);
    this.referenced = true;
    return this;
  }

  unref(): this {
    this.bound?.lease.setRef(false);
    this.referenced = false;
    return this;
  }

  private bind(wanted: number, partners: number[], size: number, signal?: AbortSignal): void {
    const { stack } = this;
    stack.domain.assertOpen('listen');
    const { port, bound: endpoints } = bindAll(
      stack.domain.id,
      wanted,
      partners,
      (port, partner) => {
        const retired = [...stack.retired].find(
          ({ spec }) => spec.port === port && spec.partner === partner,
        );
        return retired ?? new Endpoint(stack, { port, partner, size });
      },
    );
    for (const endpoint of endpoints) endpoint.serve(this.acceptor);
    const lease = stack.domain.lease((exiting) => {
      if (exiting) this.unbind();
      else this.close();
    });
    lease.setRef(this.referenced);
    this.bound = { port, endpoints, lease, stopAbortWatch: onAbort(signal, () => this.close()) };
  }

  private unbind(): void {
    const { bound } = this;
    if (!bound) return;
    this.bound = undefined;
    bound.stopAbortWatch();
    bound.lease.end();
    for (const endpoint of bound.endpoints) endpoint.close();
  }

  private accept(syn: Syn): boolean {
    const { domain, port } = syn.route;
    const fromThere = this.perDomain.get(domain) ?? 0;
    if (this.connections >= (this.maxConnections ?? Infinity) || fromThere >= this.maxPerDomain) {
      process.nextTick(() => this.emit('drop', { remoteDomain: domain, remotePort: port }));
      return false;
    }

    const stream = new ArgoStream(this.stack, syn.route, this.settings);
    this.count(domain, 1);
    stream.once('close', () => {
      this.count(domain, -1);
      this.emitCloseIfDrained();
    });
    if (this.pauseOnConnect) stream.pause();
    stream.accept(syn);
    this.emit('connection', stream);
    return true;
  }

  private count(domain: number, change: number): void {
    const count = (this.perDomain.get(domain) ?? 0) + change;
    this.connections += change;
    if (count > 0) this.perDomain.set(domain, count);
    else this.perDomain.delete(domain);
  }

  private emitCloseIfDrained(): void {
    if (!this.owesClose || this.bound || this.connections > 0) return;
    this.owesClose = false;
    process.nextTick(() => this.emit('close'));
  }
}
