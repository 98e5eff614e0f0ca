import type { Address } from '../../abi/address';
import { ArgoError } from '../../abi/errors';
import type { Channel, Closing, Dial, Receipt, Sink } from '../../backends/contract';
import type { DomainRecord } from '../../domains/contract';
import { type Activity, activityOf } from '../../inspect/activity';
import type { InspectedStream } from '../../inspect/contract';
import { scheduler, type Timer } from '../../loop/scheduler';
import { ByteQueue } from '../../support/byte-queue';
import { now } from '../../support/clock';
import { DEFAULT_RING_SIZE } from '../../support/validate';
import { describeFailure } from '../wire/frames';
import type { Client } from './client';
import type { Grantee } from './gate';
import type { Holder } from './quotas';

/** How long a peer may take nothing of what a client has left behind. */
const LINGER_MS = 30_000;
/** Well below a client's window, so that it gets credit while the rest of that is written. */
const WRITE_SIZE = 128 << 10;

/** Speaks to the client about one stream. */
export interface ClientSide {
  /** The client's own call was accepted. */
  onOpen(): void;
  /** Returns how many bytes it took, and keeps no hold on them. If not all, it calls supply() when there is room. */
  send(data: Uint8Array): number;
  onReceipt(receipt: Receipt): void;
  /** The client has been sent all of the peer's data. */
  onPeerEnd(): void;
  /** The same, and the channel is closed. It must finish the relay, now or later. */
  onOutcome(outcome: 'clean' | Error): void;
  /** Less is outbound now. */
  onRoom(): void;
  /** The peer has been sent the client's end. */
  onEnded(): void;
  /** The last call. The relay has finished, or goes to another client. */
  onDetached(): void;
}

/** One stream, between a channel and a client. It holds what either has sent and the other has yet to take. */
export class Relay implements Sink, Holder, Grantee, InspectedStream {
  declare readonly socket: undefined;
  channel: Channel | undefined;
  local: Address | undefined;
  remote: Address | undefined;
  serial = 0;
  isClient = true;
  /** Until the peer has accepted, or for a call the client. */
  isConnecting = true;
  peerEnd: 'no' | 'arrived' | 'delivered' = 'no';
  /** Whether the client wants more. */
  isReading = true;
  /** From the peer to the client. */
  readonly held = new ByteQueue();
  readonly outbound = new ByteQueue();
  /** How much of what is outbound the channel is writing. */
  writeSize = 0;
  /** How many bytes are in the peer's ring, or have been. */
  sent = 0;
  received = 0;
  /** They run when it finishes. */
  readonly cleanups: (() => void)[] = [];

  private side: ClientSide | undefined;
  private peer: DomainRecord | undefined;
  /** For a call that has no answer yet. */
  private call: { onOpen(): void; onAnswered(): void } | undefined;
  /** Set if `connections` and `capture` see it here. A client that uses the library shows its own streams. */
  private activity: Activity | undefined;
  /** The channel is closed: cleanly, or for this reason. What is held goes to the client first. */
  private outcome: 'clean' | Error | undefined;
  private ending: 'no' | 'wanted' | 'under way' | 'done' = 'no';
  /** The client has gone, and this is how the channel closes once the peer has all of its data. */
  private parting: Closing | undefined;
  private linger: Timer | undefined;
  private isFinished = false;

  /** @param client - Whose quotas it uses. */
  constructor(readonly client: Client) {}

  get domain(): number {
    return this.remote?.domain ?? -1;
  }

  get remoteName(): string | undefined {
    return this.peer?.name ?? undefined;
  }

  get borrowsData(): boolean {
    return this.held.size === 0;
  }

  get hasEnded(): boolean {
    return this.ending === 'under way' || this.ending === 'done';
  }

  /** Whether the client has sent all that it will. */
  get isEnding(): boolean {
    return this.ending !== 'no' || this.parting !== undefined;
  }

  attach(side: ClientSide | undefined): void {
    const former = this.side;
    this.side = side;
    former?.onDetached();
  }

  /** Any failure becomes the outcome. */
  dial(dial: Dial, subject: DomainRecord): void {
    const { caller, account, backend, gate, ports } = this.client;
    const { to, localPort } = dial;
    if (this.outcome || this.isFinished) return;
    [this.remote, this.peer] = [to, subject];
    // The size of a ring that others share is not one client's to choose.
    const ringSize = localPort ? dial.ringSize : undefined;
    try {
      gate.grant({ caller, subject, syscall: 'connect', localPort, peerPort: to.port }, this);
      ports.assertNotReserved(this.client, localPort, 'connect');
      this.cleanups.push(account.take({ streams: 1 }, 'connect'));
      const own = { port: localPort, partner: to.domain, size: ringSize ?? DEFAULT_RING_SIZE };
      this.cleanups.push(
        localPort ? account.takeRing(own, 'connect') : account.takeWayTo(to.domain),
      );
      this.channel = backend.connect({ ...dial, peer: subject, ringSize }, this);
    } catch (error) {
      this.onClose(error as Error);
    }
  }

  /** Takes a call from another domain, which hears nothing until answer() or finish(). */
  adopt(channel: Channel, onAnswered: () => void, onKnown: () => void): void {
    const { gate } = this.client;
    channel.withholdAnswer?.(true);
    [this.channel, this.remote, this.isClient] = [channel, channel.remote, false];
    const onOpen = (): void => {
      gate.whenKnown(gate.subjectOf(this.domain), (subject) => {
        this.peer = subject;
        if (!this.isFinished) onKnown();
      });
    };
    this.call = { onOpen, onAnswered };
  }

  /** Whether the policy lets this client have the call. */
  admit({ caller, gate, backend }: Client): boolean {
    const subject = backend.domains.latest(this.peer!);
    try {
      gate.grant({ caller, subject, syscall: 'read', localPort: this.local!.port }, this);
      return true;
    } catch {
      return false;
    }
  }

  /** The client has accepted the call. */
  answer(): void {
    if (!this.call) return;
    this.call.onAnswered();
    this.call = undefined;
    this.isConnecting = false;
    this.activity?.opened(this);
    this.channel?.withholdAnswer?.(false);
    this.supply();
  }

  show(): void {
    (this.activity = activityOf(this.client.backend)).streams.set(this, now());
  }

  setReading(on: boolean): void {
    this.isReading = on;
    this.channel?.setReading(on && this.held.size === 0);
  }

  /** Gives the client what is held, then the end, and then the outcome. */
  supply(): void {
    const { side, held, outcome } = this;
    if (side && !this.isConnecting && held.size > 0) {
      for (let part, taken; (part = held.front(1).parts[0]);) {
        held.drop((taken = side.send(part)));
        if (taken < part.length) break;
      }
      this.setReading(this.isReading);
    }
    if (!this.isConnecting && held.size === 0 && this.peerEnd === 'arrived') {
      this.peerEnd = 'delivered';
      side?.onPeerEnd();
    }
    // The driver answers a call itself, so one can have come and gone before it is accepted.
    if (outcome && held.size === 0 && this.peerEnd !== 'arrived') {
      if (side) side.onOutcome(outcome);
      else this.finish();
    }
    this.charge();
  }

  /** Starts to write what is outbound. */
  flush(): void {
    const { outbound } = this;
    for (let channel; (channel = this.channel) && this.writeSize === 0;) {
      const { parts, size } = outbound.front(WRITE_SIZE);
      const isDone = size === 0 || channel.write(parts, (this.writeSize = size));
      if (size > 0) this.activity?.tap?.onWrite(this, parts, isDone);
      if (isDone) this.afterWrite();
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
    this.parting = how === 'end' && this.held.size > 0 ? 'reset' : how;
    this.held.clear();
    if (how !== 'abort' && !this.isConnecting) this.flush();
    if (how === 'abort' || this.isConnecting || !this.channel) {
      this.finish();
      return;
    }
    // The peer may not read until it has written.
    this.channel.setReading(true);
    this.abortIfStuck();
  }

  /** For when no client is left to give up. */
  abortIfStuck(): void {
    let before = '';
    this.linger ??= scheduler.every(LINGER_MS, () => {
      const progress = `${this.sent} ${this.channel?.unsent ?? 0}`;
      if (progress === before) this.revoke(new ArgoError('ETIMEDOUT', 'write'));
      before = progress;
    });
  }

  revoke(error: Error): void {
    if (this.isConnecting) this.dropHeld();
    this.closeChannel('abort');
    this.onClose(error);
  }

  evict(error: Error): void {
    this.dropHeld();
    this.revoke(error);
  }

  finish(how: Closing = 'abort'): void {
    if (this.isFinished) return;
    this.isFinished = true;
    this.closeChannel(how);
    this.linger?.cancel();
    const { outcome } = this;
    const cut = outcome || how === 'end' ? null : 'destroyed';
    this.client.gate.forget(
      this,
      typeof outcome === 'object' ? describeFailure(outcome).code : cut,
    );
    this.dropHeld();
    this.outbound.clear();
    this.charge();
    this.call?.onAnswered();
    for (const cleanup of this.cleanups) cleanup();
    this.attach(undefined);
  }

  onOpen(): void {
    const { localPort, serial } = this.channel!;
    [this.local, this.serial] = [{ domain: this.client.backend.domain, port: localPort }, serial];
    if (this.call) this.call.onOpen();
    else {
      this.isConnecting = false;
      this.activity?.opened(this);
      this.side?.onOpen();
    }
  }

  onData(data: Buffer, isBorrowed = false): void {
    this.activity?.tap?.onData(this, data);
    this.received += data.length;
    if (this.parting) {
      this.parting = 'reset';
      return;
    }
    const taken = this.isConnecting || this.held.size > 0 ? 0 : this.side!.send(data);
    if (taken === data.length) return;
    if (isBorrowed) this.held.copy(data.subarray(taken));
    else this.held.keep(data.subarray(taken));
    this.channel?.setReading(false);
    this.charge();
  }

  onEnd(): void {
    this.activity?.tap?.onEnd(this, false);
    this.peerEnd = 'arrived';
    if (!this.parting) this.supply();
  }

  onReceipt(receipt: Receipt): void {
    this.side?.onReceipt(receipt);
  }

  onWritten(): void {
    this.activity?.tap?.onWritten(this);
    this.afterWrite();
    this.flush();
  }

  onShutdown(): void {
    this.ending = 'done';
    if (!this.parting) this.side?.onEnded();
    this.flush();
  }

  onClose(error: Error | undefined): void {
    if (this.isFinished) return;
    if (this.channel) this.activity?.tap?.onDown(this, error);
    this.channel = undefined;
    this.activity?.closed(this, error);
    this.outcome ??= error ?? 'clean';
    this.outbound.clear();
    if (this.parting) this.finish();
    else this.supply();
  }

  private closeChannel(how: Closing): void {
    const { channel, activity } = this;
    if (channel) activity?.tap?.onHangUp(this, how === 'end');
    this.channel = undefined;
    activity?.closed(this, how === 'end' ? undefined : 'destroyed');
    channel?.close(how);
  }

  /** What is dropped must not be missing from a stream that ends well. */
  private dropHeld(): void {
    this.held.clear();
    if (this.peerEnd === 'arrived') this.peerEnd = 'no';
    this.outcome = undefined;
  }

  /** Call it after a change to either queue. It may evict this stream. */
  private charge(): void {
    this.client.account.hold(this, this.held.size + this.outbound.size);
  }

  private afterWrite(): void {
    const { outbound, writeSize } = this;
    this.writeSize = 0;
    outbound.drop(writeSize);
    this.sent += writeSize;
    if (writeSize > 0 && !this.parting) this.side?.onRoom();
    if (outbound.size > 0) return;
    if (this.ending === 'wanted') {
      this.ending = 'under way';
      this.activity?.tap?.onEnd(this, true);
      if (this.channel?.shutdown()) this.onShutdown();
    } else if (this.parting && this.ending !== 'under way') {
      this.finish(this.parting);
    }
  }
}
