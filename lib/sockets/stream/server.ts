import { channel } from 'node:diagnostics_channel';
import { type AddressInfo, Server } from 'node:net';

import { type Address, formatDomain, type Partner } from '../../abi/address';
import { nextTick } from '../../loop/scheduler';
import { onAbort } from '../../support/abort';
import type { CodedError, Subscribe } from '../../support/events';
import * as validate from '../../support/validate';
import { type PartnerSpec, wantedPartner } from '../partners/spec';
import type { Handle, StreamContext } from './handle';
import { StreamListener } from './listener';
import {
  bothForms,
  type ListenOptions,
  listenPlan,
  type ServerOptions,
  streamSettings,
} from './options';
import { ArgoStream } from './socket';

const accepted = channel('net.server.socket');

function stateError(code: string, message: string): Error {
  return Object.assign(new Error(message), { code });
}

const ignore = (): void => undefined;
const notRunning = (): Error => stateError('ERR_SERVER_NOT_RUNNING', 'The server is not running');

/** A connection that was refused because of a limit. */
export interface DroppedPeer {
  remoteDomain: number;
  remoteAddress: string;
  remotePort: number;
  remoteFamily: string;
  localAddress: string;
  localPort: number;
  localFamily: string;
}

export interface ServerEvents {
  listening: [];
  connection: [stream: ArgoStream];
  drop: [peer: DroppedPeer];
  partnerAdded: [domain: Partner];
  /** It has died or was removed, and its streams are reset. */
  partnerGone: [domain: Partner];
  /** One partner cannot be served. With no listener, this is a process warning. */
  partnerError: [error: CodedError, domain: Partner | undefined];
  error: [error: CodedError];
  close: [];
}

/** A `net.Server` that accepts streams over Argo. */
export class ArgoServer extends Server {
  declare on: Subscribe<ServerEvents, this>;
  declare once: Subscribe<ServerEvents, this>;
  declare addListener: Subscribe<ServerEvents, this>;
  declare prependListener: Subscribe<ServerEvents, this>;
  declare prependOnceListener: Subscribe<ServerEvents, this>;
  /** Undefined for no limit. */
  // eslint-disable-next-line @typescript-eslint/no-explicit-any -- net's type leaves out undefined
  declare maxConnections: any;

  private readonly listener: StreamListener;
  private stopAbortWatch: (() => void) | undefined;
  private owesClose = false;
  /** Whether the last listen() has got as far as `listening`. */
  private hasListened = false;

  /** @internal */
  constructor(
    private readonly context: StreamContext,
    options: ServerOptions,
  ) {
    const settings = streamSettings(options);
    const { maxConnectionsPerDomain = 1024, stallTimeout = 3000 } = options;
    const pauseOnConnect = validate.flag('pauseOnConnect', options.pauseOnConnect);
    const maxPerDomain = validate.uint32('maxConnectionsPerDomain', maxConnectionsPerDomain);
    super({ allowHalfOpen: settings.allowHalfOpen, pauseOnConnect });
    Object.defineProperties(this, {
      listening: { get: () => this.listener.partners !== undefined },
      connections: { get: () => this.listener.connections },
    });
    this.listener = new StreamListener({
      events: this,
      settings,
      stallTimeout: validate.milliseconds('stallTimeout', stallTimeout) || Infinity,
      admits: (remote, local, fromThere) => {
        if (settings.blockList?.check(formatDomain(remote.domain), 'ipv4')) return 'block-list';
        const isFull = this.listener.connections >= (this.maxConnections ?? Infinity);
        if (!isFull && fromThere < maxPerDomain) return true;
        this.announceDrop(remote, local);
        return isFull ? 'max-connections' : 'max-connections-per-domain';
      },
      prepare: (connection) => {
        // It may fail before the program has heard of it.
        Object.assign(new ArgoStream(context, connection), { server: this }).on('error', ignore);
      },
      onConnection: (connection) => {
        this.welcome(connection, pauseOnConnect);
      },
      onReleased: () => {
        this.emitCloseIfDrained();
      },
      onListening: () => {
        this.hasListened = true;
        this.emit('listening');
      },
      onStopped: (error) => {
        if (error) nextTick(() => this.emit('error', error));
        // As on `net`, a listen() that has failed leaves nothing to close.
        if (error && !this.hasListened) this.stopAbortWatch?.();
        else this.close();
      },
    });
  }

  /** The domains that have a ring now. */
  get partners(): Partner[] {
    return this.listener.partners?.list ?? [];
  }

  override address(): (Address & AddressInfo) | null {
    const { partners } = this.listener;
    return partners
      ? bothForms({ domain: this.context.backend.domain, port: partners.port })
      : null;
  }

  /** A wrong argument throws. A failure to bind is an `error` event. */
  override listen(options: ListenOptions, onListening?: () => void): this;
  override listen(...args: never[]): this;
  override listen(options: ListenOptions, onListening?: () => void): this {
    const plan = listenPlan(options);
    const signal = validate.abortSignal('signal', options.signal);
    if (this.listening) {
      throw stateError('ERR_SERVER_ALREADY_LISTEN', 'The server is already listening');
    }
    if (validate.callback('onListening', onListening)) this.once('listening', onListening!);
    if (signal?.aborted) return this.close();

    this.hasListened = false;
    try {
      this.listener.listen(this.context, plan);
      this.stopAbortWatch = onAbort(signal, () => this.close());
    } catch (error) {
      nextTick(() => this.emit('error', error));
    }
    return this;
  }

  /** Lets one more domain connect. `partnerAdded` or `partnerError` follows. */
  addPartner(partner: PartnerSpec): this {
    const wanted = wantedPartner('partner', partner);
    if (!this.listener.partners) throw notRunning();
    this.listener.partners.add(wanted);
    return this;
  }

  /** Takes a domain's access away at once, and resets its streams. */
  removePartner(partner: PartnerSpec): this {
    const wanted = wantedPartner('partner', partner);
    if (!this.listener.partners) throw notRunning();
    this.listener.partners.remove(wanted);
    return this;
  }

  /** Stops accepting. `close` comes when the open streams have closed too. */
  override close(callback?: (error?: Error) => void): this {
    // Anything else is ignored, as in `net`: `process.on('SIGTERM', close)` passes a name.
    if (typeof callback === 'function') {
      const error = this.listening ? undefined : notRunning();
      this.once('close', () => {
        callback(error);
      });
    }
    this.owesClose = true;
    this.stopAbortWatch?.();
    this.listener.close();
    this.emitCloseIfDrained();
    return this;
  }

  override async [Symbol.asyncDispose](): Promise<void> {
    if (this.listening) await new Promise((resolve) => this.close(resolve));
  }

  override getConnections(callback: (error: Error | null, count: number) => void): this {
    nextTick(callback, null, this.listener.connections);
    return this;
  }

  override ref(): this {
    this.listener.setReferenced(true);
    return this;
  }

  override unref(): this {
    this.listener.setReferenced(false);
    return this;
  }

  private welcome(connection: Handle, paused: boolean): void {
    const stream = connection.socket.off('error', ignore);
    if (paused) stream.pause();
    else stream.read(0);
    this.emit('connection', stream);
    if (accepted.hasSubscribers) accepted.publish({ socket: stream });
  }

  private announceDrop(remote: Address, local: Address): void {
    const peer: DroppedPeer = {
      localAddress: formatDomain(local.domain),
      localPort: local.port,
      localFamily: 'IPv4',
      remoteAddress: formatDomain(remote.domain),
      remotePort: remote.port,
      remoteFamily: 'IPv4',
      remoteDomain: remote.domain,
    };
    nextTick(() => this.emit('drop', peer));
  }

  private emitCloseIfDrained(): void {
    if (!this.owesClose || this.listening || this.listener.connections > 0) return;
    this.owesClose = false;
    nextTick(() => this.emit('close'));
  }
}
