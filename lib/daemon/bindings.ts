// A session's listeners and datagram ports.
import { XEN_ARGO_DOMID_ANY as ANY } from '../abi/constants';
import { ArgoError } from '../abi/errors';
import { scheduler } from '../domain/scheduler';
import type {
  Acceptor,
  Binding,
  Channel,
  Datagram,
  DatagramPort,
  DatagramSink,
  Sink,
} from '../transports/contract';
import * as frames from '../transports/daemon/frames';
import { FramedStream, type StreamHome } from './framed-stream';
import { type Grantee, Precedents } from './gate';
import type { Supplier } from './outlet';
import type { Refund } from './quotas';
import type { Known } from './subjects';

/** How many messages one batch looks at, or a flood from a denied domain would never let go. */
const MOST_IN_BATCH = 1024;

export interface BindingHome extends StreamHome {
  readonly bindings: Map<number, Bound>;
  nextStreamId(): number;
}

/** One port and partner. */
export abstract class Bound implements Grantee {
  private refund: Refund | undefined;
  private opened: { close(): void } | undefined;

  constructor(
    protected readonly home: BindingHome,
    protected readonly id: number,
    protected readonly binding: Binding,
    private readonly syscall: 'listen' | 'bind',
  ) {}

  /** Throws, having kept nothing. */
  open(subject: Known): void {
    const { caller, gate } = this.home.client;
    const needs = [['listen', this.binding.port]] as const;
    try {
      gate.grant({ caller, subject, syscall: this.syscall, needs }, this);
      this.refund = this.shareRing();
      this.opened = this.register();
      this.home.bindings.set(this.id, this);
    } catch (error) {
      this.close();
      throw error;
    }
  }

  close(): void {
    const { opened, refund } = this;
    this.opened = this.refund = undefined;
    this.home.bindings.delete(this.id);
    this.home.client.gate.forget(this);
    refund?.();
    opened?.close();
  }

  revoke(error: Error): void {
    this.home.outlet.sendError(frames.FAILED, this.id, error);
    this.close();
  }

  onFailure(error: Error): void {
    this.revoke(error);
  }

  protected abstract register(): { close(): void };

  /** A listener's ring lasts as long as its streams do, and so does the charge for it. */
  protected shareRing(): Refund {
    return this.home.client.account.takeRing(this.binding, this.syscall);
  }
}

export class BoundListener extends Bound implements Acceptor {
  constructor(
    home: BindingHome,
    id: number,
    binding: Binding,
    readonly stallTimeout: number,
  ) {
    super(home, id, binding, 'listen');
  }

  /** The policy is asked when it has opened, and then the client. The caller hears only after that. */
  accept(channel: Channel): Sink | undefined {
    const { home } = this;
    const refund = !home.outlet.isOverfull && home.client.account.takeCall(channel.remote.domain);
    if (!refund) return undefined;
    channel.withholdAnswer?.(true);
    const stream = new FramedStream(home, home.nextStreamId(), this.id);
    stream.adopt(channel, [refund, this.shareRing()]);
    return stream;
  }

  protected register(): { close(): void } {
    return this.home.client.transport.listen(this.binding, this);
  }
}

export class BoundPort extends Bound implements DatagramSink, Supplier {
  private port: DatagramPort | undefined;
  private readonly precedents = new Precedents(this.home.client.gate);
  /** The client has asked for a batch, and has yet to get it. */
  private isWanted = false;
  /** A message that waits until we know who its sender is. */
  private doubtful: Datagram | undefined;
  private cleared: Datagram | undefined;

  constructor(
    home: BindingHome,
    id: number,
    binding: Binding,
    private readonly type: number,
  ) {
    super(home, id, binding, 'bind');
  }

  /** With a request, it answers at once. If there was nothing, it sends the next batch unasked. */
  take(request: number): void {
    const batch = request ? this.takeBatch() : undefined;
    this.isWanted = !batch;
    if (request) this.home.outlet.send(frames.REPLY, request, 0, batch ? [batch] : []);
    this.supply();
  }

  onReadable(): void {
    this.supply();
  }

  supply(): void {
    const { outlet } = this.home;
    if (this.isWanted && outlet.isBusy) outlet.waiting.add(this);
    else if (this.isWanted && this.sendBatch()) this.isWanted = false;
    this.port?.setReading(this.isWanted && !outlet.isBusy && !this.doubtful);
  }

  /** What a partner that has died left in the ring can still be read. */
  override onFailure(error: Error): void {
    while (this.sendBatch());
    if (this.port) super.onFailure(error);
  }

  override close(): void {
    this.port = undefined;
    this.home.outlet.waiting.delete(this);
    super.close();
  }

  protected register(): DatagramPort {
    return (this.port = this.home.client.transport.bind(this.binding, this.type, this));
  }

  private sendBatch(): boolean {
    const batch = this.takeBatch();
    if (batch) this.home.outlet.send(frames.MESSAGES, this.id, 0, [batch]);
    return batch !== undefined;
  }

  private takeBatch(): Buffer | undefined {
    const messages = this.cleared ? [this.cleared] : [];
    let size = this.cleared ? frames.ENVELOPE_SIZE + this.cleared.data.length : 0;
    this.cleared = undefined;
    for (let left = MOST_IN_BATCH; left > 0 && size < frames.BATCH_SIZE && !this.doubtful; left--) {
      const message = this.read();
      if (!message) break;
      if (!this.admits(message)) continue;
      messages.push(message);
      size += frames.ENVELOPE_SIZE + message.data.length;
    }
    if (size === 0) return undefined;
    const batch = Buffer.allocUnsafe(size);
    let at = 0;
    for (const { data, from } of messages) {
      for (const word of [from.domain, from.port, data.length]) at = batch.writeUInt32LE(word, at);
      at += data.copy(batch, at);
    }
    return batch;
  }

  private read(): Datagram | null {
    try {
      return this.port?.read() ?? null;
    } catch (error) {
      if (!(error instanceof ArgoError)) throw error;
      const { port } = this;
      scheduler.soon(() => {
        if (this.port === port) this.revoke(error);
      });
      return null;
    }
  }

  /** A ring with a partner was decided on as a whole. In one for `'any'`, each sender is. */
  private admits(message: Datagram): boolean {
    if (this.binding.partner !== ANY) return true;
    const { subjects } = this.home.client.gate;
    const subject = subjects.peek(message.from.domain);
    if (subject) return this.allows(subject);
    this.doubtful = message;
    subjects.learn(message.from.domain, (found) => {
      this.doubtful = undefined;
      if (this.port && this.allows(found)) this.cleared = message;
      this.supply();
    });
    return false;
  }

  private allows(subject: Known): boolean {
    const { caller } = this.home.client;
    const needs = [['listen', this.binding.port]] as const;
    return !this.precedents.check(String(subject.domain), {
      caller,
      subject,
      syscall: 'read',
      needs,
    });
  }
}
