import { ArgoError } from '../../abi/errors';
import type { Channel, Receipt } from '../../backends/contract';
import type { Activity } from '../../inspect/activity';
import type { InspectedStream } from '../../inspect/contract';
import { scheduler } from '../../loop/scheduler';
import { ByteQueue } from '../../support/byte-queue';
import { ZERO_AS_DOUBLE } from '../../support/totals';
import { LibuvHandle, type Report } from './libuv-handle';
import { Receipts } from './receipts';

/** About what a kernel takes from a socket whose peer has gone. */
const LARGEST_FORGIVEN = 32768;

/** Whoever waits for a connection to open. */
export interface Opener {
  readonly isClient: boolean;
  onOpen(): void;
  onFailure?(error: Error): void;
  cancel?(): void;
}

/** The half of a Handle that writes: one write at a time, and then the shutdown. */
export abstract class WritingHandle extends LibuvHandle implements InspectedStream {
  /** Why the connection went down. The socket may not have heard yet. */
  failure: Error | undefined;
  /** What was unsent when the idle timer last looked, and how many writes wait behind this one. */
  lastUnsent = 0;
  queued = 0;
  readonly receipts: Receipts = new Receipts(this);

  // InspectedStream describes these.
  channel: Channel | undefined;
  isClient = false;
  hasEnded = false;
  peerEnd: InspectedStream['peerEnd'] = 'no';
  writeSize = 0;
  sent = ZERO_AS_DOUBLE;
  received = ZERO_AS_DOUBLE;
  readonly held = new ByteQueue();
  isReading = false;

  /** Set from when it has a channel or an opener. */
  protected activity!: Activity;
  protected opener: Opener | undefined;
  protected pings: [delayMs: number, timeoutMs: number] | undefined;
  /** The scheduler's turn at the last write. */
  protected writeTurn = 0;
  protected writesSinceEnd = 0;
  /** A write of TLS's that came before the connection. */
  protected earlyWrite: readonly Uint8Array[] | undefined;
  protected afterWrite: Report | undefined;
  protected afterShutdown: Report | undefined;
  protected wantsShutdown = false;
  /** Our end is in the peer's ring. */
  private isShutDown = false;
  /** The failure is no more than that the peer has closed. */
  protected hasPeerClosed = false;
  /** For requests that were done at once. */
  protected dueWrite: Report | undefined;
  protected dueShutdown: Report | undefined;

  get isConnecting(): boolean {
    return this.opener !== undefined;
  }

  get isWriting(): boolean {
    return this.afterWrite !== undefined;
  }

  /** How much of the current write has yet to go. */
  get writeQueueSize(): number {
    return this.afterWrite ? (this.channel?.unsent ?? this.writeSize) : 0;
  }

  /** Whether the peer has all that was written, as far as can be known by now. */
  get isDelivered(): boolean {
    const missing = this.receipts.missing(this.totalWritten);
    if (this.receipts.hasAsked) return missing === 0;
    if (!this.failure || this.isShutDown) return true;
    // TCP takes a little for a peer that has gone, and without the peer's end an error comes anyway.
    if (this.settings.asNet ?? this.isUnderProtocol)
      return this.peerEnd === 'no' || missing <= LARGEST_FORGIVEN;
    // A peer that has taken everything and has ended need not wait for our end.
    return missing === 0 && this.peerEnd !== 'no' && this.hasPeerClosed;
  }

  keepAlive(delayMs: number, usualTimeoutMs: number): void {
    this.pings = [delayMs, this.settings.keepAliveTimeout ?? usualTimeoutMs];
    if (!this.opener) this.channel?.setKeepAlive(...this.pings);
  }

  write(chunks: readonly Uint8Array[]): boolean | Error {
    let size = 0;
    for (const chunk of chunks) {
      size += chunk.length;
      if (chunk.length > 0 || !isDetached(chunk)) continue;
      this.reset(new ArgoError('EFAULT', 'write', this.remote, 'a buffer has been detached'));
      size++;
    }
    this.totalWritten += this.writeSize = size;
    this.writeTurn = scheduler.turn;
    if (size > 0 && this.peerEnd !== 'no') this.writesSinceEnd++;
    if (size > 0 && this.opener) this.earlyWrite = chunks;
    if (size === 0 ? !this.failure || this.isDelivered : !this.opener && this.transmit(chunks))
      return true;
    // On `net`, a write to a connection that is down ends at once, one way or the other.
    if (this.closed || !this.failure || !this.settings.asNet) return false;
    return (
      (this.peerEnd !== 'no' && this.wouldTcpTakeWrite) || this.asReported(this.failure, 'write')
    );
  }

  awaitWrite(isDone: boolean, report: Report): void {
    if (isDone || this.closed) {
      scheduler.atEndOfTurn(this.report.bind(this), undefined);
      this.dueWrite = isDone ? report : report.bind(undefined, this.failure);
      return;
    }
    this.afterWrite = report;
    this.review();
  }

  onWritten(): void {
    this.activity.tap?.onWritten(this);
    this.sent += this.writeSize;
    this.completeWrite();
  }

  /** Completes the write that is under way, and then a shutdown behind it. */
  protected completeWrite(error?: Error): void {
    const { afterWrite, wantsShutdown } = this;
    this.afterWrite = undefined;
    this.wantsShutdown = false;
    this.updateRef();
    if (wantsShutdown) this.shutDownChannel();
    afterWrite?.(error);
    if (wantsShutdown) this.reviewShutdown();
  }

  onShutdown(): void {
    this.isShutDown = true;
    this.reviewShutdown();
  }

  onReceipt(receipt: Receipt): void {
    this.receipts.receive(receipt);
    this.reviewShutdown();
  }

  /** Completes the shutdown or has it fail, if the time for that has come. */
  reviewShutdown(): void {
    if (!this.afterShutdown || this.awaitsShutdown) return;
    if (this.isDelivered) this.completeShutdown();
    else {
      const detail = 'the program there has failed, or has not taken all of the data';
      this.failure ??= new ArgoError('EPIPE', 'write', this.remote, detail);
      this.review();
    }
  }

  /** Node ignores a shutdown's error, so one that has failed completes only when the socket has closed. */
  get hasShutdownFailed(): boolean {
    return !!this.afterShutdown && !this.awaitsShutdown && !this.isDelivered;
  }

  protected completeShutdown(): void {
    const { afterShutdown } = this;
    this.afterShutdown = undefined;
    this.updateRef();
    afterShutdown?.();
  }

  abstract reset(error: Error): void;
  protected abstract review(): void;

  /** Gives the current write to the channel. True if it is done. */
  protected transmit(chunks: readonly Uint8Array[]): boolean {
    if (!this.channel) return false;
    const isDone = this.channel.write(chunks, this.writeSize);
    this.activity.tap?.onWrite(this, chunks, isDone);
    if (isDone) this.sent += this.writeSize;
    return isDone;
  }

  protected end(report: Report): void {
    this.wantsShutdown = this.isWriting;
    if (!this.wantsShutdown && !this.opener) this.shutDownChannel();
    if (!this.wantsShutdown && (this.opener || (!this.awaitsShutdown && this.isDelivered))) {
      scheduler.atEndOfTurn(this.report.bind(this), undefined);
      this.dueShutdown = report;
    } else {
      this.afterShutdown = report;
      this.updateRef();
      this.reviewShutdown();
    }
  }

  /** On TCP the kernel would have taken the current write, and only a later one would fail. */
  get wouldTcpTakeWrite(): boolean {
    // TLS writes tickets and alerts of its own, which must not fail for a peer that closed well.
    const most = this.settings.asNet ? 1 : this.isUnderProtocol ? 4 : -1;
    return this.writeSize <= LARGEST_FORGIVEN && this.writesSinceEnd <= most;
  }

  protected asReported(error: Error, syscall: 'read' | 'write'): Error {
    return this.settings.asNet?.(error, syscall, this.peerEnd !== 'no') ?? error;
  }

  /** TLS on `net` hears of each write that follows from the last, before any tick runs. */
  protected report(): void {
    const reportWrites = (): void => {
      for (let report; (report = this.dueWrite);) {
        this.dueWrite = undefined;
        report();
      }
    };
    if (this.dueWrite) scheduler.enter(this.scope, reportWrites);
    this.reportShutdown();
  }

  protected reportShutdown(): void {
    const { dueShutdown } = this;
    this.dueShutdown = undefined;
    dueShutdown?.();
  }

  /** Whether TLS or HTTP/2 writes in the program's place. */
  private get isUnderProtocol(): boolean {
    return this.isWrapped && this.userBufferSize === 0;
  }

  private get awaitsShutdown(): boolean {
    const { channel } = this;
    if (!channel || this.isWriting) return this.isWriting;
    return !this.isShutDown || (channel.hasReceipts === true && this.receipts.arePending);
  }

  private shutDownChannel(): void {
    if (this.channel) this.activity.tap?.onEnd(this, true);
    this.hasEnded = true;
    if (this.channel?.shutdown()) this.isShutDown = true;
  }
}

function isDetached({ buffer }: Uint8Array): boolean {
  try {
    new Uint8Array(buffer, 0, 0);
    return false;
  } catch {
    return true;
  }
}
