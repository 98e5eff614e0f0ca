import { EventEmitter } from 'node:events';

import { ArgoError } from '../../abi/errors';
import type { Binding, Listener } from '../../backends/contract';
import { HUNG_UP, unixStreams } from '../../native/unix-streams';
import { Partners } from '../../sockets/partners/partners';
import { partnerPlan, type PartnerSpec } from '../../sockets/partners/spec';
import { ascii } from '../../support/text';
import { DEFAULT_RING_SIZE } from '../../support/validate';
import { type Role, userOf } from './client';
import type { Connection } from './connection';
import { errorLine } from './first-line';
import { PlainStream } from './plain-stream';
import type { Relay } from './relay';

/** The default of a server of the library's. */
const STALL_MS = 3000;

const keyOf = ({ client }: Connection, port: number): string =>
  JSON.stringify([userOf(client), port]);

/** A connection that began with LISTEN. It gives each call to a connection of the same user's that has sent ACCEPT. */
export class PlainServer implements Role {
  private partners: Partners<Listener> | undefined;
  /** Oldest first. One of the two is always empty. */
  private readonly calls = new Map<Relay, Binding>();
  private readonly acceptors = new Set<Connection>();
  private readonly streams = new Set<Relay>();

  constructor(
    private readonly connection: Connection,
    private readonly port: number,
    partner: PartnerSpec[],
  ) {
    const { plainServers, backend } = connection.client;
    if (plainServers.has(keyOf(connection, port))) {
      const detail = `this user has a LISTEN for port ${port} already. One line can name several domains`;
      throw new ArgoError('EADDRINUSE', 'listen', undefined, detail);
    }
    plainServers.set(keyOf(connection, port), this);
    // The policy is asked about each partner by its name, so those are read first.
    void backend.domains
      .list()
      .catch(() => undefined)
      .then(this.listen.bind(this, partner))
      .catch(connection.refuse.bind(connection));
  }

  static accept(connection: Connection, port: number): void {
    const server = connection.client.plainServers.get(keyOf(connection, port));
    const detail = `this user has no connection open that has sent "LISTEN ${port} <domains>"`;
    if (!server) throw new ArgoError('EINVAL', 'accept', undefined, detail);
    connection.role = { close: () => server.acceptors.delete(connection) };
    server.acceptors.add(connection);
    server.pair();
  }

  /** The streams go on. */
  close(): void {
    const { connection, port } = this;
    connection.client.plainServers.delete(keyOf(connection, port));
    this.partners?.close();
    const error = new ArgoError('ECANCELED', 'accept', undefined, `port ${port} has been closed`);
    for (const acceptor of this.acceptors) acceptor.refuse(error);
  }

  private listen(partner: PartnerSpec[]): void {
    const { connection, port } = this;
    const say = (line: Buffer): unknown => unixStreams().send(connection.socket.fd, line);
    connection.onEvents(0);
    if (connection.role !== this) return;
    const plan = partnerPlan({ port, partner }, DEFAULT_RING_SIZE);
    this.partners = new Partners(connection.client.backend, plan, {
      events: new EventEmitter().on('partnerError', (error: Error) =>
        say(errorLine('WARN', error)),
      ),
      open: this.bind.bind(this),
      onReady: () => say(Buffer.from('OK\n')),
      onNarrowed: (dropped) => {
        const error = new ArgoError('ECONNRESET', 'read', undefined, 'it is no longer a partner');
        for (const stream of this.streams) if (stream.domain === dropped) stream.revoke(error);
      },
      onFailure: connection.refuse.bind(connection),
    });
  }

  private bind(binding: Binding, fail: (error: Error) => void): Listener {
    const { client } = this.connection;
    const subject = client.gate.subjectOf(binding.partner);
    return client.ports.bind(client, { ...binding, stallTimeout: STALL_MS }, subject, {
      offer: (call) => {
        this.calls.set(call, binding);
        call.cleanups.push(() => this.calls.delete(call) || this.streams.delete(call));
        this.pair();
      },
      onClosed: (error) => {
        for (const [call, to] of this.calls) if (to === binding) this.calls.delete(call);
        if (error) fail(error);
      },
    });
  }

  private pair(): void {
    for (const acceptor of this.acceptors) {
      const [call] = this.calls.keys();
      if (!call) break;
      // Its death may not have been told yet.
      if (unixStreams().wait(acceptor.socket.fd, 0, 0) & HUNG_UP) acceptor.close();
      if (!this.acceptors.delete(acceptor)) continue;
      const line = `OK ${call.domain} ${call.remote!.port} ${ascii(call.remoteName ?? '-')}`;
      new PlainStream(acceptor, call).onOpen(line);
      this.calls.delete(call);
      this.streams.add(call);
      call.answer();
    }
  }
}
