import { Duplex } from 'node:stream';

import { type Address, formatDomain } from '../../abi/address';
import { ArgoError } from '../../abi/errors';
import type { Lease } from '../../support/lifetime';
import * as validate from '../../support/validate';
import { abortError, onAbort } from '../abort';
import { Connection } from './connection';
import { Dialer, type DialEvents, type DialPlan } from './dialer';
import { Ending } from './ending';
import type { Syn } from './endpoint';
import type { StreamSettings } from './options';
import type { Stack } from './stack';
import { isBeingWrapped, yieldToWrapper } from './wrapping';

const DEFAULT_KEEP_ALIVE_MS = 1000;

type Callback = (error?: Error | null) => void;

/**
 * A connection, used as a `net.Socket` is. `end()` is a clean end. `destroy()` without it is a
 * reset, which the peer sees as `ECONNRESET` after the data that had reached it.
 */
export class ArgoStream extends Duplex {
  readonly localDomain: number;
  /** Vouched for by Xen. */
  readonly remoteDomain: number;
  readonly remotePort: number;
  /** Undefined while a client waits for its server. */
  localPort: number | undefined;
  connecting = false;
  bytesRead = 0;
  /** The idle time last given to setTimeout(). */
  timeout: number | undefined;

  private readonly lease: Lease;
  private connection: Connection | undefined;
  private dialer: Dialer | undefined;
  private ending: Ending | undefined;
  private down = false;
  private peerFinished = false;
  private wrapped = false;
  private keepAliveMs = Infinity;
  private idleTimer: NodeJS.Timeout | undefined;
  private stopAbortWatch: (() => void) | undefined;
  private dispatched = 0;
  private writing = 0;
  private onWritten: Callback | undefined;
  private onEnded: Callback | undefined;
  /** A write or an end that came before the connection. */
  private deferred: (() => void) | undefined;

  /** @internal */
  constructor(
    private readonly stack: Stack,
    remote: Address,
    private readonly settings: StreamSettings,
  ) {
    const { allowHalfOpen, highWaterMark } = settings;
    // `close` is emitted by _destroy, with net's `hadError`.
    super({ allowHalfOpen, highWaterMark, emitClose: false });
    this.localDomain = stack.domain.id;
    this.remoteDomain = remote.domain;
    this.remotePort = remote.port;
    this.setKeepAlive(settings.keepAlive, settings.keepAliveInitialDelay);
    this.lease = stack.domain.lease((exiting) => {
      if (exiting) this.disconnect(false);
      else this.destroy();
    });
  }

  /** The peer as `1.0.0.N`, for code that expects an IP address. */
  get remoteAddress(): string {
    return formatDomain(this.remoteDomain);
  }

  get localAddress(): string {
    return formatDomain(this.localDomain);
  }

  /** Whether the peer is xen-argo too, with half-close and flow control. Known once connected. */
  get extended(): boolean {
    return this.connection?.extended ?? false;
  }

  get pending(): boolean {
    return this.connecting || this.destroyed;
  }

  get readyState(): 'opening' | 'open' | 'readOnly' | 'writeOnly' | 'closed' {
    if (this.connecting) return 'opening';
    if (this.readable) return this.writable ? 'open' : 'readOnly';
    return this.writable ? 'writeOnly' : 'closed';
  }

  /** Includes what is still queued, as in `net`. */
  get bytesWritten(): number {
    const queued = this.writableLength - (this.onWritten ? this.writing : 0);
    return this.dispatched + (this.destroyed ? 0 : Math.max(queued, 0));
  }

  address(): Address | Record<string, never> {
    return this.localPort === undefined ? {} : { domain: this.localDomain, port: this.localPort };
  }

  /** Emits `timeout` after so long without traffic. It does not close the stream. */
  setTimeout(milliseconds: number, listener?: () => void): this {
    this.timeout = validate.milliseconds('milliseconds', milliseconds);
    validate.callback('listener', listener);
    clearTimeout(this.idleTimer);
    this.idleTimer = undefined;
    if (this.timeout === 0 || this.destroyed) {
      if (listener) this.off('timeout', listener);
      return this;
    }
    this.idleTimer = setTimeout(() => this.emit('timeout'), this.timeout).unref();
    return listener ? this.once('timeout', listener) : this;
  }

  /**
   * Pings a peer that has been silent for `initialDelay` ms (default 1,000), and fails with
   * `ETIMEDOUT` if it does not answer. Does nothing unless the stream is `extended`.
   */
  setKeepAlive(enable = false, initialDelay = 0): this {
    const delay = validate.milliseconds('initialDelay', initialDelay) || DEFAULT_KEEP_ALIVE_MS;
    this.keepAliveMs = enable ? delay : Infinity;
    if (this.connection) this.connection.keepAlive.delayMs = this.keepAliveMs;
    return this;
  }

  /** Writes are never delayed. */
  setNoDelay(noDelay?: boolean): this;
  setNoDelay(): this {
    return this;
  }

  ref(): this {
    this.lease.setRef(!this.down);
    return this;
  }

  unref(): this {
    this.lease.setRef(false);
    return this;
  }

  /** Ends, and destroys once everything is written. */
  destroySoon(): void {
    if (this.writable) this.end();
    if (this.writableFinished) this.destroy();
    else this.once('finish', () => this.destroy());
  }

  /** As destroy(), except that a driver peer may lose the data it has not read yet. */
  resetAndDestroy(): this {
    this.disconnect(true);
    return this.destroy();
  }

  /** @internal */
  dial(plan: DialPlan, signal: AbortSignal | undefined): void {
    if (signal?.aborted) {
      this.destroy(abortError(signal));
      return;
    }
    if (signal) this.stopAbortWatch = onAbort(signal, () => this.destroy(abortError(signal)));
    this.connecting = true;
    this.dialer = new Dialer(this.stack, plan, this.events());
    this.dialer.attempt();
  }

  /** @internal */
  accept({ endpoint, route, id, flags, peerMaxMessage }: Syn): void {
    const connection = new Connection(endpoint, route, id, peerMaxMessage, this.events());
    this.attach(connection);
    connection.accept(flags);
  }

  // eslint-disable-next-line @typescript-eslint/no-explicit-any -- as Readable declares it
  override read(size?: number): any {
    const chunk: unknown = super.read(size);
    // A reader that wants more than is left will never drain the buffer.
    if (chunk !== null || size) this.ending?.review(chunk === null);
    return chunk;
  }

  override pause(): this {
    if (!this.wrapped && isBeingWrapped(this)) {
      this.wrapped = true;
      yieldToWrapper(this);
    }
    return super.pause();
  }

  override _read(): void {
    this.connection?.wantMore();
  }

  override _write(chunk: Buffer, _encoding: string, callback: Callback): void {
    this.send([chunk], chunk.length, callback);
  }

  override _writev(writes: { chunk: Buffer }[], callback: Callback): void {
    const chunks = writes.map(({ chunk }) => chunk);
    this.send(
      chunks,
      chunks.reduce((size, chunk) => size + chunk.length, 0),
      callback,
    );
  }

  override _final(callback: Callback): void {
    if (this.connecting) {
      this.deferred = () => {
        this._final(callback);
      };
    } else if (!this.down) {
      this.onEnded = callback;
      this.connection?.end();
    } else {
      callback();
    }
  }

  override _destroy(error: Error | null, callback: Callback): void {
    this.connecting = false;
    this.stopAbortWatch?.();
    this.ending?.cancel();
    clearTimeout(this.idleTimer);
    try {
      this.disconnect(false);
    } catch (failure) {
      error ??= failure as Error;
    }
    this.lease.end();
    const remote = { domain: this.remoteDomain, port: this.remotePort };
    this.takeWriteCallback()?.(error ?? new ArgoError('ECANCELED', 'write', remote));
    callback(error);
    process.nextTick(() => this.emit('close', error !== null));
  }

  private send(chunks: Buffer[], size: number, callback: Callback): void {
    if (size === 0) {
      callback();
      return;
    }
    this.onWritten = callback;
    this.dispatched += this.writing = size;
    this.idleTimer?.refresh();
    if (this.connecting) this.deferred = () => this.connection?.write(chunks, size);
    else if (this.down) this.ending?.review();
    else this.connection?.write(chunks, size);
  }

  private takeWriteCallback(): Callback | undefined {
    const callback = this.onWritten;
    this.onWritten = undefined;
    return callback;
  }

  private completeEnd(): void {
    const callback = this.onEnded;
    this.onEnded = undefined;
    callback?.();
  }

  private attach(connection: Connection): void {
    this.connection = connection;
    this.localPort = connection.route.fromPort;
    connection.keepAlive.delayMs = this.keepAliveMs;
    connection.keepAlive.timeoutMs = this.settings.keepAliveTimeout;
  }

  private disconnect(hard: boolean): void {
    this.dialer?.cancel();
    this.connection?.abort(hard);
  }

  private opened(): void {
    const { deferred } = this;
    this.connecting = false;
    this.deferred = undefined;
    this.idleTimer?.refresh();
    deferred?.();
    if (this.destroyed) return;
    this.emit('connect');
    this.emit('ready');
  }

  private pushEnd(): void {
    this.push(null);
    // So that `end` comes even if nobody is reading, as in `net`.
    this.read(0);
  }

  private wentDown(error: Error | undefined): void {
    this.down = true;
    this.lease.setRef(false);
    if (error) {
      // A half-open stream whose peer has vanished is told so, even if it is not writing yet.
      const mayWrite = (): boolean =>
        this.extended && !this.wrapped && this.readableEnded && !this.writableEnded;
      this.ending = new Ending(
        this,
        error,
        this.peerFinished,
        () => !!this.onWritten || mayWrite(),
      );
      this.once('end', () => this.ending?.review());
      this.ending.review();
    }
    this.completeEnd();
  }

  private events(): DialEvents {
    return {
      onAttempt: (connection) => {
        this.attach(connection);
      },
      onGiveUp: (error) => this.destroy(error),
      onOpen: () => {
        this.opened();
      },
      onData: (data) => {
        this.bytesRead += data.length;
        this.idleTimer?.refresh();
        return this.push(data);
      },
      onEnd: () => {
        this.peerFinished = true;
        // With no data to hold it back, `end` would overtake code that awaits the connection.
        if (this.bytesRead > 0) this.pushEnd();
        else
          setImmediate(() => {
            this.pushEnd();
          });
      },
      onWritten: () => {
        this.idleTimer?.refresh();
        this.takeWriteCallback()?.();
      },
      onEnded: () => {
        this.completeEnd();
      },
      onClose: (error) => {
        this.wentDown(error);
      },
    };
  }
}
