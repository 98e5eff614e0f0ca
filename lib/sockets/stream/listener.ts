import { AsyncResource } from 'node:async_hooks';
import type { EventEmitter } from 'node:events';

import type { Address } from '../../abi/address';
import { XEN_ARGO_DOMID_ANY as ANY } from '../../abi/constants';
import { ArgoError } from '../../abi/errors';
import type { Channel, Listener } from '../../backends/contract';
import { type Activity, activityOf } from '../../inspect/activity';
import type { RefusalCause } from '../../inspect/contract';
import type { Lease } from '../../loop/lifetime';
import { now } from '../../support/clock';
import { trace } from '../../support/trace';
import { type PartnerPlan, Partners } from '../partners/partners';
import { Handle, type StreamContext } from './handle';
import { assertNodeFits } from './node-internals';
import type { StreamSettings } from './options';
import { welcome } from './welcome';

/** The server that a StreamListener works for. */
export interface ServerSide {
  readonly events: EventEmitter;
  readonly settings: StreamSettings;
  readonly stallTimeout: number;
  /** Asked before each connection, with the number that its domain has open. False means too many. */
  admits(remote: Address, local: Address, fromThere: number): boolean | RefusalCause;
  /** Gives the handle its socket, which must not read yet. A server that has names needs this. */
  prepare?(handle: Handle): void;
  /** Must give the handle its socket, if it has none. */
  onConnection(handle: Handle): void;
  /** One of its streams has closed. */
  onReleased(): void;
  onListening(): void;
  /** It has stopped listening: for an error, or because its handle was closed. */
  onStopped(error: Error | undefined): void;
}

/** Accepts a server's connections from its partners, and keeps count of them from one listen to the next. */
export class StreamListener {
  partners: Partners<Listener> | undefined;
  connections = 0;

  private readonly byDomain = new Map<number, Set<Handle>>();
  private lease: Lease | undefined;
  private activity: Activity | undefined;
  private referenced = true;

  constructor(private readonly server: ServerSide) {}

  /** Throws if it fails at once. */
  listen(context: StreamContext, plan: PartnerPlan): void {
    const { server } = this;
    const { backend } = context;
    const scope = new AsyncResource('ARGOSERVER');
    const accept = (channel: Channel): Handle | undefined => this.accept(context, channel, scope);
    backend.lifetime.assertOpen('listen');
    assertNodeFits();
    this.partners = new Partners(backend, plan, {
      events: server.events,
      open: (binding, onFailure) =>
        backend.listen(binding, { stallTimeout: server.stallTimeout, accept, onFailure }),
      onReady: () => {
        server.onListening();
      },
      onNarrowed: (dropped) => {
        this.resetStreams(dropped);
      },
      onFailure: (error) => {
        this.close();
        server.onStopped(error);
      },
    });
    this.lease = backend.lifetime.lease((exiting) => {
      this.close();
      if (!exiting) server.onStopped(undefined);
    });
    this.lease.setRef(this.referenced);
    (this.activity = activityOf(backend)).servers.set(this, now());
    context.names?.isCurrent();
    trace('listening on port %d', this.partners.port);
  }

  /** The streams go on. */
  close(): void {
    const { partners, lease } = this;
    this.partners = this.lease = undefined;
    this.activity?.servers.delete(this);
    lease?.end();
    partners?.close();
  }

  setReferenced(on: boolean): void {
    this.referenced = on;
    this.lease?.setRef(on);
  }

  private accept(
    context: StreamContext,
    channel: Channel,
    scope: AsyncResource,
  ): Handle | undefined {
    const { server } = this;
    const { remote, localPort } = channel;
    const local = { domain: context.backend.domain, port: localPort };
    const peer = context.names?.last(remote.domain);
    const fromThere = this.byDomain.get(remote.domain)?.size ?? 0;
    const verdict = this.partners?.bars(remote.domain)
      ? 'not-a-partner'
      : scope.runInAsyncScope(() => server.admits(remote, local, fromThere));
    if (verdict !== true) {
      const cause = verdict || 'max-connections-per-domain';
      trace('refused %d:%d on port %d: %s', remote.domain, remote.port, localPort, cause);
      this.activity!.refused(local, remote, peer?.name ?? undefined, cause);
      return undefined;
    }
    // Made outside the server's scope, since on `net` its events have no async context either.
    const handle = new Handle(server.settings);
    handle.join(context, {
      isClient: false,
      onOpen: () => {
        this.track(remote.domain, handle);
        if (server.prepare) scope.runInAsyncScope(server.prepare.bind(server, handle));
        welcome(context, handle, peer, scope, server.onConnection.bind(server, handle));
      },
    });
    handle.attach(channel);
    return handle;
  }

  private track(domain: number, connection: Handle): void {
    const fromThere = this.byDomain.get(domain) ?? new Set();
    this.byDomain.set(domain, fromThere.add(connection));
    this.connections++;
    connection.onReleased = () => {
      fromThere.delete(connection);
      if (fromThere.size === 0) this.byDomain.delete(domain);
      this.connections--;
      this.server.onReleased();
    };
  }

  private resetStreams(dropped: number | undefined): void {
    const { partners } = this;
    for (const [domain, connections] of this.byDomain) {
      // Streams from before this listen() are none of its business, unless their domain is named.
      const isOut = dropped === ANY ? !partners?.admits(domain) : partners?.bars(domain);
      if (domain !== dropped && !isOut) continue;
      for (const connection of connections) {
        const why = 'its domain is gone, or is no longer a partner';
        connection.reset(new ArgoError('ECONNRESET', 'read', connection.remote, why));
      }
    }
  }
}
