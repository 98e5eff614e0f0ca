/* eslint-disable @typescript-eslint/unbound-method -- the scheduler is given each method's `this` */
import type { AsyncResource } from 'node:async_hooks';

import { ArgoError } from '../../abi/errors';
import type { Channel, Closing, Sink, Backend } from '../../backends/contract';
import type { DomainRecord } from '../../domains/contract';
import { NAME_PATIENCE_MS } from '../../domains/names';
import type { DomainTable } from '../../domains/table';
import { activityOf } from '../../inspect/activity';
import { scheduler, type Timer } from '../../loop/scheduler';
import { LARGE, unpinned } from '../../support/byte-queue';
import { now } from '../../support/clock';
import { trace } from '../../support/trace';
import { FULL_READ } from '../../support/tuning';
import { verdictFor } from './error-policy';
import { compactBuffer, feedData, inside } from './node-internals';
import { type UnreadBudget, unreadIn } from './unread-budget';
import { type Opener, WritingHandle } from './writing-handle';

/** A socket's buffer may hold this many small chunks, and one more for each KiB in it. */
const SMALL_CHUNKS = 16;

/** What the streams of one Argo handle share. */
export interface StreamContext {
  readonly backend: Backend;
  readonly budget: UnreadBudget;
  /** Without it, streams do not learn their peers' names. */
  readonly names?: DomainTable;
}

/**
 * One connection, between a backend's channel and a `net.Socket`. It gives the socket its events as
 * libuv would: one read in a turn, the end in a later turn than the data, and no answer in the turn of
 * the write that asked for it. What comes sooner, or is not wanted yet, is held.
 */
export class Handle extends WritingHandle implements Sink {
  extended = false;
  /** Called when the socket has closed. */
  onReleased: (() => void) | undefined;
  /** What the socket's last read() got. */
  lastRead: 'never' | 'some' | 'nothing' = 'never';

  private context: StreamContext | undefined;
  /** It is open, but the program has yet to hear so, and must hear of no failure before that. */
  private isUnannounced = false;
  private errorTimer: Timer | undefined;
  private isScheduled = false;
  private readTurn = 0;
  /** The last data was cut into reads. A kernel would fill up the last of those, so more data may follow it. */
  private wasCut = false;
  private charged = 0;
  private smallChunks = 0;

  /** From now on it closes with the Argo handle, and can keep the process alive. */
  join(context: StreamContext, opener: Opener): void {
    this.context = context;
    this.opener = opener;
    this.isClient = opener.isClient;
    (this.activity = activityOf(context.backend)).streams.set(this, now());
    this.lease = context.backend.lifetime.lease((exiting) => {
      this.failure ??= new ArgoError('EBADF', 'write', this.remote, 'this Argo handle is closed');
      this.disconnect();
      if (!exiting) scheduler.enter(this.scope, () => this.socket.destroy());
    });
    this.updateRef();
  }

  /** Without a channel, it gives up an attempt to connect. */
  attach(channel: Channel | undefined): void {
    if (channel !== this.channel) this.hangUp('abort');
    this.channel = channel;
    this.remote = channel?.remote ?? this.remote;
    this.serial = channel?.serial ?? 0;
    this.local = channel && { domain: this.context!.backend.domain, port: channel.localPort };
  }

  /**
   * Tells the program that it has opened, once its peer's name is known. That is at once, unless the
   * names are being read just now. The socket does not read until then.
   */
  announce(peer: DomainRecord | undefined, scope: AsyncResource, tell: () => void): void {
    const { names } = this.context!;
    const proceed = (known?: DomainRecord): void => {
      this.isUnannounced = false;
      if (this.closed) return;
      this.remoteName = known?.name ?? undefined;
      this.activity.established(this);
      scheduler.enter(scope, tell);
      this.review();
    };
    this.isUnannounced = true;
    if (names && peer) names.whenKnown<DomainRecord>(peer, NAME_PATIENCE_MS, proceed);
    else proceed();
  }

  /** Call it whenever the socket's reader has taken something, or found too little. */
  noteRead(gotSome: boolean): void {
    this.lastRead = gotSome ? 'some' : 'nothing';
    this.afterRead();
  }

  /** Resets the connection from this side. The socket hears why after the data that has arrived. */
  reset(error: Error): void {
    if (!this.channel) return;
    this.hangUp('abort');
    scheduler.atEndOfTurn(this.onClose.bind(this), error);
  }

  /** Ends the connection at once. The socket hears nothing more but the end of its requests. */
  disconnect(how?: Closing): void {
    if (this.closed) return;
    const isTidy = this.held.size === 0 && !this.afterWrite && !this.opener;
    how ??= isTidy && !this.settings.resetOnDestroy ? 'end' : 'reset';
    this.trace('closed (%s)', how);
    if (this.context) this.activity.closed(this, this.cutShortBy(how));
    // Unasked, it goes where the peer could not tell from our end whether its data was read.
    const isInDoubt = how === 'end' ? this.totalWritten === 0 : this.hasEnded;
    // A server of Node's drops a connection beyond its limit before that has a socket.
    const mayAnswer = this.channel && !this.receipts.isHeld && (this.socket as unknown);
    if (mayAnswer && (this.receipts.isWanted || isInDoubt))
      this.receipts.send(!this.socket.errored);
    this.closed = true;
    this.isReading = false;
    this.opener?.cancel?.();
    this.errorTimer?.cancel();
    this.held.clear();
    this.charge();
    try {
      this.hangUp(how);
    } finally {
      this.lease?.end();
    }
  }

  /** For when the socket is destroyed. */
  close(emitClose?: () => void): void {
    const cancelWrite = (): void => {
      if (!this.afterWrite) return;
      this.completeWrite(this.socket.errored ?? new ArgoError('ECANCELED', 'write', this.remote));
    };
    this.finishClosing = () => {
      this.finishClosing = undefined;
      this.reportShutdown();
      if (!this.isWrapped) cancelWrite();
      if (!this.afterWrite) this.completeShutdown();
      scheduler.enter(this.scope, () => (this.onReleased?.(), emitClose?.()));
      // Only now, when TLS has let go: it would report a cancelled write as a second error.
      cancelWrite();
      this.completeShutdown();
    };
    scheduler.atClose(() => this.finishClosing?.(), undefined);
    this.disconnect();
  }

  /** Drops its unread data, and fails. */
  evict(): void {
    this.charged = 0;
    this.held.clear();
    this.hangUp('abort');
    compactBuffer(this.socket, false);
    this.fail(new ArgoError('ENOBUFS', 'read', this.remote, 'too much from its domain is unread'));
  }

  onOpen(): void {
    const { channel, opener, pings, earlyWrite } = this;
    this.opener = this.earlyWrite = undefined;
    this.attach(channel);
    this.extended = channel!.extended;
    this.readTurn = scheduler.turn;
    if (pings) channel!.setKeepAlive(...pings);
    this.trace('open, with%s extensions', this.extended ? '' : 'out');
    this.updateRef();
    this.activity.opened(this);
    if (earlyWrite && this.transmit(earlyWrite)) this.completeWrite();
    opener!.onOpen();
  }

  /** What is fed to C++ is copied there. */
  get borrowsData(): boolean {
    return this.isFed && this.mayReadNow();
  }

  onData(data: Buffer, isBorrowed = false): void {
    this.activity.tap?.onData(this, data);
    this.received += data.length;
    let rest = data;
    while (rest.length > FULL_READ && this.borrowsData && this.largestRead === FULL_READ) {
      this.deliver(rest.subarray(0, FULL_READ));
      rest = rest.subarray(FULL_READ);
    }
    const isDue = this.mayReadNow() && rest.length <= this.largestRead;
    this.wasCut = rest !== data;
    if (isBorrowed && !(isDue && this.isFed)) rest = Buffer.from(rest);
    if (isDue) {
      this.deliver(rest);
    } else if (!this.closed) {
      this.held.keep(rest);
      if (!this.isReading || this.held.size >= FULL_READ) this.channel?.setReading(false);
      this.readSoon();
    }
    this.charge();
  }

  onEnd(sent = this.sent): void {
    this.trace('ended by the peer');
    this.activity.tap?.onEnd(this, false);
    this.peerEnd = 'arrived';
    this.wasCut = false;
    // A peer that has answered has presumably read the question.
    if (this.received > 0 || !this.channel?.hasReceipts) this.receipts.presumed = sent;
    // A write in this turn or the last has crossed the end on its way. Turns count in twos.
    if (this.writeSize > 0 && (scheduler.turn - this.writeTurn) >>> 0 <= 2) this.writesSinceEnd++;
    if (this.mayReadNow()) this.deliverEnd();
    else this.readSoon();
  }

  onClose(error: NodeJS.ErrnoException | undefined, isLocal = false): void {
    if (this.closed) return;
    if (this.channel) this.activity.tap?.onDown(this, error);
    this.channel = undefined;
    if (this.opener) {
      this.local = undefined;
      this.opener.onFailure?.(error ?? new ArgoError('ECONNREFUSED', 'connect', this.remote));
      return;
    }
    this.trace('down: %s', error?.message ?? 'both ends have ended');
    this.failure ??= error;
    this.hasPeerClosed = !isLocal && (error?.code === 'ECONNRESET' || error?.code === 'EPIPE');
    this.review();
    this.reviewShutdown();
  }

  protected setReading(on: boolean): void {
    if (on === this.isReading || this.closed) return;
    this.isReading = on;
    if (on && (this.held.size > 0 || this.peerEnd === 'arrived' || this.failure)) this.readSoon();
    else this.channel?.setReading(on);
    this.updateRef();
  }

  /** Whether C++ reads in the socket's place. */
  private get isFed(): boolean {
    return this.isWrapped || this.isIntercepted || inside(this.socket).parser?._consumed === true;
  }

  private get largestRead(): number {
    return this.userBufferSize || (this.isFed ? FULL_READ : Infinity);
  }

  private mayReadNow(): boolean {
    const { turn } = scheduler;
    if (this.readTurn === turn && !this.wasCut) return false;
    const isFree = this.writeTurn !== turn && !this.dueWrite && !this.dueShutdown;
    return this.isReading && isFree && this.held.size === 0;
  }

  private readSoon(): void {
    if (!this.isReading || this.isScheduled) return;
    this.isScheduled = true;
    scheduler.soon(Handle.readHeld, this);
    this.updateRef();
  }

  private static readHeld(handle: Handle): void {
    const { held } = handle;
    handle.report();
    const { turn } = scheduler;
    if (handle.readTurn !== turn && handle.isReading) {
      if (held.size === 0 && handle.peerEnd === 'arrived') handle.deliverEnd();
      while (held.size > 0 && (handle.isReading as boolean)) {
        handle.readTurn = turn;
        handle.deliver(held.shift(handle.largestRead));
      }
    }
    handle.isScheduled = false;
    if (held.size > 0 || handle.peerEnd === 'arrived') handle.readSoon();
    if (held.size === 0 && handle.isReading) handle.channel?.setReading(true);
    handle.updateRef();
    handle.afterRead();
  }

  private deliver(data: Buffer): void {
    if (data.length < FULL_READ) this.readTurn = scheduler.turn;
    this.totalRead += data.length;
    if (this.isFed) feedData(this, data);
    else scheduler.enter(this.scope, this.push, this, data);
  }

  /** Node counts only the bytes in a socket's buffer, so small chunks are joined there. */
  private push(data: Buffer): void {
    const socket = inside(this.socket);
    socket._unrefTimer();
    if (this.lastRead === 'nothing') this.lastRead = 'some';
    if (socket.readableLength === 0) {
      this.smallChunks = 0;
    } else if (data.length < LARGE) {
      data = unpinned(data);
      if (++this.smallChunks > SMALL_CHUNKS + socket.readableLength / 1024) {
        compactBuffer(socket, true);
        this.smallChunks = 0;
      }
    }
    if (socket.push(data) || this.isWrapped) return;
    this.reading = false;
    this.setReading(false);
  }

  private deliverEnd(): void {
    this.peerEnd = 'delivered';
    this.updateRef();
    if (this.isFed) scheduler.feed(this.emitEOF, this);
    // The read makes `end` come even if nobody is reading.
    else
      scheduler.enter(this.scope, () => (this.socket.push(null), this.socket.read(0) as unknown));
    this.answerIfAllRead();
  }

  private answerIfAllRead(): void {
    const { isWanted, isHeld } = this.receipts;
    if (isWanted && !isHeld && this.peerEnd === 'delivered' && this.socket.readableLength === 0)
      this.receipts.send(true);
  }

  private hangUp(how: Closing): void {
    const { channel } = this;
    if (channel) this.activity.tap?.onHangUp(this, how === 'end');
    this.channel = undefined;
    channel?.close(how);
  }

  /** A reset that follows an end is how many programs close, so it does not count. */
  private cutShortBy(how: Closing): Error | 'destroyed' | undefined {
    if (!this.failure) return how === 'end' || this.hasEnded ? undefined : 'destroyed';
    return this.peerEnd === 'no' || this.sent < this.totalWritten ? this.failure : undefined;
  }

  private afterRead(): void {
    this.charge();
    this.answerIfAllRead();
    if (this.failure) this.review();
  }

  private charge(): void {
    const unread = this.closed ? 0 : this.held.size + unreadIn(this.socket);
    if (unread === this.charged) return;
    this.charged = unread;
    this.context!.budget.update(this.remote!.domain, this, unread);
  }

  /** Works out when the socket should hear of a failure, as things stand. */
  protected review(): void {
    const isDue = this.failure && !this.closed && !this.isUnannounced;
    const verdict = isDue ? verdictFor(this) : 'wait';
    this.errorTimer?.cancel();
    // Even with no delay, not at once: `end` goes first, and its listeners may end the stream.
    if (verdict === 'wait') this.errorTimer = undefined;
    else if (verdict === 'finish the write')
      this.errorTimer = scheduler.after(0, this.forgive.bind(this));
    else this.errorTimer = scheduler.after(verdict, this.giveUp.bind(this));
    this.updateRef();
  }

  private forgive(): void {
    this.completeWrite();
    this.afterRead();
  }

  private giveUp(): void {
    const { held, socket } = this;
    this.errorTimer = undefined;
    this.updateRef();
    const isHalfOpen = socket.readableEnded && !socket.writableEnded;
    if (this.peerEnd !== 'no' && !this.isWriting && !isHalfOpen && !this.hasShutdownFailed) return;
    // A paused HTTP parser must not be fed.
    if (!this.settings.asNet && this.isFed === this.isWrapped) {
      while (held.size > 0) this.deliver(held.shift(this.largestRead));
      const hasListeners = socket.listenerCount('data') > 0 && !socket.listenerCount('readable');
      scheduler.enter(this.scope, () => {
        while (hasListeners && !socket.destroyed && socket.read() !== null);
      });
    }
    this.fail(this.failure!);
  }

  private fail(error: Error): void {
    if (this.closed) return;
    const reported = (this.failure = this.asReported(error, this.afterWrite ? 'write' : 'read'));
    // Through the write if there is one, as on `net`. TLS then hears of it exactly once.
    if (this.afterWrite) this.completeWrite(reported);
    scheduler.enter(this.scope, () => this.socket.destroy(reported));
  }

  protected updateRef(): void {
    // On `net`, a socket that neither reads nor writes keeps nothing alive.
    const listens = this.isReading && this.peerEnd !== 'delivered';
    const isActive = !this.settings.asNet || listens || !!this.afterWrite || !!this.afterShutdown;
    const hasNews = this.isScheduled || !!this.errorTimer || !!this.opener || this.isUnannounced;
    this.lease?.setRef(this.isReferenced && ((!!this.channel && isActive) || hasNews));
  }

  private trace(format: string, ...values: unknown[]): void {
    if (!trace.enabled) return;
    const [local, remote] = [this.local, this.remote].map((at) => at && `${at.domain}:${at.port}`);
    trace(`stream %s to %s ${format}`, local, remote, ...values);
  }
}
