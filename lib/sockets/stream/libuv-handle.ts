import { AsyncResource } from 'node:async_hooks';
import type { Socket } from 'node:net';

import type { Address } from '../../abi/address';
import { ERRNO } from '../../abi/errno';
import { ArgoError } from '../../abi/errors';
import type { Lease } from '../../loop/lifetime';
import { nextTick, scheduler } from '../../loop/scheduler';
import { ZERO_AS_DOUBLE } from '../../support/totals';
import {
  carriesHttp2,
  freeCopies,
  inheritJSStream,
  type Methods,
  NativeStream,
  type Request,
  userBufferOf,
} from './node-internals';
import { asIpAddress, SLOW_KEEP_ALIVE_TIMEOUT_MS, type StreamSettings } from './options';

/** Reports a request as done. It is called from one of the scheduler's tasks. */
export type Report = (error?: Error) => void;

type Reader = (...args: never[]) => unknown;

const ignore = (): void => undefined;
const statusOf = (error?: NodeJS.ErrnoException): number =>
  error ? (error.errno ?? -ERRNO.EPIPE) : 0;

function callReader(this: LibuvHandle, data: never): unknown {
  return this.onread(data);
}

/** The members by which `net`, TLS and HTTP know libuv's TCP handle. It is the base of Handle. */
export abstract class LibuvHandle extends NativeStream {
  socket!: Socket;
  remote: Address | undefined;
  local: Address | undefined;
  remoteName: string | undefined;
  serial = 0;
  closed = false;
  /** Node's own note of whether the socket wants data. Behind TLS it is the TLS socket's. */
  reading = false;
  readonly isNative: boolean;
  /** Whether TLS, HTTP/2 or the option `onread` takes its data from C++. */
  isWrapped = false;

  /** The async context of its events. */
  protected scope = new AsyncResource('ARGO');
  protected lease: Lease | undefined;
  protected isReferenced = true;
  /** Whether `onread` is not the function that only pushes to the socket. */
  protected isIntercepted = false;
  /** Set while the socket is destroyed and has yet to emit `close`, which this makes it do. */
  protected finishClosing: (() => void) | undefined;
  protected totalRead = ZERO_AS_DOUBLE;
  protected totalWritten = ZERO_AS_DOUBLE;
  private isHttp2: boolean | undefined;
  private isConsumed = false;
  private firstUserBuffer: Uint8Array | undefined;
  private usualReader: Reader | undefined;
  /** Beneath TLS nobody sets one, and data can still come after TLS has let go. */
  private currentReader: Reader = ignore;

  constructor(readonly settings: StreamSettings) {
    const isNative = inheritJSStream(LibuvHandle);
    super();
    this.isNative = isNative;
    if (isNative) Reflect.set(this.native, 'onread', callReader, this);
  }

  get bytesRead(): number {
    return this.totalRead + 0;
  }

  get bytesWritten(): number {
    return this.totalWritten + 0;
  }

  /** Whoever would take a handle over asks this first. */
  get isStreamBase(): boolean {
    return (this.isWrapped = this.isNative);
  }

  /** The HTTP server asks this next. Its parser takes only the reading, and may give that back. */
  get _consumed(): boolean {
    this.isWrapped = this.userBufferSize > 0;
    return this.isConsumed;
  }

  set _consumed(on: boolean) {
    this.isConsumed = on;
  }

  get onread(): Reader {
    return this.currentReader;
  }

  /** `net` sets this first. An HTTP agent puts its own in place while the socket is idle. */
  set onread(reader: Reader) {
    // That is child_process, about to take the handle away.
    if (!this.closed && reader.length === 0 && /^(nop)?$/.test(reader.name)) {
      const { server } = this.socket as { server?: { _connections: number } };
      // child_process has counted it out already.
      if (server) server._connections++;
      throw new ArgoError('ENOTSUP', 'send', this.remote, 'a stream cannot go to another process');
    }
    this.currentReader = reader;
    this.isIntercepted = this.isNative && reader !== (this.usualReader ??= reader);
  }

  /** For the option `onread`. */
  useUserBuffer(buffer: Uint8Array): void {
    if (!this.isNative) return;
    this.isWrapped = true;
    this.firstUserBuffer = buffer;
    this.native.useUserBuffer!.call(this, buffer);
  }

  /** An HTTP agent gives the socket to another request, whose async context it then has. */
  asyncReset(resource: object): void {
    this.scope = new AsyncResource('ARGO');
    this.native.asyncReset?.call(this, resource);
  }

  getProviderType(): unknown {
    return this.native.getProviderType?.call(this) ?? 0;
  }

  getsockname(out: object): void {
    Object.assign(out, asIpAddress(this.asShown(this.local)));
  }

  getpeername(out: object): void {
    Object.assign(out, asIpAddress(this.asShown(this.remote)));
  }

  setKeepAlive(on: boolean, seconds: number): void {
    this.keepAlive(on ? (seconds || 1) * 1000 : Infinity, SLOW_KEEP_ALIVE_TIMEOUT_MS);
  }

  ref(): void {
    this.isReferenced = true;
    this.updateRef();
  }

  unref(): void {
    this.isReferenced = false;
    this.updateRef();
  }

  readStart(): number {
    this.setReading(true);
    return 0;
  }

  readStop(): number {
    this.setReading(false);
    return 0;
  }

  shutdown(request: Request): number {
    const scope = new AsyncResource('ARGOSHUTDOWN');
    this.end(() => {
      // eslint-disable-next-line @typescript-eslint/unbound-method -- it is given its `this`
      scheduler.enter(scope, request.oncomplete, request, 0);
    });
    return 0;
  }

  // JSStream calls these for TLS and HTTP/2.

  isClosing(): boolean {
    return this.closed;
  }

  onreadstart(): number {
    return this.readStart();
  }

  onreadstop(): number {
    return this.readStop();
  }

  onwrite(request: object, chunks: Buffer[]): number {
    this.isWrapped = true;
    if (this.closed && this.socket.errored) {
      // TLS has emitted that error already. It emits none for this write if it has closed by then.
      nextTick(() => this.finishClosing?.());
      return statusOf(this.socket.errored);
    }
    const isDone = this.write(chunks);
    if (typeof isDone !== 'boolean') return statusOf(isDone);
    // Any result but 0 says that no report will follow. TLS would take that for a failure.
    if (isDone && (this.isHttp2 ??= carriesHttp2(this.socket))) return 1;
    this.awaitWrite(isDone, (error) => {
      if (!error) freeCopies(chunks);
      scheduler.feed(this.finishWrite, this, request, statusOf(error));
    });
    return 0;
  }

  onshutdown(request: object): number {
    this.end(() => {
      scheduler.feed(this.finishShutdown, this, request, 0);
    });
    return 0;
  }

  /** One at a time. True if it is done already, or its error. If false, call awaitWrite(). */
  abstract write(chunks: readonly Uint8Array[]): boolean | Error;
  abstract awaitWrite(isDone: boolean, report: Report): void;
  abstract keepAlive(delayMs: number, usualTimeoutMs: number): void;
  /** Ends our data, after the current write. */
  protected abstract end(report: Report): void;
  protected abstract setReading(on: boolean): void;
  protected abstract updateRef(): void;

  /** The size of the buffer that `onread` has given for the next read, or 0. */
  protected get userBufferSize(): number {
    const { firstUserBuffer: first } = this;
    return first ? Math.max((userBufferOf(this.socket) ?? first).length, 1) : 0;
  }

  private get native(): Partial<Methods> {
    return Object.getPrototypeOf(LibuvHandle.prototype) as Methods;
  }

  /**
   * A program for `net` expects a port of 16 bits, and one that no other connection from that host
   * has. Both ends work out the same one.
   */
  private asShown(at: Address | undefined): Address | undefined {
    if (!at || !this.settings.asNet || at.port <= 0xffff) return at;
    return { domain: at.domain, port: 0x8000 | ((at.port + this.serial) & 0x7fff) };
  }
}
