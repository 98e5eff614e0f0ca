import type { Address, Partner } from '../../abi/address';
import { ArgoError } from '../../abi/errors';
import type { Backend } from '../../backends/contract';
import { NAME_PATIENCE_MS } from '../../domains/names';
import { type Activity, activityOf, newTally } from '../../inspect/activity';
import { nextTick, scheduler } from '../../loop/scheduler';
import { abortError } from '../../support/abort';
import type { CodedError, Subscribe } from '../../support/events';
import * as validate from '../../support/validate';
import { Partners } from '../partners/partners';
import { destination, partnerPlan, type PartnerSpec, wantedPartner } from '../partners/spec';
import { type Message, Receiver, type Sender } from '../receiver';
import { PartnerPorts } from './partner-ports';
import { SendQueue } from './send-queue';

/** The message type of argo-linux's datagrams. */
const DATAGRAM_TYPE = 0x6447724d;

const QUEUE_LIMIT = 16 << 20;
/** How many messages from barred domains one read drops, or a flood of them would never let go. */
const MOST_DROPPED = 1024;

export interface SocketOptions {
  /** Default, and for 0: a free one. */
  port?: number | undefined;
  /** Who may send to this socket. Each domain takes a ring of its own, unless this is `'any'`. */
  partner: PartnerSpec | readonly PartnerSpec[];
  /** 32 bytes more than the largest message that it can receive. Default 131,008, or less in PV. */
  ringSize?: number | undefined;
  /** The message type to send and accept. Others are dropped. Default: argo-linux's. */
  type?: number | undefined;
  /** Bytes that may wait for one destination, with 64 more for each message. Default 16 MiB. */
  sendQueueLimit?: number | undefined;
  /**
   * Through the daemon: another process of this user may take the port over. After the last has closed
   * or died, datagrams wait so many ms for a successor. Default 0, for neither.
   */
  handover?: number | undefined;
}

export interface SendOptions {
  /** Withdraws the message if it is still waiting for room. */
  signal?: AbortSignal | undefined;
}

/** A destination by host name, as `connect()` takes it. */
export interface HostAddress {
  /** `NAME.argo`, `N.argo` or `1.0.0.N`. */
  host: string;
  port: number;
}

export type Payload = string | ArrayBufferView | readonly (string | ArrayBufferView)[];

function toBytes(data: unknown, name = 'data'): Uint8Array {
  if (typeof data === 'string') return Buffer.from(data);
  if (!Array.isArray(data)) return validate.bytes(name, data);
  return Buffer.concat(Array.from(data, (part, i) => toBytes(part, `${name}[${i}]`)));
}

export interface SocketEvents {
  /** The rings of the partners that exist now are there. */
  listening: [];
  message: [data: Buffer, from: Sender];
  partnerAdded: [domain: Partner];
  partnerGone: [domain: Partner];
  /** One partner cannot be served. With no listener, this is a process warning. */
  partnerError: [error: CodedError, domain: Partner | undefined];
  error: [error: CodedError];
  close: [];
}

/**
 * Reliable, ordered datagrams. Emits `listening`, `message`, `partnerAdded`, `partnerGone`,
 * `partnerError`, `error` and `close`. Messages stay in the ring while nothing listens or the socket
 * is paused.
 */
export class DatagramSocket extends Receiver {
  declare on: Subscribe<SocketEvents, this>;
  declare once: Subscribe<SocketEvents, this>;
  declare addListener: Subscribe<SocketEvents, this>;
  declare prependListener: Subscribe<SocketEvents, this>;
  declare prependOnceListener: Subscribe<SocketEvents, this>;
  readonly port: number;
  /** @internal */
  readonly type: number;
  /** @internal */
  readonly sent = newTally();
  /** @internal */
  readonly received = newTally();
  /** @internal */
  isPaused = false;
  private readonly activity: Activity;
  private readonly ports: PartnerPorts;
  private readonly members: Partners<{ close(): void }>;
  private readonly queue: SendQueue;
  private readonly stopFollowing: () => void;
  /** No message is delivered before the names have been read once. */
  private awaitsNames = true;
  private ended: Promise<void> | undefined;

  /** @internal */
  constructor(
    private readonly backend: Backend,
    options: SocketOptions,
  ) {
    super('message');
    const { port = 0, type, sendQueueLimit } = validate.object('options', options);
    const plan = partnerPlan({ ...options, port }, validate.DEFAULT_RING_SIZE);
    const limit = validate.integer('sendQueueLimit', sendQueueLimit ?? QUEUE_LIMIT, 0, 2 ** 40);
    this.type = validate.uint32('type', type ?? DATAGRAM_TYPE);
    backend.lifetime.assertOpen('bind');
    if (this.type !== DATAGRAM_TYPE && !backend.capabilities.messageTypes) {
      const detail = `the ${backend.name} backend carries datagrams of the default type only`;
      throw new ArgoError('ENOTSUP', 'bind', undefined, detail);
    }

    this.activity = activityOf(backend);
    const refresh = this.refresh.bind(this);
    this.ports = new PartnerPorts(backend, this, refresh);
    this.queue = new SendQueue(backend, this.activity, this, limit);
    this.members = new Partners(backend, plan, {
      events: this,
      open: (binding, fail) => this.ports.open(binding, fail),
      onReady: () => {
        this.queue.release();
        this.emit('listening');
      },
      onNarrowed: refresh,
      onFailure: this.shutDown.bind(this),
    });
    this.port = this.members.port;
    // An answer must find its ring, and these have none until the domains have been listed.
    this.queue.isHeld = plan.wanted.some((wanted) => typeof wanted !== 'number');
    this.lease = backend.lifetime.lease((exiting) => {
      if (exiting) this.release();
      else this.shutDown();
    });
    this.activity.socketOpened(this);
    this.stopFollowing = backend.domains.onChange(this.ports.followChange);
    backend.domains.whenKnown(undefined, NAME_PATIENCE_MS, () => {
      this.ports.followChange([]);
      this.awaitsNames = false;
      this.refresh();
    });
  }

  /** @internal */
  get isReading(): boolean {
    return this.ports.isReading;
  }

  /** @internal */
  get follows(): string[] {
    return this.members.follows;
  }

  /** @internal */
  blockedRoutes(): Address[] {
    return this.queue.blockedRoutes();
  }

  address(): Address {
    return { domain: this.backend.domain, port: this.port };
  }

  /** The domains that can send to this socket now. */
  get partners(): Partner[] {
    return this.members.list;
  }

  /** `partnerAdded` follows for each domain that this lets in, or `partnerError`. */
  addPartner(partner: PartnerSpec): this {
    const wanted = wantedPartner('partner', partner);
    if (this.isClosed || this.ended) throw new ArgoError('EBADF', 'addPartner', this.address());
    this.members.add(wanted);
    return this;
  }

  /** It can send no more when this returns, and what it has sent and nobody has read is dropped. */
  removePartner(partner: PartnerSpec): this {
    const wanted = wantedPartner('partner', partner);
    if (this.isClosed) return this;
    this.ports.keepsUnread = false;
    this.members.remove(wanted);
    this.ports.keepsUnread = true;
    return this;
  }

  /**
   * Resolves once the message is in the peer's ring, and waits for room if need be. Leave the buffer
   * alone until then. Rejects with `ENOBUFS` if too much is waiting already.
   */
  send(data: Payload, to: Address | HostAddress, options?: SendOptions): Promise<void> {
    try {
      const bytes = toBytes(data);
      const host = destination(validate.object('to', to), 'to.domain', 'to.host');
      const port = validate.uint32('to.port', to.port);
      const signal = options && validate.abortSignal('signal', options.signal);
      if (signal?.aborted) throw abortError(signal);
      if (this.isClosed || this.backend.lifetime.closed) {
        const at = typeof host === 'number' ? { domain: host, port } : undefined;
        throw new ArgoError('EBADF', 'send', at);
      }
      if (typeof host === 'number') return this.queue.send(bytes, host, port, signal);
      return this.queue.sendToName(bytes, host.name, port, signal);
    } catch (error) {
      return Promise.reject(error as Error);
    }
  }

  /** Payload bytes that wait to be sent. */
  getSendQueueSize(): number {
    return this.queue.load.bytes + this.queue.unaddressed.bytes;
  }

  getSendQueueCount(): number {
    return this.queue.load.count + this.queue.unaddressed.count;
  }

  /** Stops receiving. The ring fills, and senders wait. */
  pause(): this {
    this.isPaused = true;
    this.refresh();
    return this;
  }

  resume(): this {
    this.isPaused = false;
    this.refresh();
    return this;
  }

  /**
   * Refuses new datagrams, delivers those that were accepted, sends what waits, and then closes. Until
   * then it can still send. Rejects with `ECANCELED` if `close()` cuts that short.
   */
  end(): Promise<void> {
    return (this.ended ??= this.drainAndClose());
  }

  /** Drops what is unread, sends what fits at once, and rejects the other sends with `ECANCELED`. */
  close(): Promise<void> {
    return new Promise((resolve) => {
      this.shutDown();
      nextTick(resolve);
    });
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  /** @internal Messages wait, which `deliverSome` passes to deliver(). */
  serve(deliverSome: () => void): void {
    this.wakeIterators();
    if (this.listenerCount('message') > 0) scheduler.enterMany(deliverSome);
  }

  /** @internal */
  deliver(data: Buffer, from: Sender): void {
    if (this.admit(data, from)) scheduler.enter(this.scope, this.announce, this, data, from);
  }

  /** @internal */
  protected read(): Message | null {
    for (let left = this.mayRead ? MOST_DROPPED : 0, message; left > 0; left--) {
      if (!(message = this.ports.read())) break;
      const { data, from } = message;
      if (this.admit(data, from)) return { data, from, type: this.type };
    }
    return null;
  }

  /** @internal */
  protected demand(wanted: boolean): void {
    const { ports } = this;
    ports.setReading(wanted && this.mayRead);
    // No port will call for these.
    if (ports.isReading && ports.leftovers.length > 0) scheduler.soon(this.serveLeftovers);
    this.queue.onProgress?.();
  }

  private get mayRead(): boolean {
    return !this.isPaused && !this.isClosed && !this.awaitsNames;
  }

  /** Whether a message is unread, unsent, or in the body of a `for await` loop. */
  private get isBusy(): boolean {
    return !this.ports.isEmpty || this.getSendQueueCount() > 0 || this.isIterating;
  }

  private async drainAndClose(): Promise<void> {
    if (this.failure) throw this.failure;
    if (this.isClosed) return;
    this.ref();
    this.members.freeze();
    this.ports.endAll();
    this.queue.release();
    do {
      if (this.isBusy) await new Promise<void>((resolve) => (this.queue.onProgress = resolve));
      // The last message can still be answered in this turn.
      await scheduler.nextTurn();
    } while (!this.closed && this.isBusy);
    await this.close();
    if (this.ports.loss) throw this.ports.loss;
  }

  /** Counts a message, unless its sender is barred. */
  private admit(data: Buffer, from: Address): boolean {
    if (this.members.bars(from.domain)) return false;
    this.received.messages++;
    this.received.bytes += data.length;
    this.activity.tap?.onDatagram(this.port, from, false, data);
    return true;
  }

  private readonly serveLeftovers = (): void => {
    if (!this.ports.isReading || this.ports.leftovers.length === 0) return;
    this.serve(this.ports.deliverInTurn);
    this.refresh();
  };

  private readonly announce = (data: Buffer, from: Address): boolean =>
    this.emit('message', data, from);

  private shutDown(failure?: Error): void {
    if (this.isClosed) return;
    if (this.ended && this.isBusy) {
      this.ports.loss ??= failure ?? new ArgoError('ECANCELED', 'end', this.address());
    }
    this.finish(failure);
    try {
      this.release();
    } finally {
      this.queue.cancelAll();
      this.queue.onProgress?.();
    }
  }

  /** It runs no callback of the user's. */
  private release(): void {
    this.isClosed = true;
    this.ports.keepsUnread = false;
    this.ports.setReading(false);
    this.queue.finish();
    this.stopFollowing();
    this.activity.socketClosed(this);
    this.lease?.end();
    this.members.close();
    this.ports.closeAll();
  }
}
