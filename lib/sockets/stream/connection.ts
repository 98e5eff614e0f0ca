import type { Address } from '../../abi/address';
import { ArgoError } from '../../abi/errors';
import type { Lease } from '../../support/lifetime';
import { LARGE_ZERO } from '../../support/totals';
import { trace } from '../../support/trace';
import type { Channel, Closing, Sink } from '../../transports/contract';
import { Backlog } from './backlog';
import type { StreamSettings } from './options';
import type { Callback, Opener, Owner, StreamContext } from './roles';
import type { Holder } from './unread-budget';

/** How long unread data may put off an error that something waits for. */
const UNREAD_GRACE_MS = 5000;
/** How long a half-open stream has to end by itself, once its peer has vanished. */
const HALF_OPEN_GRACE_MS = 1000;

/**
 * Stands between a channel and a socket. It holds what the socket does not want yet, and decides
 * when the socket hears of an error: destroying it drops its unread data, so that comes first.
 */
export class Connection implements Sink, Holder {
  owner!: Owner;
  /** Called when the socket has closed. */
  onReleased: (() => void) | undefined;
  remote: Address | undefined;
  local: Address | undefined;
  extended = false;
  bytesRead = LARGE_ZERO;
  bytesWritten = LARGE_ZERO;
  /** Whether the socket wants data. */
  reading = false;
  closed = false;
  /** Why it went down. The socket may not have heard yet. */
  failure: Error | undefined;
  readonly backlog = new Backlog();

  private context: StreamContext | undefined;
  private opener: Opener | undefined;
  private lease: Lease | undefined;
  private channel: Channel | undefined;
  private charged = 0;
  private flushing = false;
  private referenced = true;
  private peerEnd: 'no' | 'arrived' | 'delivered' = 'no';
  private timer: NodeJS.Timeout | undefined;
  private keepAlive: [delayMs: number, timeoutMs: number] | undefined;
  private writing = 0;
  /** A write of TLS's that came before the connection. */
  private early: readonly Uint8Array[] | undefined;
  private afterWrite: Callback | undefined;
  private afterShutdown: (() => void) | undefined;
  private wantsShutdown = false;

  constructor(readonly settings: StreamSettings) {}

  get isWriting(): boolean {
    return this.afterWrite !== undefined;
  }

  /** How much of the current write has yet to go. */
  get unsent(): number {
    return this.afterWrite ? (this.channel?.unsent ?? this.writing) : 0;
  }

  /** From now on it closes with the handle, and can keep the process alive. */
  join(context: StreamContext): void {
    this.context = context;
    this.lease = context.transport.lifetime.lease((exiting) => {
      this.failure ??= new ArgoError('EBADF', 'write', this.remote, 'this Argo handle is closed');
      this.close();
      if (!exiting) this.owner.destroy();
    });
    this.updateRef();
  }

  /** Until it opens, its events go there. */
  setOpener(opener: Opener): void {
    this.opener = opener;
    this.updateRef();
  }

  attach(channel: Channel, localDomain: number): void {
    this.channel = channel;
    this.remote = channel.remote;
    this.local = { domain: localDomain, port: channel.localPort };
  }

  /** Gives up an attempt to connect. */
  detach(): void {
    this.hangUp('abort');
    this.local = undefined;
  }

  setReferenced(on: boolean): void {
    this.referenced = on;
    this.updateRef();
  }

  setKeepAlive(delayMs: number, timeoutMs: number): void {
    this.keepAlive = [delayMs, timeoutMs];
    if (!this.opener) this.channel?.setKeepAlive(delayMs, timeoutMs);
  }

  setReading(on: boolean): void {
    if (on === this.reading) return;
    this.reading = on;
    this.updateRef();
    if (!on) this.channel?.setReading(false);
    else if (this.backlog.size > 0 || this.peerEnd === 'arrived' || this.failure) this.flushSoon();
    else this.channel?.setReading(true);
  }

  /** Delivers nothing before the next turn of the event loop, when the reader is ready for it. */
  flushSoon(nextTurn = this.owner.wrapped): void {
    if (this.flushing) return;
    this.flushing = true;
    if (nextTurn) setImmediate(flush, this);
    else process.nextTick(flush, this);
  }

  flush(): void {
    const { backlog, owner } = this;
    try {
      while (this.reading && backlog.ready > 0) this.deliver(backlog.shift(owner.largestRead));
    } finally {
      this.flushing = false;
      if (this.reading && backlog.size > 0) this.flushSoon(true);
    }
    if (this.reading && !this.closed && backlog.size === 0) {
      this.channel?.setReading(true);
      if (this.peerEnd === 'arrived') this.deliverEnd();
    }
    this.afterRead();
  }

  /** Call it whenever the reader has taken something, or found too little. */
  afterRead(): void {
    this.charge();
    if (this.failure) this.review();
  }

  /** One at a time. True if it is done already, in which case there is no callback. */
  write(chunks: readonly Uint8Array[], callback: Callback): boolean {
    let size = 0;
    for (const chunk of chunks) {
      size += chunk.length;
      if (chunk.length === 0 && isDetached(chunk)) {
        this.reset(new ArgoError('EFAULT', 'write', this.remote, 'a buffer has been detached'));
        size++;
      }
    }
    this.bytesWritten += size;
    if (size === 0 || (!this.opener && this.channel?.write(chunks, size))) return true;
    if (this.opener) this.early = chunks;
    this.writing = size;
    this.afterWrite = callback;
    this.updateRef();
    if (this.closed) {
      process.nextTick(() => {
        this.settleWrite(this.failure);
      });
    } else {
      this.review();
    }
    return false;
  }

  /** Follows the current write. True if it is done already, in which case there is no callback. */
  shutdown(callback: () => void): boolean {
    this.wantsShutdown = this.isWriting;
    if (!this.wantsShutdown && (this.opener || (this.channel?.shutdown() ?? true))) return true;
    this.afterShutdown = callback;
    this.updateRef();
    return false;
  }

  /** Resets the connection from this side. The socket hears why after the data that has arrived. */
  reset(error: Error): void {
    if (!this.channel) return;
    this.hangUp('abort');
    process.nextTick(() => {
      this.onClose(error);
    });
  }

  /** Ends it at once. The owner hears nothing more, and settles a write that is under way. */
  close(how?: Closing): void {
    if (this.closed) return;
    const tidy = this.backlog.size === 0 && !this.afterWrite && !this.opener;
    how ??= tidy && !this.settings.resetOnDestroy ? 'end' : 'reset';
    this.trace('closed (%s)', how);
    this.closed = true;
    this.reading = false;
    this.opener?.cancel();
    clearTimeout(this.timer);
    this.backlog.clear();
    this.charge();
    try {
      this.hangUp(how);
    } finally {
      this.lease?.end();
    }
  }

  /** Completes the write that is under way, if there is one, and then a shutdown behind it. */
  settleWrite(error?: Error): void {
    const callback = this.afterWrite;
    this.afterWrite = undefined;
    this.updateRef();
    const shutDown = this.wantsShutdown && (this.channel?.shutdown() ?? true);
    this.wantsShutdown = false;
    callback?.(error);
    if (shutDown) this.onShutdown();
  }

  evict(): void {
    this.charged = 0;
    this.backlog.clear();
    this.hangUp('abort');
    this.owner.empty(false);
    this.fail(new ArgoError('ENOBUFS', 'read', this.remote, 'too much from its domain is unread'));
  }

  onOpen(): void {
    const { channel, opener, keepAlive, early } = this;
    this.opener = this.early = undefined;
    this.attach(channel!, this.local!.domain);
    this.extended = channel!.extended;
    if (keepAlive) channel!.setKeepAlive(...keepAlive);
    this.trace('open, with%s extensions', this.extended ? '' : 'out');
    this.updateRef();
    if (early && channel!.write(early, this.writing)) this.settleWrite();
    opener!.onOpen();
  }

  onData(data: Buffer): void {
    const ready = this.reading && !this.flushing && this.backlog.canBeSkipped;
    if (ready && data.length <= this.owner.largestRead) {
      this.deliver(data);
    } else {
      this.backlog.push(data);
      this.channel?.setReading(false);
      if (this.reading) this.flushSoon();
    }
    this.charge();
  }

  onEnd(): void {
    this.trace('ended by the peer');
    this.peerEnd = 'arrived';
    if (!this.reading || this.flushing) return;
    // With no data to hold it back, `end` would overtake code that awaits the connection.
    if (this.bytesRead === 0 || !this.backlog.canBeSkipped) this.flushSoon(true);
    else this.deliverEnd();
  }

  onWritten(): void {
    this.settleWrite();
  }

  onShutdown(): void {
    const callback = this.afterShutdown;
    this.afterShutdown = undefined;
    this.updateRef();
    callback?.();
  }

  onClose(error: Error | undefined): void {
    this.channel = undefined;
    if (this.opener) {
      this.local = undefined;
      this.opener.onFailure(error ?? new ArgoError('ECONNREFUSED', 'connect', this.remote));
      return;
    }
    this.trace('down: %s', error?.message ?? 'both ends have ended');
    this.failure ??= error;
    this.updateRef();
    this.review();
    if (!this.wantsShutdown) this.onShutdown();
  }

  private deliver(data: Buffer): void {
    this.bytesRead += data.length;
    this.owner.deliver(data);
  }

  private deliverEnd(): void {
    this.peerEnd = 'delivered';
    this.updateRef();
    this.owner.deliverEnd();
  }

  private hangUp(how: Closing): void {
    const { channel } = this;
    this.channel = undefined;
    channel?.close(how);
  }

  private charge(): void {
    const held = this.closed ? 0 : this.backlog.size + this.owner.buffered;
    if (held === this.charged) return;
    this.charged = held;
    this.context!.budget.update(this.remote!.domain, this, held);
  }

  /** Works out when the socket should hear of the failure, as things stand. */
  private review(): void {
    clearTimeout(this.timer);
    const { failure, owner, isWriting } = this;
    if (!failure || this.closed) return;
    const ended = this.peerEnd !== 'no';
    const holdsUpReader = isWriting && owner.wrapped && owner.reader === 'blocked';
    if (holdsUpReader || (isWriting && ended && owner.forgives(this.writing))) {
      this.timer = setTimeout(forgive, 0, this);
      return;
    }
    const delay = this.errorDelay();
    if (delay === Infinity) return;
    // Even with no delay, not at once: `end` goes first, and its listeners may end the stream.
    this.timer = setTimeout(() => {
      if (!ended || isWriting || owner.halfOpen) this.giveUp(failure);
    }, delay);
  }

  private errorDelay(): number {
    const { owner, settings, isWriting } = this;
    const { reader } = owner;
    // `net` fails a write at once, and otherwise hears of an error when it next reads.
    const isAllRead =
      (settings.asNet ? this.reading : reader === 'done') && this.backlog.size === 0;
    if (!isWriting && this.peerEnd !== 'no') {
      // All its data has arrived, so only something that may yet write need hear of this.
      const mayCare = this.extended && settings.resetOnDestroy && !owner.wrapped;
      return isAllRead && mayCare ? HALF_OPEN_GRACE_MS : Infinity;
    }
    if (isAllRead || (isWriting && (settings.asNet || reader === 'blocked'))) return 0;
    return isWriting || (reader === 'absent' && !settings.asNet) ? UNREAD_GRACE_MS : Infinity;
  }

  private giveUp(failure: Error): void {
    const { backlog, owner } = this;
    if (!this.settings.asNet) {
      backlog.holdNew(false);
      while (backlog.ready > 0) this.deliver(backlog.shift(owner.largestRead));
      owner.empty(true);
    }
    this.fail(failure);
  }

  private fail(error: Error): void {
    if (this.closed) return;
    const syscall = this.afterWrite ? 'write' : 'read';
    const reported = this.settings.asNet?.(error, syscall, this.peerEnd !== 'no') ?? error;
    this.failure = reported;
    // Through the write if there is one, as that is how TLS hears of an error exactly once.
    if (this.owner.wrapped) this.settleWrite(reported);
    this.owner.destroy(reported);
  }

  private updateRef(): void {
    // On `net`, a socket that neither reads nor writes keeps nothing alive.
    const listens = this.reading && this.peerEnd !== 'delivered';
    const active = !this.settings.asNet || listens || !!this.afterWrite || !!this.afterShutdown;
    const live = this.channel !== undefined && active;
    this.lease?.setRef(this.referenced && (live || this.opener !== undefined));
  }

  private trace(format: string, ...values: unknown[]): void {
    if (!trace.enabled) return;
    const [local, remote] = [this.local, this.remote].map((at) => at && `${at.domain}:${at.port}`);
    trace(`stream %s to %s ${format}`, local, remote, ...values);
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

function flush(connection: Connection): void {
  connection.flush();
}

function forgive(connection: Connection): void {
  connection.settleWrite();
  connection.afterRead();
}
