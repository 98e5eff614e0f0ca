// A session's listeners and datagram ports.
import { XEN_ARGO_DOMID_ANY as ANY } from '../../abi/constants';
import { ArgoError } from '../../abi/errors';
import type {
  Acceptor,
  Binding,
  Channel,
  Datagram,
  DatagramPort,
  DatagramSink,
  Sink,
} from '../../backends/contract';
import type { DomainRecord } from '../../domains/contract';
import { onceATurn } from '../../loop/once-a-turn';
import * as frames from '../wire/frames';
import type { Supplier } from './client-writer';
import { FramedStream, type StreamHome } from './framed-stream';
import { type Grantee, DecisionCache } from './gate';
import type { Refund } from './quotas';

/** How many messages one batch looks at, or a flood from a denied domain would never let go. */
const MOST_IN_BATCH = 1024;

export interface BindingHome extends StreamHome {
  readonly bindings: Map<number, Bound>;
  nextStreamId(): number;
}

/** One port and partner. */
export abstract class Bound implements Grantee {
  /** Whether the client has sent DRAIN, which it may do once. */
  isDrainAsked = false;
  private refund: Refund | undefined;
  private opened: { close(): void } | undefined;

  constructor(
    protected readonly home: BindingHome,
    protected readonly id: number,
    protected readonly binding: Binding,
    private readonly syscall: 'listen' | 'bind',
  ) {}

  /** Throws, having kept nothing. */
  open(subject: DomainRecord): void {
    const { caller, gate } = this.home.client;
    const needs = [['listen', this.binding.port]] as const;
    const request = { caller, subject, syscall: this.syscall, needs };
    try {
      gate.grant(request, this);
      this.refund = this.shareRing();
      this.opened = this.register();
      // The id may have passed on since the decision.
      if (!gate.isLive(request))
        throw new ArgoError('ESRCH', this.syscall, {
          domain: subject.domain,
          port: this.binding.port,
        });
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
    this.home.writer.sendError(frames.FAILED, this.id, error);
    this.close();
  }

  onFailure(error: Error): void {
    this.revoke(error);
  }

  /** Takes nothing new, and closes once the client has all that was accepted. Then it calls back. */
  end(then: (error?: Error) => void): void {
    this.close();
    then();
  }

  /** The client has room for one more batch of datagrams. */
  take?(): void;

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
    const refund = !home.writer.isOverfull && home.client.account.takeCall(channel.remote.domain);
    if (!refund) return undefined;
    channel.withholdAnswer?.(true);
    const stream = new FramedStream(home, home.nextStreamId(), this.id);
    stream.adopt(channel, [refund, this.shareRing()]);
    return stream;
  }

  protected register(): { close(): void } {
    return this.home.client.backend.listen(this.binding, this);
  }
}

export class BoundPort extends Bound implements DatagramSink, Supplier {
  private port: DatagramPort | undefined;
  private readonly decisions = new DecisionCache(this.home.client.gate);
  /** The client has asked for a batch, and has yet to get it. */
  private isWanted = false;
  /** A message that waits until we know who its sender is. */
  private doubtful: Datagram | undefined;
  private cleared: Datagram | undefined;
  /** Once there are any, the ring is unregistered, and what is left in it is sent unasked. */
  private readonly onEnded: ((error?: Error) => void)[] = [];
  private failure: Error | undefined;
  /** Whether the last read found nothing. */
  private isEmpty = false;
  /** The domains that have died since the ring for `'any'` was last empty. */
  private readonly departed = new Set<number>();
  private stopFollowing: (() => void) | undefined;
  private readonly supplySoon = onceATurn(this.supply.bind(this));

  constructor(
    home: BindingHome,
    id: number,
    binding: Binding,
    private readonly type: number,
  ) {
    super(home, id, binding, 'bind');
  }

  override take(): void {
    this.isWanted = true;
    this.supply();
  }

  onReadable(): void {
    this.supply();
  }

  onEnd(): void {
    // Only the backend of a daemon's client ends a port later.
  }

  supply(): void {
    const { writer } = this.home;
    const isEnding = this.onEnded.length > 0;
    if (!this.port || !(this.isWanted || isEnding)) return;
    if (writer.isBusy) writer.waiting.add(this);
    else if (this.sendBatch()) this.isWanted = false;
    this.port.setReading(this.isWanted && !isEnding && !writer.isBusy && !this.doubtful);
    if (this.doubtful || !(isEnding || this.failure)) return;
    if (!isEnding) this.onFailure(this.failure!);
    else if (this.isEmpty) this.close();
    else if (writer.isBusy) writer.waiting.add(this);
    else this.supplySoon();
  }

  override end(then: (error?: Error) => void): void {
    if (this.onEnded.push(then) > 1) return;
    this.isEmpty = false;
    try {
      this.port?.end();
    } catch (error) {
      this.failure = error as Error;
      this.close();
    }
    this.supply();
  }

  /** What a partner that has died left in the ring can still be read. */
  override onFailure(error: Error): void {
    this.end(() => {
      this.home.writer.sendError(frames.FAILED, this.id, error);
    });
  }

  override revoke(error: Error): void {
    this.failure = error;
    super.revoke(error);
  }

  override close(): void {
    this.port = undefined;
    this.stopFollowing?.();
    this.home.writer.waiting.delete(this);
    super.close();
    for (const then of this.onEnded.splice(0)) then(this.failure);
  }

  protected register(): DatagramPort {
    const { backend } = this.home.client;
    const { domains } = backend;
    this.port = backend.bind(this.binding, this.type, this);
    if (this.binding.partner !== ANY) return this.port;
    this.stopFollowing = domains.onChange((former) => {
      for (const record of former) if (!domains.isLive(record)) this.departed.add(record.domain);
      this.supplySoon();
    });
    return this.port;
  }

  /** False if there was nothing to send. */
  private sendBatch(): boolean {
    const messages = this.cleared ? [this.cleared] : [];
    let size = this.cleared ? frames.ENVELOPE_SIZE + this.cleared.data.length : 0;
    this.cleared = undefined;
    for (let left = MOST_IN_BATCH; left > 0 && size < frames.BATCH_SIZE && !this.doubtful; left--) {
      const message = this.read();
      this.isEmpty = !message;
      if (!message) break;
      message.isUncertain = this.departed.has(message.from.domain);
      if (!this.admits(message)) continue;
      messages.push(message);
      size += frames.ENVELOPE_SIZE + message.data.length;
    }
    if (this.isEmpty) this.departed.clear();
    if (size === 0) return false;
    const batch = Buffer.allocUnsafe(size);
    let at = 0;
    for (const { data, from, isUncertain } of messages) {
      const domain = from.domain + (isUncertain ? frames.UNCERTAIN : 0);
      for (const word of [domain, from.port, data.length]) at = batch.writeUInt32LE(word, at);
      at += data.copy(batch, at);
    }
    this.home.writer.send(frames.MESSAGES, this.id, 0, [batch]);
    return true;
  }

  private read(): Datagram | null {
    try {
      return this.port?.read() ?? null;
    } catch (error) {
      if (!(error instanceof ArgoError)) throw error;
      this.failure = error;
      return null;
    }
  }

  /** A ring with a partner was decided on as a whole. In one for `'any'`, each sender is. */
  private admits(message: Datagram): boolean {
    if (this.binding.partner !== ANY) return true;
    const { gate } = this.home.client;
    const sender = gate.subjectOf(message.from.domain);
    const subject = gate.ifKnown(sender);
    if (subject) return this.allows(subject);
    this.doubtful = message;
    gate.whenKnown(sender, (found) => {
      this.doubtful = undefined;
      if (this.port && this.allows(found)) this.cleared = message;
      this.supply();
    });
    return false;
  }

  private allows(subject: DomainRecord): boolean {
    const { caller } = this.home.client;
    const needs = [['listen', this.binding.port]] as const;
    return !this.decisions.check(String(subject.domain), {
      caller,
      subject,
      syscall: 'read',
      needs,
    });
  }
}
