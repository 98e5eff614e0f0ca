import { resolve } from 'node:path';

import { XEN_ARGO_DOMID_ANY } from '../../abi/constants';
import { ArgoError, hasCode } from '../../abi/errors';
import * as frames from '../../daemon/wire/frames';
import { Lifetime } from '../../loop/lifetime';
import { RetryTimer } from '../../loop/retry-timer';
import { scheduler } from '../../loop/scheduler';
import { trace } from '../../support/trace';
import type * as contract from '../contract';
import { explained } from './availability';
import { DaemonChannel } from './channel';
import { DaemonConnection } from './connection';
import { DaemonPort, DaemonSender } from './datagrams';
import { DaemonDirectory } from './directory';

const RETRY_MS = { first: 20, slowest: 500 };
/** open() blocks nothing, and the daemon may have to be started first. */
const OPEN_TIMEOUT_MS = 120_000;

/** A listener or a datagram port, with all that another daemon needs to open it again. */
interface Bound {
  readonly request: Omit<contract.Binding, 'partner'> & { partner: number };
  readonly acceptor?: contract.Acceptor;
  readonly port?: DaemonPort;
  isEnding?: boolean;
}

/** Streams and datagrams that `xen-argo daemon` carries. It outlives that daemon. */
export class DaemonBackend extends Lifetime implements contract.Backend {
  readonly name = 'daemon';
  readonly crossProcess = true;
  readonly lifetime = this;
  domain = 0;
  capabilities!: contract.Capabilities;
  place: string | undefined;
  onConnection: ((error?: Error) => void) | undefined;

  connection!: DaemonConnection;
  /** The connection on which all was last known to work, until that is lost. */
  private working: DaemonConnection | undefined;
  readonly directory = new DaemonDirectory(() => this.reach('lookup'));
  readonly domains = this.directory.table;
  readonly datagrams = new DaemonSender(this);
  private readonly bound = new Map<number, Bound>();
  private looks: contract.LookSink | undefined;
  private left: contract.Spare | undefined;
  private lastId = -1;
  private readonly retry = new RetryTimer(RETRY_MS);
  /** Set until the first daemon has answered. */
  private onOpened: ((error?: Error) => void) | undefined;

  private constructor(private readonly path: string) {
    super();
  }

  static async open(path: string): Promise<DaemonBackend> {
    const backend = new DaemonBackend(resolve(path));
    // A turn reads before its timers ring, so a stall of our own event loop is not held against the daemon.
    const timer = scheduler.after(OPEN_TIMEOUT_MS, () => {
      backend.connection.fail(backend.connection.lost('ETIMEDOUT', 'did not answer'));
    });
    scheduler.hold(1);
    try {
      backend.working = backend.connection = new DaemonConnection(backend.path, backend);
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
  spare(): contract.Spare | undefined {
    if (this.connection.isReady) this.connection.ask(frames.RELEASE, 0, [], this.noteSpare);
    // JSON has null for Infinity.
    const pages = this.left?.pages ?? Infinity;
    return this.left && { ...this.left, pages };
  }

  connect({ to, peer, ...options }: contract.Dial, sink: contract.Sink): contract.Channel {
    const connection = this.reach('connect');
    if (peer) this.domains.assertLive(peer, 'connect', to);
    const incarnation = peer && this.directory.numberOf(to.domain, connection);
    const request = { domain: to.domain, port: to.port, incarnation, ...options };
    const id = this.nextId();
    connection.wire.send(frames.CONNECT, id, 0, [frames.encode(request)]);
    return new DaemonChannel(connection, id, to, options.localPort, sink);
  }

  listen(binding: contract.Binding, acceptor: contract.Acceptor): contract.Listener {
    const [id, request] = [this.nextId(), { ...binding, stallTimeout: acceptor.stallTimeout }];
    this.open('listen', id, { request, acceptor });
    return { close: this.unbind.bind(this, id) };
  }

  bind(
    binding: contract.Binding,
    type: number,
    sink: contract.DatagramSink,
  ): contract.DatagramPort {
    const [id, request] = [this.nextId(), { ...binding, type }];
    const port = new DaemonPort(this, id, sink, !!binding.handover);
    this.open('bind', id, { request, port });
    return port;
  }

  acceptLooks(sink: contract.LookSink): void {
    this.looks = sink;
    this.connection.wire.send(frames.OFFER, 0);
  }

  onFrame(frame: frames.Frame, connection: DaemonConnection): void {
    const [{ type, id }, { wire }] = [frame, connection];
    // What a lost daemon still had to say may concern nothing but its own streams and messages.
    if (type === frames.MESSAGES) this.bound.get(id)?.port?.onMessages(frame);
    else if (connection !== this.connection) return;
    else if (type === frames.LOOK || type === frames.STOP) this.looks?.onFrame(frame, wire);
    else if (type === frames.FAILED) this.lose(id, frames.failureIn(frame));
    else if (type === frames.RESTORED) this.followRestore(frame.value);
    else if (type === frames.WELCOME) this.onWelcome(frames.decode(frame) as frames.Welcome);
    else if (type === frames.ROOM) this.datagrams.onRoom(frames.decode(frame) as contract.Route);
    else if (type === frames.INCOMING) {
      const opening = frames.decode(frame) as frames.Opening;
      const { domain, port, localPort, listener = 0 } = opening;
      const channel = new DaemonChannel(connection, id, { domain, port }, localPort);
      channel.offerTo(this.bound.get(listener)?.acceptor, opening, frame.value);
    }
  }

  onLost(error: ArgoError, connection: DaemonConnection): void {
    trace('lost the daemon: %s', error.message);
    this.onOpened?.(error);
    this.looks?.onLost(connection.wire);
    if (connection === this.connection) this.retryLater();
    if (connection === this.working) this.setWorking(undefined);
  }

  protected release(): void {
    this.retry.reset();
    this.domains.close();
    // It is unset if open() could not even connect.
    const connection = this.connection as DaemonConnection | undefined;
    for (const channel of connection?.channels.values() ?? []) channel.close('reset');
    for (const id of this.bound.keys()) this.unbind(id);
    // Once this is answered, the daemon has all that was written.
    if (connection) this.tellReleased(0);
    connection?.close();
  }

  /** Odd, since the daemon's are even. */
  private nextId(): number {
    do this.lastId = (this.lastId + 2) % 2 ** 31;
    while (this.connection.channels.has(this.lastId) || this.bound.has(this.lastId));
    return this.lastId;
  }

  /** The connection, or a new one if that is down. */
  private reach(syscall: string, mayBlock = false): DaemonConnection {
    this.assertOpen(syscall);
    if (this.connection.isUsable) return this.connection;
    try {
      this.connection = new DaemonConnection(this.path, this, mayBlock);
    } catch (error) {
      if (!hasCode(error, 'ENOENT', 'ECONNREFUSED', 'EAGAIN')) throw error;
      const { why } = frames.describeFailure(error as Error);
      throw new ArgoError('ECONNREFUSED', syscall, undefined, why);
    }
    const { connection } = this;
    if (this.looks) connection.wire.send(frames.OFFER, 0);
    for (const [id, bound] of this.bound) {
      const { request, port, isEnding } = bound;
      if (isEnding) continue;
      // The port is for the domain that had the id when the last daemon went.
      const isGuest = ![XEN_ARGO_DOMID_ANY, this.domain].includes(request.partner);
      const mark = isGuest ? this.domains.last(request.partner)?.mark : undefined;
      const payload = encodeRequest(bound, mark);
      connection.ask(port ? frames.BIND : frames.LISTEN, id, [payload], (reply) => {
        if (reply instanceof ArgoError && reply !== connection.failure) this.lose(id, reply);
      });
    }
    // This is answered after all of those.
    connection.ask(frames.RELEASE, 0, [], () => {
      if (connection.isUsable) this.setWorking(connection);
    });
    return connection;
  }

  private setWorking(connection: DaemonConnection | undefined): void {
    const former = this.working;
    this.working = connection;
    if (former) this.onConnection?.(former.failure ?? former.lost('ECONNRESET', 'has gone'));
    if (connection && !this.closed) this.onConnection?.();
  }

  private retryLater(): void {
    if (this.closed) return;
    this.retry.schedule(() => {
      try {
        this.reach('open');
      } catch {
        this.retryLater();
      }
    });
  }

  private open(syscall: string, id: number, bound: Bound): void {
    const [type, payload] = [bound.port ? frames.BIND : frames.LISTEN, encodeRequest(bound)];
    const attempt = (): frames.Frame | undefined =>
      this.reach(syscall, true).call(type, id, [payload]);
    try {
      // The first may only show that the daemon has restarted.
      const reply = attempt() ?? attempt();
      if (!reply) throw new ArgoError('ECONNREFUSED', syscall, undefined, 'the daemon has gone');
      this.noteSpare(reply);
      this.bound.set(id, bound);
    } catch (error) {
      // The daemon will open it yet, when it runs again.
      if (hasCode(error, 'ETIMEDOUT')) this.connection.wire.send(frames.RELEASE, id);
      throw error;
    }
  }

  /** As DatagramPort.end(). The daemon sends what is left in the ring, and closes the port. */
  drain(id: number, sink: contract.DatagramSink): boolean {
    const { connection } = this;
    const bound = this.bound.get(id);
    if (!bound || connection.isOver) return true;
    bound.isEnding = true;
    connection.ask(frames.DRAIN, id, parting(bound), (reply) => {
      // A daemon that stops in good order has drained every port.
      const hasStopped = reply === connection.farewell && hasCode(reply, 'ECONNRESET');
      this.bound.delete(id);
      sink.onEnd?.(reply instanceof ArgoError && !hasStopped ? reply : undefined);
    });
    return false;
  }

  unbind(id: number): void {
    const bound = this.bound.get(id);
    if (this.bound.delete(id)) this.tellReleased(id, parting(bound!));
  }

  private tellReleased(id: number, parts: Buffer[] = []): void {
    const { connection } = this;
    try {
      if (connection.isReady) this.noteSpare(connection.call(frames.RELEASE, id, parts));
      else connection.wire.send(frames.RELEASE, id, 0, parts);
    } catch {
      // A daemon that has lost us holds nothing of ours, and one that is slow will get to it.
    }
  }

  private readonly noteSpare = (reply: frames.Frame | ArgoError | undefined): void => {
    if (reply && 'payload' in reply)
      this.left = (frames.decode(reply) as contract.Spare | null) ?? undefined;
  };

  private lose(id: number, error: Error): void {
    const bound = this.bound.get(id);
    this.bound.delete(id);
    (bound?.acceptor ?? bound?.port?.sink)?.onFailure(error);
  }

  private onWelcome({ domain, capabilities, place, spare }: frames.Welcome): void {
    const { onOpened } = this;
    this.left = spare;
    this.retry.reset();
    if (onOpened) {
      [this.onOpened, this.domain, this.place] = [undefined, domain, place];
      this.capabilities = Object.freeze({ ...capabilities, rawOperations: false, handover: true });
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
    this.reportRestored();
  }
}

/** The payload of RELEASE and DRAIN. */
function parting({ request }: Bound): Buffer[] {
  return request.handover?.isFinal ? [frames.encode({ isFinal: true })] : [];
}

/** Too long a list of names is left out. Those guests are then refused if they boot between two servers. */
function encodeRequest({ request }: Bound, mark?: string): Buffer {
  const whole = frames.encode({ ...request, mark });
  if (whole.length <= frames.LARGEST_REQUEST) return whole;
  return frames.encode({ ...request, mark, handover: { ...request.handover, follows: [] } });
}
