import { AsyncResource } from 'node:async_hooks';
import { channel } from 'node:diagnostics_channel';
import { type AddressInfo, Server } from 'node:net';

import { type Address, formatDomain, type Partner } from '../../abi/address';
import { XEN_ARGO_DOMID_ANY as ANY } from '../../abi/constants';
import { ArgoError } from '../../abi/errors';
import type { Channel, Listener } from '../../backends/contract';
import { activityOf } from '../../inspect/activity';
import type { RefusalCause } from '../../inspect/contract';
import type { Lease } from '../../loop/lifetime';
import { nextTick } from '../../loop/scheduler';
import { onAbort } from '../../support/abort';
import { now } from '../../support/clock';
import type { CodedError, Subscribe } from '../../support/events';
import { trace } from '../../support/trace';
import * as validate from '../../support/validate';
import { Partners } from '../partners/partners';
import { type PartnerPlan, partnerPlan, type PartnerSpec, wantedPartner } from '../partners/spec';
import { Handle, type StreamContext } from './handle';
import { assertNodeFits } from './node-internals';
import { bothForms, type ListenOptions, type ServerOptions, streamSettings } from './options';
import { ArgoStream } from './socket';

/** 64 pages. Three writes of 64 KiB fit whole, which halves the hypercalls of a bulk transfer. */
const SOLE_RING_SIZE = 262_080;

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

  /** @internal What `net` counts its sockets in, for close() and getConnections(). */
  declare protected _connections: number;

  /** Set while it listens. */
  private members: Partners<Listener> | undefined;
  private lease: Lease | undefined;
  private stopAbortWatch: (() => void) | undefined;
  /** Its open streams, which outlast a listen(). */
  private readonly byDomain = new Map<number, Set<Handle>>();
  private readonly inspected = { partners: undefined as typeof this.members, connections: 0 };
  private readonly isPausing: boolean;
  private readonly maxPerDomain: number;
  private readonly stallTimeout: number;
  private isReferenced = true;

  /** @internal */
  constructor(
    private readonly context: StreamContext,
    options: ServerOptions,
    private readonly settings = streamSettings(options),
  ) {
    const { maxConnectionsPerDomain = 1024, stallTimeout = 3000 } = options;
    const pauseOnConnect = validate.flag('pauseOnConnect', options.pauseOnConnect);
    super({ allowHalfOpen: settings.allowHalfOpen, pauseOnConnect });
    this.isPausing = pauseOnConnect;
    this.maxPerDomain = validate.uint32('maxConnectionsPerDomain', maxConnectionsPerDomain);
    this.stallTimeout = validate.milliseconds('stallTimeout', stallTimeout) || Infinity;
    Object.defineProperties(this, {
      listening: { get: () => this.members !== undefined },
      connections: { get: () => this._connections },
    });
  }

  /** The domains that have a ring now. */
  get partners(): Partner[] {
    return this.members?.list ?? [];
  }

  override address(): (Address & AddressInfo) | null {
    const { members, context } = this;
    return members ? bothForms({ domain: context.backend.domain, port: members.port }) : null;
  }

  /** A wrong argument throws. A failure to bind is an `error` event. */
  override listen(options: ListenOptions, onListening?: () => void): this;
  override listen(...args: never[]): this;
  override listen(options: ListenOptions, onListening?: () => void): this {
    const plan = partnerPlan(validate.object('options', options), SOLE_RING_SIZE);
    const signal = validate.abortSignal('signal', options.signal);
    if (this.listening) {
      throw stateError('ERR_SERVER_ALREADY_LISTEN', 'The server is already listening');
    }
    if (validate.callback('onListening', onListening)) this.once('listening', onListening!);
    if (signal?.aborted) return this.close();

    try {
      this.start(plan);
      this.stopAbortWatch = onAbort(signal, () => this.close());
    } catch (error) {
      nextTick(() => this.emit('error', error));
    }
    return this;
  }

  /** Lets one more domain connect. `partnerAdded` or `partnerError` follows. */
  addPartner(partner: PartnerSpec): this {
    const wanted = wantedPartner('partner', partner);
    if (!this.members) throw notRunning();
    this.members.add(wanted);
    return this;
  }

  /** Takes a domain's access away at once, and resets its streams. */
  removePartner(partner: PartnerSpec): this {
    const wanted = wantedPartner('partner', partner);
    if (!this.members) throw notRunning();
    this.members.remove(wanted);
    return this;
  }

  /** Stops accepting. `close` comes when the open streams have closed too. */
  override close(callback?: (error?: Error) => void): this {
    const { listening } = this;
    // Anything else is ignored, as in `net`: `process.on('SIGTERM', close)` passes a name.
    if (listening && typeof callback === 'function') this.once('close', callback);
    this.stop();
    // `net` takes this server for one that is not running, and would tell the callback so.
    return super.close(listening ? undefined : callback);
  }

  override async [Symbol.asyncDispose](): Promise<void> {
    if (this.listening) await new Promise((resolve) => this.close(resolve));
  }

  override ref(): this {
    this.lease?.setRef((this.isReferenced = true));
    return this;
  }

  override unref(): this {
    this.lease?.setRef((this.isReferenced = false));
    return this;
  }

  /** @internal Gives the handle its socket, which must not read yet. */
  protected prepare(handle: Handle): void {
    // It may fail before the program has heard of it.
    Object.assign(new ArgoStream(this.context, handle), { server: this }).on('error', ignore);
  }

  /** @internal */
  protected welcome(handle: Handle): void {
    const stream = handle.socket.off('error', ignore);
    if (this.isPausing) stream.pause();
    else stream.read(0);
    this.emit('connection', stream);
    if (accepted.hasSubscribers) accepted.publish({ socket: stream });
  }

  private start(plan: PartnerPlan): void {
    const { stallTimeout } = this;
    const { backend, names } = this.context;
    const accept = this.accept.bind(this, new AsyncResource('ARGOSERVER'));
    let hasListened = false;
    backend.lifetime.assertOpen('listen');
    assertNodeFits();
    this.members = this.inspected.partners = new Partners(backend, plan, {
      events: this,
      open: (binding, onFailure) => backend.listen(binding, { stallTimeout, accept, onFailure }),
      onReady: () => {
        hasListened = true;
        this.emit('listening');
      },
      onNarrowed: this.resetStreams.bind(this),
      onFailure: (error) => {
        nextTick(() => this.emit('error', error));
        this.stop();
        // As on `net`, a listen() that has failed leaves nothing to close.
        if (hasListened) this.close();
      },
    });
    this.lease = backend.lifetime.lease((exiting) => {
      this.stop();
      if (!exiting) this.close();
    });
    this.lease.setRef(this.isReferenced);
    activityOf(backend).servers.set(this.inspected, now());
    names?.isCurrent();
    trace('listening on port %d', this.members.port);
  }

  /** The streams go on. */
  private stop(): void {
    const { members } = this;
    this.members = undefined;
    this.stopAbortWatch?.();
    activityOf(this.context.backend).servers.delete(this.inspected);
    this.lease?.end();
    members?.close();
  }

  private accept(scope: AsyncResource, channel: Channel): Handle | undefined {
    const { context } = this;
    const { remote, localPort } = channel;
    const local = { domain: context.backend.domain, port: localPort };
    const peer = context.names?.last(remote.domain);
    const cause = scope.runInAsyncScope(() => this.refusal(remote, local));
    if (cause) {
      trace('refused %d:%d on port %d: %s', remote.domain, remote.port, localPort, cause);
      activityOf(context.backend).refused(local, remote, peer?.name ?? undefined, cause);
      return undefined;
    }
    // Made outside the server's scope, since on `net` its events have no async context either.
    const handle = new Handle(this.settings);
    handle.join(context, {
      isClient: false,
      onOpen: () => {
        this.track(remote.domain, handle);
        scope.runInAsyncScope(this.prepare.bind(this, handle));
        handle.announce(peer, scope, this.welcome.bind(this, handle));
      },
    });
    handle.attach(channel);
    return handle;
  }

  private refusal(remote: Address, local: Address): RefusalCause | undefined {
    if (this.members?.bars(remote.domain)) return 'not-a-partner';
    if (this.settings.blockList?.check(formatDomain(remote.domain), 'ipv4')) return 'block-list';
    const isFull = this.connections >= (this.maxConnections ?? Infinity);
    const fromThere = this.byDomain.get(remote.domain)?.size ?? 0;
    if (!isFull && fromThere < this.maxPerDomain) return undefined;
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
    return isFull ? 'max-connections' : 'max-connections-per-domain';
  }

  private track(domain: number, handle: Handle): void {
    const fromThere = this.byDomain.get(domain) ?? new Set();
    this.byDomain.set(domain, fromThere.add(handle));
    this.inspected.connections = ++this._connections;
    handle.onReleased = () => {
      fromThere.delete(handle);
      if (fromThere.size === 0) this.byDomain.delete(domain);
      this.inspected.connections = --this._connections;
      if (!this.listening) super.close();
    };
  }

  private resetStreams(dropped?: number): void {
    const { members } = this;
    const why = 'its domain is gone, or is no longer a partner';
    for (const [domain, handles] of this.byDomain) {
      // Streams from before this listen() are none of its business, unless their domain is named.
      const isOut = dropped === ANY ? !members?.admits(domain) : members?.bars(domain);
      if (domain !== dropped && !isOut) continue;
      for (const each of handles) each.reset(new ArgoError('ECONNRESET', 'read', each.remote, why));
    }
  }
}
