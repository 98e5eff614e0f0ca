import { ArgoError } from '../../abi/errors';
import type { Channel, Closing, Dial, Sink } from '../../backends/contract';
import type { DomainRecord } from '../../domains/contract';
import { scheduler, type Timer } from '../../loop/scheduler';
import { ByteQueue } from '../../support/byte-queue';
import { DEFAULT_RING_SIZE } from '../../support/validate';
import type { Client } from './client';
import type { Grantee, Request } from './gate';
import type { Holder, Refund } from './quotas';

/** How long a peer may take nothing of what a client has left behind. */
const LINGER_MS = 30_000;
/** Well below a client's window, so that it gets credit while the rest of that is written. */
const WRITE_SIZE = 128 << 10;

/**
 * One stream, between a channel and a client. It holds what either has sent and the other has yet to
 * take. A subclass speaks to the client.
 */
export abstract class Relay implements Sink, Holder, Grantee {
  domain = -1;
  protected channel: Channel | undefined;
  /** From the peer to the client. */
  protected readonly inbound = new ByteQueue();
  protected readonly outbound = new ByteQueue();
  /** The channel is closed: cleanly, or for this reason. What is inbound goes to the client first. */
  protected outcome: 'clean' | Error | undefined;
  protected hasPeerEnded = false;
  protected isFinished = false;
  /** How many bytes are in the peer's ring, or have been. */
  protected sent = 0;

  private refunds: Refund[] = [];
  /** How much of what is outbound the channel is writing. */
  private writing = 0;
  private ending: 'no' | 'wanted' | 'under way' | 'done' = 'no';
  /** The client has gone, and this is how the channel closes once the peer has all of its data. */
  private parting: Closing | undefined;
  private linger: Timer | undefined;
  private held = 0;

  constructor(protected readonly client: Client) {}

  /** Any failure becomes the outcome. */
  dial(dial: Dial, subject: DomainRecord): void {
    const { caller, account, gate } = this.client;
    const { to, localPort } = dial;
    this.domain = to.domain;
    const needs: Request['needs'] = localPort
      ? [
          ['listen', localPort],
          ['connect', to.port],
        ]
      : [['connect', to.port]];
    // The size of a ring that others share is not one client's to choose.
    const ringSize = localPort ? dial.ringSize : undefined;
    try {
      gate.grant({ caller, subject, syscall: 'connect', needs }, this);
      this.refunds.push(account.take({ streams: 1 }, 'connect'));
      const own = { port: localPort, partner: to.domain, size: ringSize ?? DEFAULT_RING_SIZE };
      this.refunds.push(
        localPort ? account.takeRing(own, 'connect') : account.takeWayTo(to.domain),
      );
      this.channel = this.connect({ ...dial, peer: subject, ringSize }, subject);
    } catch (error) {
      this.onClose(error as Error);
    }
  }

  /** Takes a channel that another domain has opened. */
  adopt(channel: Channel, refunds: Refund[]): void {
    this.channel = channel;
    this.domain = channel.remote.domain;
    this.refunds = refunds;
  }

  /** Starts to write what is outbound. */
  flush(): void {
    const { outbound } = this;
    for (let channel; (channel = this.channel) && this.writing === 0;) {
      const { parts, size } = outbound.front(WRITE_SIZE);
      if (size > 0 && !channel.write(parts, size)) this.writing = size;
      else this.afterWrite(size);
      if (outbound.size === 0) break;
    }
    this.charge();
  }

  /** The client has sent all that it meant to. */
  end(): void {
    if (this.ending === 'no') this.ending = 'wanted';
    this.flush();
  }

  /** The client is done with it. Unless this aborts, the peer still gets all that it wrote. */
  leave(how: Closing): void {
    if (this.parting || this.isFinished) return;
    this.parting = how === 'end' && this.inbound.size > 0 ? 'reset' : how;
    this.inbound.clear();
    if (how !== 'abort') this.flush();
    if (how === 'abort' || !this.channel) {
      this.finish();
      return;
    }
    // The peer may not read until it has written.
    this.channel.setReading(true);
    this.abortIfStuck();
  }

  revoke(error: Error): void {
    this.channel?.close('abort');
    this.onClose(error);
  }

  evict(error: Error): void {
    this.inbound.clear();
    // What is dropped must not be missing from a stream that ends well.
    this.hasPeerEnded = false;
    this.outcome = undefined;
    this.revoke(error);
  }

  abstract onOpen(): void;

  onData(data: Buffer): void {
    if (this.parting) this.parting = 'reset';
    else this.receive(data);
  }

  onEnd(): void {
    this.hasPeerEnded = true;
    if (!this.parting) this.deliver();
  }

  onWritten(): void {
    const { writing } = this;
    this.writing = 0;
    this.afterWrite(writing);
    this.flush();
  }

  onShutdown(): void {
    this.ending = 'done';
    if (!this.parting) this.onEnded();
    this.flush();
  }

  onClose(error: Error | undefined): void {
    if (this.isFinished) return;
    this.channel = undefined;
    this.outcome ??= error ?? 'clean';
    this.outbound.clear();
    if (this.parting) this.finish();
    else this.deliver();
  }

  /** As Backend.connect(), with this as the sink. */
  protected abstract connect(dial: Dial, subject: DomainRecord): Channel;
  /** Passes data to the client, or keeps it inbound. */
  protected abstract receive(data: Buffer): void;
  /** Gives the client what is inbound, then the end, and then the outcome. */
  protected abstract deliver(): void;
  /** Less is outbound now. */
  protected abstract onRoom(): void;
  /** The peer has been sent the client's end. */
  protected abstract onEnded(): void;
  /** Nothing more will happen. */
  protected abstract onFinished(): void;

  protected get isEnding(): boolean {
    return this.ending !== 'no' || this.parting !== undefined;
  }

  /** Call it after a change to either queue. It may evict this stream. */
  protected charge(): void {
    const held = this.inbound.size + this.outbound.size;
    if (held !== this.held) this.client.account.hold(this, (this.held = held));
  }

  /** For when no client is left to give up. */
  protected abortIfStuck(): void {
    let before = '';
    this.linger ??= scheduler.every(LINGER_MS, () => {
      const progress = `${this.sent} ${this.channel?.unsent ?? 0}`;
      if (progress === before) this.revoke(new ArgoError('ETIMEDOUT', 'write'));
      before = progress;
    });
  }

  protected finish(how: Closing = 'abort'): void {
    if (this.isFinished) return;
    this.isFinished = true;
    this.channel?.close(how);
    this.channel = undefined;
    this.linger?.cancel();
    this.inbound.clear();
    this.outbound.clear();
    this.charge();
    this.client.gate.forget(this);
    for (const refund of this.refunds) refund();
    this.onFinished();
  }

  private afterWrite(size: number): void {
    const { outbound } = this;
    outbound.drop(size);
    this.sent += size;
    if (size > 0 && !this.parting) this.onRoom();
    if (outbound.size > 0) return;
    if (this.ending === 'wanted') {
      this.ending = 'under way';
      if (this.channel?.shutdown()) this.onShutdown();
    } else if (this.parting && this.ending !== 'under way') {
      this.finish(this.parting);
    }
  }
}
