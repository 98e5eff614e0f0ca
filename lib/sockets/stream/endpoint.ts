import { addressKey } from '../../abi/address';
import type { ArgoError } from '../../abi/errors';
import type { RingSpec, Route } from '../../backends/contract';
import type { Consumer, Inbox } from '../../domain/inbox';
import type { RingReader } from '../../domain/ring-reader';
import type { Connection } from './connection';
import { CREDIT, HEADER_SIZE, RST, STREAM_TYPE, SYN, windowFor } from './protocol';
import type { Stack } from './stack';
import { StallGuard } from './stall-guard';

const NOTHING = Buffer.alloc(0);

export interface Syn {
  readonly endpoint: Endpoint;
  readonly route: Route;
  readonly id: number;
  readonly flags: number;
  readonly peerMaxMessage: number;
}

export interface Acceptor {
  /** See StallGuard. */
  readonly stallTimeout: number;
  /** False to refuse. */
  accept(syn: Syn): boolean;
  onFailure(error: Error): void;
}

/** A ring that carries streams: one, for a client, or any number for a server. */
export class Endpoint implements Consumer {
  /** How much each peer of ours may send ahead of its reader. */
  readonly window: number;
  /** How much of a driver's data is held for a reader before we stop reading the ring. */
  stallLimit = 0;
  private readonly inbox: Inbox;
  /** By the peer's address, and then by id. */
  private readonly connections = new Map<number, Map<number, Connection>>();
  private readonly stalls = new StallGuard((connection) => this.hasOthersThan(connection));
  private recent: Connection | undefined;
  private acceptor: Acceptor | undefined;
  private marks: { consumed: number; then: () => void }[] = [];

  constructor(
    readonly stack: Stack,
    readonly spec: RingSpec,
  ) {
    this.window = windowFor(spec.size);
    this.inbox = stack.domain.openInbox(spec, false, this);
    this.inbox.listen(true);
  }

  get isStalled(): boolean {
    return this.stalls.any;
  }

  /** afterDrain() reads on despite a stall, so there has to be a limit beyond stallLimit. */
  get hardLimit(): number {
    return this.window + 8 * this.spec.size;
  }

  serve(acceptor: Acceptor): void {
    this.acceptor = acceptor;
    this.stallLimit = this.window;
    this.stalls.timeoutMs = acceptor.stallTimeout;
    this.stack.retired.delete(this);
  }

  /** Takes no more connections. The ring goes with the last one. */
  close(): void {
    const served = this.acceptor !== undefined;
    this.acceptor = undefined;
    if (this.connections.size === 0) {
      this.stack.retired.delete(this);
      this.inbox.close();
    } else if (served) {
      this.stack.retired.add(this);
    }
  }

  routeTo(domain: number, port: number): Route {
    return { domain, port, fromPort: this.spec.port, type: STREAM_TYPE };
  }

  add(connection: Connection): void {
    const key = addressKey(connection.route.domain, connection.route.port);
    const byId = this.connections.get(key) ?? new Map<number, Connection>();
    this.connections.set(key, byId.set(connection.id, connection));
  }

  remove(connection: Connection): void {
    const key = addressKey(connection.route.domain, connection.route.port);
    const byId = this.connections.get(key);
    byId?.delete(connection.id);
    if (byId?.size === 0) this.connections.delete(key);
    if (this.recent === connection) this.recent = undefined;
    this.setStalled(connection, false);
    if (!this.acceptor) this.close();
  }

  setStalled(connection: Connection, stalled: boolean): void {
    if (this.stalls.set(connection, stalled)) this.updateListening();
  }

  /** Calls back once every message that is in the ring now has been handled. */
  afterDrain(then: () => void): void {
    if (this.inbox.closed) return;
    const { reader } = this.inbox;
    const { used } = reader;
    if (used === 0) {
      then();
      return;
    }
    this.marks.push({ consumed: reader.consumed + used, then });
    this.updateListening();
  }

  /**
   * Takes the credit for a connection that lies at the front of the ring, up to `most`. Waiting for
   * the event loop to bring it would let the peer's ring run dry.
   */
  takeCredit(connection: Connection, most: number): number {
    const { inbox } = this;
    const { reader } = inbox;
    let total = 0;
    while (this.marks.length === 0 && inbox.isListening && reader.peekQuietly()) {
      const isCredit =
        reader.type === STREAM_TYPE &&
        reader.length === HEADER_SIZE + 4 &&
        reader.word(0) === CREDIT;
      if (!isCredit || this.find(reader.fromDomain, reader.fromPort, reader.word(1)) !== connection)
        break;
      const credit = reader.word(2);
      if (credit <= 0 || total + credit > most) break;
      total += credit;
      reader.advance();
    }
    inbox.passed();
    return total;
  }

  onReady(): void {
    this.inbox.drain(this.handle);
  }

  onFailure(error: ArgoError): void {
    this.acceptor?.onFailure(error);
    for (const byId of this.connections.values()) {
      for (const connection of byId.values()) connection.fail(error);
    }
  }

  private readonly handle = (reader: RingReader): void => {
    try {
      this.route(reader);
    } finally {
      while (this.marks.length > 0 && this.marks[0]!.consumed <= reader.consumed) {
        this.marks.shift()!.then();
        this.updateListening();
      }
    }
  };

  private route(reader: RingReader): void {
    const { fromDomain, fromPort, length } = reader;
    if (reader.type !== STREAM_TYPE || length < HEADER_SIZE) {
      reader.advance();
      return;
    }
    const flags = reader.word(0);
    const id = reader.word(1);
    const connection = this.find(fromDomain, fromPort, id);
    const size = length - HEADER_SIZE;
    const payload =
      connection && size > 0 ? reader.copyTo(connection.pool.take(size), HEADER_SIZE) : NOTHING;
    reader.advance();

    if (connection) connection.receive(flags, payload);
    else if (flags & RST) return;
    else if (!(flags & SYN)) this.stack.farewells.refuse(this.routeTo(fromDomain, fromPort), id);
    else if (length === HEADER_SIZE) this.onSyn(this.routeTo(fromDomain, fromPort), id, flags);
  }

  private find(domain: number, port: number, id: number): Connection | undefined {
    const { recent } = this;
    if (recent?.id === id && recent.route.port === port && recent.route.domain === domain)
      return recent;
    return (this.recent = this.connections.get(addressKey(domain, port))?.get(id));
  }

  private onSyn(route: Route, id: number, flags: number): void {
    const ring = this.stack.domain.probe(route);
    if (!ring.exists) return;
    // A client that binds its old port again has a ring there, so nothing else would show that its
    // earlier connection is dead.
    this.connections.get(addressKey(route.domain, route.port))?.values().next().value?.challenge();
    const syn = { endpoint: this, route, id, flags, peerMaxMessage: ring.maxMessageSize };
    if (!this.acceptor?.accept(syn)) this.stack.farewells.refuse(route, id);
  }

  private updateListening(): void {
    this.inbox.listen(!this.stalls.any || this.marks.length > 0);
  }

  private hasOthersThan({ route, id }: Connection): boolean {
    const { reader } = this.inbox;
    const neighbours = this.connections.get(addressKey(route.domain, route.port));
    if (this.connections.size > 1 || neighbours?.size !== 1) return true;
    return reader.some(
      () =>
        reader.fromDomain !== route.domain ||
        reader.fromPort !== route.port ||
        reader.word(1) !== id,
    );
  }
}
