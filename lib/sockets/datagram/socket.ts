import type { Address, Partner } from '../../abi/address';
import { ArgoError } from '../../abi/errors';
import type { Domain } from '../../domain/domain';
import type { Consumer, Inbox } from '../../domain/inbox';
import { type Message, Receiver } from '../../domain/receiver';
import type { RingReader } from '../../domain/ring-reader';
import * as validate from '../../support/validate';
import { abortError } from '../abort';
import { bindAll } from '../bind';
import { SendQueue } from './send-queue';

/** The message type of argo-linux's datagrams. */
export const DATAGRAM_TYPE = 0x6447724d;

const DEFAULT_QUEUE_LIMIT = 16 << 20;

export interface SocketOptions {
  /** Default, and for 0: a free one. */
  port?: number | undefined;
  /** Who may send to this socket. A list takes one ring for each. */
  partner: Partner | readonly Partner[];
  ringSize?: number | undefined;
  /** The message type to send and accept. Others are dropped. Default: argo-linux's. */
  type?: number | undefined;
  /** Bytes that may wait for one destination, with 64 more for each message. Default 16 MiB. */
  sendQueueLimit?: number | undefined;
}

export interface SendOptions {
  /** Withdraws the message if it is still waiting for room. */
  signal?: AbortSignal | undefined;
}

export type Payload = string | ArrayBufferView | readonly (string | ArrayBufferView)[];

function toBytes(data: unknown, name = 'data'): Uint8Array {
  if (typeof data === 'string') return Buffer.from(data);
  if (!Array.isArray(data)) return validate.bytes(name, data);
  return Buffer.concat(Array.from(data, (part, i) => toBytes(part, `${name}[${i}]`)));
}

export interface DatagramSocket {
  on(event: 'message', listener: (data: Buffer, from: Address) => void): this;
  on(event: 'error', listener: (error: Error) => void): this;
  on(event: string | symbol, listener: Parameters<Receiver['on']>[1]): this;
}

/**
 * Reliable, ordered datagrams. Emits `message`, `error` and `close`. Messages stay in the ring
 * while nothing listens or the socket is paused.
 */
export class DatagramSocket extends Receiver {
  readonly port: number;
  private readonly inboxes: Inbox[];
  private readonly queue: SendQueue;
  private readonly type: number;
  private paused = false;
  private nextInbox = 0;

  /** @internal */
  constructor(
    private readonly owner: Domain,
    options: SocketOptions,
  ) {
    super('message');
    const {
      port = 0,
      partner,
      ringSize,
      type,
      sendQueueLimit,
    } = validate.object('options', options);
    const wanted = validate.uint32('port', port);
    const partners = validate.partnerIds('partner', partner);
    const size = validate.ringSize('ringSize', ringSize);
    const limit = validate.integer(
      'sendQueueLimit',
      sendQueueLimit ?? DEFAULT_QUEUE_LIMIT,
      0,
      2 ** 40,
    );
    this.type = validate.uint32('type', type ?? DATAGRAM_TYPE);

    const consumer: Consumer = {
      onReady: (inbox) => {
        this.wakeIterators();
        if (this.listenerCount('message') > 0) inbox.drain(this.deliver);
      },
      onFailure: (error) => {
        this.shutDown(error);
      },
    };
    ({ port: this.port, bound: this.inboxes } = bindAll(
      owner.id,
      wanted,
      partners,
      (port, partner) => owner.openInbox({ port, partner, size }, false, consumer),
    ));
    this.queue = new SendQueue(owner, this.port, this.type, limit);
    this.lease = owner.lease((exiting) => {
      if (exiting) this.release();
      else this.shutDown();
    });
  }

  address(): Address {
    return { domain: this.owner.id, port: this.port };
  }

  /**
   * Resolves once the message is in the peer's ring, and waits for room if need be. Leave the buffer
   * alone until then. Rejects with `ENOBUFS` if too much is waiting already.
   */
  send(data: Payload, to: Address, options?: SendOptions): Promise<void> {
    try {
      const bytes = toBytes(data);
      const domain = validate.domainId('to.domain', validate.object('to', to).domain);
      const port = validate.uint32('to.port', to.port);
      const signal = options && validate.abortSignal('signal', options.signal);
      if (signal?.aborted) throw abortError(signal);
      if (this.isClosed || this.owner.closed) throw new ArgoError('EBADF', 'send', to);
      return this.queue.send(bytes, domain, port, signal);
    } catch (error) {
      return Promise.reject(error as Error);
    }
  }

  /** Payload bytes that wait to be sent. */
  getSendQueueSize(): number {
    return this.queue.bytes;
  }

  getSendQueueCount(): number {
    return this.queue.count;
  }

  /** Stops receiving. The ring fills, and senders wait. */
  pause(): this {
    this.paused = true;
    this.refresh();
    return this;
  }

  resume(): this {
    this.paused = false;
    this.refresh();
    return this;
  }

  /** Sends what fits at once, and rejects the other waiting sends with `ECANCELED`. */
  close(): Promise<void> {
    return new Promise((resolve) => {
      this.shutDown();
      process.nextTick(resolve);
    });
  }

  /** @internal */
  protected pull(): Message | null {
    const { inboxes } = this;
    for (let left = this.paused ? 0 : inboxes.length; left > 0; left--) {
      const inbox = inboxes[(this.nextInbox = (this.nextInbox + 1) % inboxes.length)]!;
      if (inbox.closed) continue;
      let message = null;
      // Bounded, or a flood of another type would never let go.
      for (let tries = 0; !message && tries < 1024 && inbox.reader.peek(); tries++) {
        const from = { domain: inbox.reader.fromDomain, port: inbox.reader.fromPort };
        const data = this.take(inbox.reader);
        if (data) message = { data, from, type: this.type };
      }
      inbox.passed();
      if (message) return message;
    }
    return null;
  }

  /** @internal */
  protected demand(wanted: boolean): void {
    for (const inbox of this.inboxes) inbox.listen(wanted && !this.paused);
  }

  private take(reader: RingReader): Buffer | undefined {
    const data = reader.type === this.type ? reader.copyPooled() : undefined;
    reader.advance();
    return data;
  }

  private readonly deliver = (reader: RingReader): void => {
    const data = this.take(reader);
    if (data) this.emit('message', data, { domain: reader.fromDomain, port: reader.fromPort });
  };

  private shutDown(failure?: Error): void {
    if (this.isClosed) return;
    this.finish(failure);
    try {
      this.release();
    } finally {
      this.queue.cancelAll();
    }
  }

  private release(): void {
    this.queue.flushNow();
    this.lease?.end();
    for (const inbox of this.inboxes) inbox.close();
  }
}
