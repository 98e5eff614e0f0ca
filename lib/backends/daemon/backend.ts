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
  Transport,
} from '../contract';
import type { Route } from '../rings/hypervisor/contract';
import { explained } from './availability';
import { DaemonChannel } from './channel';
import { Link, type LinkOwner } from './connection';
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
export class DaemonTransport extends Lifetime implements Transport, LinkOwner {
  readonly name = 'daemon';
  readonly crossProcess = true;
  readonly lifetime = this;
  domain = 0;
  capabilities!: Capabilities;
  place: string | undefined;

  private link: Link | undefined;
  private readonly readyLink = (): Link | undefined => (this.link?.isReady ? this.link : undefined);
  private readonly directory = new DaemonDirectory(() => this.reach('lookup'));
  readonly domains = this.directory.table;
  readonly datagrams = new DaemonSender(this.readyLink, this.directory);
  private readonly channels = new Map<number, DaemonChannel>();
  private readonly bound = new Map<number, Bound>();
  private readonly restoreListeners = new Set<() => void>();
  private looks: LookSink | undefined;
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

  static async open(path: string): Promise<DaemonTransport> {
    const transport = new DaemonTransport(
      explainingNodeRefusal(() => new Poller()),
      resolve(path),
    );
    // Ticks are counted, so that a stall of our own event loop is not held against the daemon.
    let waitedMs = 0;
    const timer = scheduler.every(OPEN_TICK_MS, () => {
      if ((waitedMs += OPEN_TICK_MS) < OPEN_TIMEOUT_MS) return;
      const detail = `the daemon at ${path} did not answer`;
      transport.link?.fail(new ArgoError('ETIMEDOUT', 'daemon', undefined, detail));
    });
    scheduler.hold(1);
    try {
      transport.link = new Link(transport.poller, transport.path, transport);
      const error = await new Promise<Error | undefined>((settle) => (transport.onOpened = settle));
      if (error) throw error;
      return transport;
    } catch (error) {
      transport.close();
      throw explained(error, path);
    } finally {
      timer.cancel();
      scheduler.hold(-1);
    }
  }

  connect({ to, peer, localPort, ringSize, willRetry }: Dial, sink: Sink): Channel {
    const { domain, port } = to;
    const link = this.reach('connect');
    if (peer) this.domains.assertLive(peer, 'connect', to);
    const incarnation = peer && this.directory.numberOf(domain, link);
    const request = { domain, port, incarnation, localPort, ringSize, willRetry };
    const channel = new DaemonChannel(link, this.nextId(), this.channels, to, localPort);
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
    this.link?.send(frames.OFFER, 0);
  }

  onFrame(frame: frames.Frame, link: Link): void {
    const { type, id } = frame;
    if (type < frames.WELCOME && type !== frames.INCOMING) {
      const channel = this.channels.get(id);
      if (channel?.link === link) channel.onFrame(frame);
      return;
    }
    // What a lost daemon still had to say may concern nothing but its own streams and messages.
    if (type === frames.MESSAGES) this.bound.get(id)?.port?.onMessages(frame);
    else if (link !== this.link) return;
    else if (type === frames.INCOMING) this.onIncoming(frame, link);
    else if (type === frames.LOOK || type === frames.STOP) this.looks?.onFrame(frame, link);
    else if (type === frames.FAILED) this.lose(id, frames.failureIn(frame));
    else if (type === frames.RESTORED) this.followRestore(frame.value);
    else if (type === frames.WELCOME) this.onWelcome(link.welcome!);
    else if (type === frames.ROOM) this.datagrams.onRoom(frames.decode(frame) as Route);
  }

  onTable(frame: frames.Frame, link: Link): void {
    if (link === this.link) this.directory.take(frame, link);
  }

  onLost(error: ArgoError, link: Link): void {
    trace('lost the daemon: %s', error.message);
    if (this.onOpened) {
      this.onOpened(error);
      return;
    }
    this.looks?.onLost(link);
    if (link === this.link) this.retryLater();
    for (const channel of [...this.channels.values()]) {
      if (channel.link === link) channel.cutOff(error);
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
    this.link?.close();
    this.domains.close();
    this.poller.close();
  }

  /** Odd, since the daemon's are even. */
  private nextId(): number {
    do this.lastId = (this.lastId + 2) % 2 ** 31;
    while (this.channels.has(this.lastId) || this.bound.has(this.lastId));
    return this.lastId;
  }

  /** The link, or a new one if that is down. */
  private reach(syscall: string, mayBlock = false): Link {
    this.assertOpen(syscall);
    if (this.link?.isUsable) return this.link;
    let link;
    try {
      link = new Link(this.poller, this.path, this, mayBlock);
    } catch (error) {
      if (!hasCode(error, 'ENOENT', 'ECONNREFUSED', 'EAGAIN')) throw error;
      const { why } = frames.describeFailure(error as Error);
      throw new ArgoError('ECONNREFUSED', syscall, undefined, why);
    }
    this.link = link;
    if (this.looks) link.send(frames.OFFER, 0);
    for (const [id, { type, request, isEnding }] of this.bound) {
      if (isEnding) continue;
      // The port is for the domain that had the id when the last daemon went.
      const isGuest = ![XEN_ARGO_DOMID_ANY, this.domain].includes(request.partner);
      const mark = isGuest ? this.domains.last(request.partner)?.mark : undefined;
      link.ask(type, id, [frames.encode({ ...request, mark })], (reply) => {
        if (reply instanceof ArgoError && reply !== link.failure) this.lose(id, reply);
      });
    }
    return link;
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
      if (hasCode(error, 'ETIMEDOUT')) this.link?.send(frames.RELEASE, id);
      throw error;
    }
    if (!reply) throw new ArgoError('ECONNREFUSED', syscall, undefined, 'the daemon has gone');
    this.bound.set(id, bound);
  }

  /** As DatagramPort.end(). The daemon sends what is left in the ring, and closes the port. */
  private drain(id: number, sink: DatagramSink): boolean {
    const { link } = this;
    const bound = this.bound.get(id);
    if (!bound || !link || link.isOver) return true;
    bound.isEnding = true;
    link.ask(frames.DRAIN, id, [], (reply) => {
      // A daemon that stops in good order has drained every port.
      const hasStopped = reply === link.farewell && hasCode(reply, 'ECONNRESET');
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
      if (this.link?.isReady) this.link.call(frames.RELEASE, id);
      else this.link?.send(frames.RELEASE, id);
    } catch {
      // A daemon that has lost us holds nothing of ours, and one that is slow will get to it.
    }
  }

  private lose(id: number, error: Error): void {
    const bound = this.bound.get(id);
    this.bound.delete(id);
    bound?.owner.onFailure(error);
  }

  private onIncoming(frame: frames.Frame, link: Link): void {
    const opening = frames.decode(frame) as frames.Opening;
    const { domain, port, localPort, listener = 0 } = opening;
    // A new daemon counts from the start, and the old one's streams may not have failed yet.
    const stale = this.channels.get(frame.id);
    stale?.cutOff(stale.link.failure ?? new ArgoError('ECONNRESET', 'daemon'));
    const channel = new DaemonChannel(link, frame.id, this.channels, { domain, port }, localPort);
    channel.offerTo(this.bound.get(listener)?.acceptor, opening, frame.value);
  }

  private onWelcome({ domain, capabilities, place }: frames.Welcome): void {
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
