import { resolve } from 'node:path';

import { XEN_ARGO_DOMID_ANY } from '../../abi/constants';
import { ArgoError, hasCode } from '../../abi/errors';
import * as frames from '../../daemon/wire/frames';
import { Poller } from '../../daemon/wire/poller';
import { Lifetime } from '../../loop/lifetime';
import { scheduler, type Timer } from '../../loop/scheduler';
import { Backoff } from '../../support/backoff';
import { explainingNodeRefusal } from '../../support/failures';
import { trace } from '../../support/trace';
import type {
  Acceptor,
  Binding,
  Capabilities,
  Channel,
  DatagramPort,
  DatagramSink,
  Dial,
  Listener,
  LookSink,
  Sink,
  Spare,
  Backend,
} from '../contract';
import type { Route } from '../rings/hypervisor/contract';
import { explained } from './availability';
import { DaemonChannel } from './channel';
import { DaemonConnection, type ConnectionOwner } from './connection';
import { DaemonPort, DaemonSender } from './datagrams';
import { DaemonDirectory } from './directory';

const RETRY_MS = { first: 20, slowest: 500 };
/** open() blocks nothing, and the daemon may have to be started first. */
const [OPEN_TIMEOUT_MS, OPEN_TICK_MS] = [120_000, 100];

/** A listener or a datagram port, with all that another daemon needs to open it again. */
interface Bound {
  readonly type: number;
  readonly request: { partner: number };
  readonly owner: { onFailure(error: Error): void };
  readonly acceptor?: Acceptor;
  readonly port?: DaemonPort;
  isEnding?: boolean;
}

/** Streams and datagrams that `xen-argo daemon` carries. It outlives that daemon. */
export class DaemonBackend extends Lifetime implements Backend, ConnectionOwner {
  readonly name = 'daemon';
  readonly crossProcess = true;
  readonly lifetime = this;
  domain = 0;
  capabilities!: Capabilities;
  place: string | undefined;

  private connection: DaemonConnection | undefined;
  private readonly readyLink = (): DaemonConnection | undefined =>
    this.connection?.isReady ? this.connection : undefined;
  private readonly directory = new DaemonDirectory(() => this.reach('lookup'));
  readonly domains = this.directory.table;
  readonly datagrams = new DaemonSender(this.readyLink, this.directory);
  private readonly channels = new Map<number, DaemonChannel>();
  private readonly bound = new Map<number, Bound>();
  private readonly restoreListeners = new Set<() => void>();
  private looks: LookSink | undefined;
  private left: { rings: number; pages: number | null } | undefined;
  private lastId = -1;
  private retry: Timer | undefined;
  private readonly backoff = new Backoff(RETRY_MS);
  /** Set until the first daemon has answered. */
  private onOpened: ((error?: Error) => void) | undefined;

  private constructor(
    private readonly poller: Poller,
    private readonly path: string,
  ) {
    super();
  }

  static async open(path: string): Promise<DaemonBackend> {
    const backend = new DaemonBackend(
      explainingNodeRefusal(() => new Poller()),
      resolve(path),
    );
    // Ticks are counted, so that a stall of our own event loop is not held against the daemon.
    let waitedMs = 0;
    const timer = scheduler.every(OPEN_TICK_MS, () => {
      if ((waitedMs += OPEN_TICK_MS) < OPEN_TIMEOUT_MS) return;
      const detail = `the daemon at ${path} did not answer`;
      backend.connection?.fail(new ArgoError('ETIMEDOUT', 'daemon', undefined, detail));
    });
    scheduler.hold(1);
    try {
      backend.connection = new DaemonConnection(backend.poller, backend.path, backend);
      const error = await new Promise<Error | undefined>((settle) => (backend.onOpened = settle));
      if (error) throw error;
      return backend;
    } catch (error) {
      backend.close();
      throw explained(error, path);
    } finally {
      timer.cancel();
      scheduler.hold(-1);
    }
  }

  /** As the daemon last told it. Asking cannot wait, so it only makes the next answer newer. */
  spare(): Spare | undefined {
    this.readyLink()?.ask(frames.RELEASE, 0, [], this.noteSpare);
    // JSON has null for Infinity.
    return this.left && { ...this.left, pages: this.left.pages ?? Infinity };
  }

  connect({ to, peer, localPort, ringSize, willRetry }: Dial, sink: Sink): Channel {
    const { domain, port } = to;
    const connection = this.reach('connect');
    if (peer) this.domains.assertLive(peer, 'connect', to);
    const incarnation = peer && this.directory.numberOf(domain, connection);
    const request = { domain, port, incarnation, localPort, ringSize, willRetry };
    const channel = new DaemonChannel(connection, this.nextId(), this.channels, to, localPort);
    return channel.connect(request, sink);
  }

  listen(binding: Binding, acceptor: Acceptor): Listener {
    const id = this.nextId();
    const request = { ...binding, stallTimeout: acceptor.stallTimeout };
    this.open('listen', id, { type: frames.LISTEN, request, owner: acceptor, acceptor });
    return { close: this.unbind.bind(this, id) };
  }

  bind(binding: Binding, type: number, sink: DatagramSink): DatagramPort {
    const id = this.nextId();
    const port = new DaemonPort(this.readyLink, id, sink, {
      end: () => this.drain(id, sink),
      close: this.unbind.bind(this, id),
    });
    const request = { ...binding, type };
    this.open('bind', id, { type: frames.BIND, request, owner: sink, port });
    return port;
  }

  onRestored(listener: () => void): () => void {
    this.restoreListeners.add(listener);
    return () => this.restoreListeners.delete(listener);
  }

  acceptLooks(sink: LookSink): void {
    this.looks = sink;
    this.connection?.send(frames.OFFER, 0);
  }

  onFrame(frame: frames.Frame, connection: DaemonConnection): void {
    const { type, id } = frame;
    if (type < frames.WELCOME && type !== frames.INCOMING) {
      const channel = this.channels.get(id);
      if (channel?.connection === connection) channel.onFrame(frame);
      return;
    }
    // What a lost daemon still had to say may concern nothing but its own streams and messages.
    if (type === frames.MESSAGES) this.bound.get(id)?.port?.onMessages(frame);
    else if (connection !== this.connection) return;
    else if (type === frames.INCOMING) this.onIncoming(frame, connection);
    else if (type === frames.LOOK || type === frames.STOP) this.looks?.onFrame(frame, connection);
    else if (type === frames.FAILED) this.lose(id, frames.failureIn(frame));
    else if (type === frames.RESTORED) this.followRestore(frame.value);
    else if (type === frames.WELCOME) this.onWelcome(connection.welcome!);
    else if (type === frames.ROOM) this.datagrams.onRoom(frames.decode(frame) as Route);
  }

  onTable(frame: frames.Frame, connection: DaemonConnection): void {
    if (connection === this.connection) this.directory.take(frame, connection);
  }

  onLost(error: ArgoError, connection: DaemonConnection): void {
    trace('lost the daemon: %s', error.message);
    if (this.onOpened) {
      this.onOpened(error);
      return;
    }
    this.looks?.onLost(connection);
    if (connection === this.connection) this.retryLater();
    for (const channel of [...this.channels.values()]) {
      if (channel.connection === connection) channel.cutOff(error);
    }
  }

  protected setReferenced(): void {
    // Its poller never keeps the process alive.
  }

  protected release(): void {
    this.retry?.cancel();
    for (const channel of this.channels.values()) channel.close('reset');
    // Once this is answered, the daemon has all that was written, and our ports are free.
    for (const id of [...this.bound.keys(), 0]) this.tellReleased(id);
    this.bound.clear();
    this.connection?.close();
    this.domains.close();
    this.poller.close();
  }

  /** Odd, since the daemon's are even. */
  private nextId(): number {
    do this.lastId = (this.lastId + 2) % 2 ** 31;
    while (this.channels.has(this.lastId) || this.bound.has(this.lastId));
    return this.lastId;
  }

  /** The connection, or a new one if that is down. */
  private reach(syscall: string, mayBlock = false): DaemonConnection {
    this.assertOpen(syscall);
    if (this.connection?.isUsable) return this.connection;
    let connection;
    try {
      connection = new DaemonConnection(this.poller, this.path, this, mayBlock);
    } catch (error) {
      if (!hasCode(error, 'ENOENT', 'ECONNREFUSED', 'EAGAIN')) throw error;
      const { why } = frames.describeFailure(error as Error);
      throw new ArgoError('ECONNREFUSED', syscall, undefined, why);
    }
    this.connection = connection;
    if (this.looks) connection.send(frames.OFFER, 0);
    for (const [id, { type, request, isEnding }] of this.bound) {
      if (isEnding) continue;
      // The port is for the domain that had the id when the last daemon went.
      const isGuest = ![XEN_ARGO_DOMID_ANY, this.domain].includes(request.partner);
      const mark = isGuest ? this.domains.last(request.partner)?.mark : undefined;
      connection.ask(type, id, [frames.encode({ ...request, mark })], (reply) => {
        if (reply instanceof ArgoError && reply !== connection.failure) this.lose(id, reply);
      });
    }
    return connection;
  }

  private retryLater(): void {
    this.retry?.cancel();
    this.retry = scheduler.after(this.backoff.next(), () => {
      try {
        this.reach('open');
      } catch {
        if (!this.closed) this.retryLater();
      }
    });
  }

  private open(syscall: string, id: number, bound: Bound): void {
    const attempt = (): frames.Frame | undefined =>
      this.reach(syscall, true).call(bound.type, id, [frames.encode(bound.request)]);
    let reply;
    try {
      // The first may only show that the daemon has restarted.
      reply = attempt() ?? attempt();
    } catch (error) {
      // The daemon will open it yet, when it runs again.
      if (hasCode(error, 'ETIMEDOUT')) this.connection?.send(frames.RELEASE, id);
      throw error;
    }
    if (!reply) throw new ArgoError('ECONNREFUSED', syscall, undefined, 'the daemon has gone');
    this.noteSpare(reply);
    this.bound.set(id, bound);
  }

  /** As DatagramPort.end(). The daemon sends what is left in the ring, and closes the port. */
  private drain(id: number, sink: DatagramSink): boolean {
    const { connection } = this;
    const bound = this.bound.get(id);
    if (!bound || !connection || connection.isOver) return true;
    bound.isEnding = true;
    connection.ask(frames.DRAIN, id, [], (reply) => {
      // A daemon that stops in good order has drained every port.
      const hasStopped = reply === connection.farewell && hasCode(reply, 'ECONNRESET');
      this.bound.delete(id);
      sink.onEnd(reply instanceof ArgoError && !hasStopped ? reply : undefined);
    });
    return false;
  }

  private unbind(id: number): void {
    if (this.bound.delete(id)) this.tellReleased(id);
  }

  private tellReleased(id: number): void {
    try {
      if (this.connection?.isReady) this.noteSpare(this.connection.call(frames.RELEASE, id));
      else this.connection?.send(frames.RELEASE, id);
    } catch {
      // A daemon that has lost us holds nothing of ours, and one that is slow will get to it.
    }
  }

  private readonly noteSpare = (reply: frames.Frame | ArgoError | undefined): void => {
    if (reply && 'payload' in reply)
      this.left = (frames.decode(reply) as Spare | null) ?? undefined;
  };

  private lose(id: number, error: Error): void {
    const bound = this.bound.get(id);
    this.bound.delete(id);
    bound?.owner.onFailure(error);
  }

  private onIncoming(frame: frames.Frame, connection: DaemonConnection): void {
    const opening = frames.decode(frame) as frames.Opening;
    const { domain, port, localPort, listener = 0 } = opening;
    // A new daemon counts from the start, and the old one's streams may not have failed yet.
    const stale = this.channels.get(frame.id);
    stale?.cutOff(stale.connection.failure ?? new ArgoError('ECONNRESET', 'daemon'));
    const channel = new DaemonChannel(
      connection,
      frame.id,
      this.channels,
      { domain, port },
      localPort,
    );
    channel.offerTo(this.bound.get(listener)?.acceptor, opening, frame.value);
  }

  private onWelcome({ domain, capabilities, place, spare }: frames.Welcome): void {
    this.left = spare;
    const { onOpened } = this;
    this.backoff.reset();
    if (onOpened) {
      this.onOpened = undefined;
      this.domain = domain;
      this.place = place;
      this.capabilities = Object.freeze({ ...capabilities, rawOperations: false });
      onOpened();
      return;
    }
    trace('the daemon is back');
    if (domain !== this.domain) this.followRestore(domain);
    for (const { port } of this.bound.values()) port?.onRenewed();
    this.datagrams.onRoom();
  }

  private followRestore(domain: number): void {
    for (const { request } of this.bound.values()) {
      if (request.partner === this.domain) request.partner = domain;
    }
    this.domain = domain;
    // The oldest is the handle's, and its users should find the sockets ready.
    for (const listener of [...this.restoreListeners].reverse()) if (!this.closed) listener();
  }
}
