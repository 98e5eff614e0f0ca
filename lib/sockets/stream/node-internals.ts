// All that we use of Node's internals. test/software/net-*.test.js are its tests for each major.
//
// A net.Socket works through its `_handle`, and TLS and HTTP/2 read and write that handle from C++.
// Ours is a JSStream, the one native handle that JavaScript can feed. That costs a copy each way, so
// data goes around it until one of those two takes it over. If Node no longer yields that class, the
// handle is a plain object and a stream is a plain Duplex, which they wrap for themselves.
import { type Server, Socket } from 'node:net';
import { Duplex } from 'node:stream';

import { ERRNO } from '../../abi/errno';
import { unpinned } from './backlog';
import type { Connection } from './connection';
import { asIpAddress } from './options';
import type { Callback } from './roles';
import { type NativeSide, SocketOwner } from './socket-owner';

type Write = { chunk: Buffer | string; encoding: BufferEncoding };
type Methods = Record<string | symbol, (this: unknown, ...args: unknown[]) => unknown>;
type Request = { oncomplete(...args: unknown[]): void };

interface Internals extends Socket {
  connecting: boolean;
  _handle: object | null;
  _peername: unknown;
  _pendingData: unknown;
  _readableState: { pipes?: unknown[]; autoDestroy: boolean };
  _writableState: { needDrain: boolean };
  _unrefTimer(): void;
  ssl?: unknown;
}

const inside = (socket: Socket): Internals => socket as Internals;
const ofNet = Socket.prototype as unknown as Methods;
const isNamed = (name: string) => (symbol: symbol) => symbol.description === name;
const handleOf = (socket: Socket): Handle | undefined => {
  const handle = inside(socket)._handle;
  return handle instanceof Handle ? handle : undefined;
};

let hasJSStream: boolean | undefined;

/** Stands in for JSStream until findJSStream() puts that in its place. */
class NativeStream {
  declare readBuffer: (data: Uint8Array) => void;
  declare emitEOF: () => void;
  declare finishWrite: (request: object, status: number) => void;
  declare finishShutdown: (request: object, status: number) => void;

  getAsyncId(): number {
    return 0;
  }
}

/** A connection, in the shape of libuv's TCP handle. */
export class Handle extends NativeStream implements NativeSide {
  reading = false;
  readonly owner: SocketOwner;
  /** What was unsent when the idle timer last looked. */
  lastUnsent = 0;
  /** How many writes wait behind the current one. */
  queued = 0;

  constructor(readonly connection: Connection) {
    hasJSStream ??= findJSStream();
    super();
    this.owner = new SocketOwner(connection, this);
  }

  get bytesRead(): number {
    return this.connection.bytesRead + 0;
  }

  get bytesWritten(): number {
    return this.connection.bytesWritten + 0;
  }

  get writeQueueSize(): number {
    return this.connection.unsent;
  }

  get pipesToItself(): boolean {
    const { socket } = this.owner;
    return inside(socket)._readableState.pipes?.includes(socket) ?? false;
  }

  /** Whoever would take a handle over asks this first. */
  get isStreamBase(): boolean {
    if (hasJSStream) this.owner.wrap();
    return hasJSStream!;
  }

  /** The HTTP server asks this next, and if told yes is content with `data` events. */
  get _consumed(): boolean {
    this.owner.wrapped = this.owner.largestRead !== Infinity;
    return true;
  }

  /** For the option `onread`. */
  useUserBuffer(buffer: Uint8Array): void {
    if (!hasJSStream) return;
    this.owner.wrap();
    this.owner.largestRead = Math.max(buffer.length, 1);
    (Object.getPrototypeOf(Handle.prototype) as Methods).useUserBuffer!.call(this, buffer);
  }

  refreshTimeout(): void {
    inside(this.owner.socket)._unrefTimer();
  }

  readStart(): number {
    this.connection.setReading(true);
    return 0;
  }

  readStop(): number {
    this.connection.setReading(false);
    return 0;
  }

  shutdown(request: Request): number {
    const finish = this.owner.run.bind(this.owner, request.oncomplete.bind(request));
    return this.connection.shutdown(finish) ? 1 : 0;
  }

  close(callback?: () => void): void {
    this.owner.close(callback);
  }

  ref(): void {
    this.connection.setReferenced(true);
  }

  unref(): void {
    this.connection.setReferenced(false);
  }

  setKeepAlive(on: boolean, seconds: number): void {
    const { slowKeepAliveTimeout } = this.connection.settings;
    this.connection.setKeepAlive(on ? (seconds || 1) * 1000 : Infinity, slowKeepAliveTimeout);
  }

  getsockname(out: object): void {
    Object.assign(out, asIpAddress(this.connection.local));
  }

  getpeername(out: object): void {
    Object.assign(out, asIpAddress(this.connection.remote));
  }

  // JSStream calls the rest. It must hear back later, never from within the call.

  isClosing(): boolean {
    return this.connection.closed;
  }

  onreadstart(): number {
    return this.readStart();
  }

  onreadstop(): number {
    return this.readStop();
  }

  onwrite(request: object, chunks: Buffer[]): number {
    const finish: Callback = (error) => {
      const { errno = -ERRNO.EPIPE } = (error ?? { errno: 0 }) as NodeJS.ErrnoException;
      this.finishWrite(request, errno);
    };
    this.owner.wrapped = true;
    if (this.connection.write(chunks, finish)) this.owner.reportWriteLater(finish);
    return 0;
  }

  onshutdown(request: object): number {
    const finish = this.finishShutdown.bind(this, request, 0);
    if (this.connection.shutdown(finish)) setImmediate(finish);
    return 0;
  }
}

/** The class is private. Loading TLS for it takes 10 to 40 ms, so that is the second choice. */
function jsStreamClass(): { prototype: Methods } {
  const { binding } = process as unknown as Methods;
  // Under --pending-deprecation it is a wrapper that warns, and under --permission it throws.
  if (binding?.name === 'binding' && !('permission' in process)) {
    return (binding.call(process, 'js_stream') as { JSStream: { prototype: Methods } }).JSStream;
  }
  const { TLSSocket } = process.getBuiltinModule('node:tls');
  const probe = new TLSSocket(new Duplex({ read: () => undefined }), { ca: [] });
  const { _parent: found } = inside(probe)._handle as { _parent: object };
  probe.destroy();
  return found.constructor;
}

function findJSStream(): boolean {
  try {
    const found = jsStreamClass();
    const needed = ['readBuffer', 'emitEOF', 'finishWrite', 'finishShutdown', 'useUserBuffer'];
    if (!needed.every((name) => typeof found.prototype[name] === 'function')) return false;
    Object.setPrototypeOf(Handle, found);
    Object.setPrototypeOf(Handle.prototype, found.prototype);
    return true;
  } catch {
    return false;
  }
}

const toBuffer = ({ chunk, encoding }: Write): Buffer =>
  typeof chunk === 'string' ? Buffer.from(chunk, encoding) : chunk;

/** What a socket does differently while its handle is ours. */
const SHORTCUTS = {
  _writeGeneric(this: Internals, many: boolean, data: unknown, encoding: string, done: Callback) {
    const handle = this.connecting ? undefined : handleOf(this);
    if (!handle) return ofNet._writeGeneric!.call(this, many, data, encoding, done);
    this._pendingData = null;
    this._unrefTimer();
    handle.queued = 0;
    const chunks = many
      ? (data as Write[]).map(toBuffer)
      : [toBuffer({ chunk: data, encoding } as Write)];
    const finish: Callback = (error) => {
      if (!this.destroyed) this._unrefTimer();
      handle.owner.run(done, error);
    };
    const { connection } = handle;
    // Closed with its socket still alive, as in an `exit` listener, after which no tick comes.
    if (connection.closed) done(connection.failure);
    else if (connection.write(chunks, finish)) done();
    return undefined;
  },

  /** A long write that is getting on is no idleness. */
  _onTimeout(this: Internals) {
    const handle = handleOf(this);
    const unsent = handle?.connection.unsent ?? 0;
    if (handle && unsent > 0 && unsent !== handle.lastUnsent) this._unrefTimer();
    else ofNet._onTimeout!.call(this);
    if (handle) handle.lastUnsent = unsent;
  },

  read(this: Socket, size?: number): unknown {
    const chunk = ofNet.read!.call(this, size);
    const handle = size === 0 ? undefined : handleOf(this);
    handle?.owner.buffer.noteRead(chunk !== null);
    handle?.connection.afterRead();
    return chunk;
  },

  resetAndDestroy(this: Socket): unknown {
    const handle = handleOf(this);
    if (!handle) return ofNet.resetAndDestroy!.call(this);
    if (this.connecting && handle.connection.settings.asNet) {
      return this.once('connect', () => this.resetAndDestroy());
    }
    handle.connection.close('abort');
    return this.destroy();
  },
};

/** A `net.Socket` on one of our handles. */
export class HandleSocket extends Socket {
  /** @internal */
  constructor(handle: Handle, options: object) {
    super({ ...options, handle, manualStart: true } as object);
    handle.owner.adopt(this);
    if (!hasJSStream) Object.setPrototypeOf(this, asPlainDuplex(new.target.prototype));
  }
}
Object.assign(HandleSocket.prototype, SHORTCUTS, {
  /** Node counts only the bytes of queued writes. Here each counts as 512 too, which it may cost. */
  write(this: Internals, chunk: unknown, encoding: unknown, done: unknown) {
    const handle = handleOf(this);
    const waits = handle && (handle.connection.isWriting || this.connecting);
    if (waits && Buffer.isBuffer(chunk) && chunk.length > 0) chunk = unpinned(chunk);
    const hasRoom = ofNet.write!.call(this, chunk, encoding, done);
    if (!waits || ++handle.queued * 512 < this.writableHighWaterMark) return hasRoom;
    this._writableState.needDrain = true;
    return hasRoom && !this.writableNeedDrain;
  },

  // Unlike net's, these are known while connecting and after closing.
  _getpeername(this: HandleSocket & { connection: Connection }) {
    return asIpAddress(this.connection.remote) ?? {};
  },
  _getsockname(this: HandleSocket & { connection: Connection }) {
    return asIpAddress(this.connection.local) ?? {};
  },
});

let plainDuplex: object | undefined;

/** The same members, on a prototype that TLS does not take for a socket. */
function asPlainDuplex(top: object): object {
  const members = [Socket.prototype, HandleSocket.prototype, top].map((layer) =>
    Object.getOwnPropertyDescriptors(layer),
  );
  // Only Node's wrapper asks this. It drops what it holds if the stream ends or closes by itself.
  function get(this: Internals): boolean {
    this._readableState.autoDestroy = false;
    this.allowHalfOpen = true;
    return false;
  }
  return (plainDuplex ??= Object.create(
    Duplex.prototype,
    Object.assign({ readableObjectMode: { get } }, ...members) as PropertyDescriptorMap,
  ) as object);
}

/** Gives a socket, which may have been destroyed, a new handle. A TLS socket wraps it. */
export function replaceHandle(socket: Socket, handle: Handle): void {
  const internals = inside(socket);
  Reflect.deleteProperty(socket, 'write');
  internals._peername = null;
  handle.owner.adopt(socket);
  // One that is connecting may have been ended already, which this would undo.
  if (socket.connecting) Object.assign(socket, { _undestroy: () => undefined });
  const reinitialize = Object.getOwnPropertySymbols(ofNet).find(isNamed('kReinitializeHandle'));
  (socket as unknown as Methods)[reinitialize!]!(handle);
  Reflect.deleteProperty(socket, '_undestroy');
  if ('ssl' in socket) internals.ssl = internals._handle;
}

export function setConnecting(socket: Socket, on: boolean): void {
  inside(socket).connecting = on;
  inside(socket)._unrefTimer();
}

function addShortcuts(handle: Handle, socket: Socket): void {
  handle.owner.adopt(socket);
  if ('encrypted' in socket) return;
  for (const [name, value] of Object.entries(SHORTCUTS)) {
    Object.defineProperty(socket, name, { value, writable: true, configurable: true });
  }
}

/** Has net.Socket's own connect() end in `dial`, whose `complete` takes 0 or -errno. */
export function connectThrough(
  socket: Socket,
  handle: Handle,
  dial: (
    to: { address: string; port: number; localPort: number },
    complete: (status: number) => void,
  ) => void,
): void {
  let localPort = 0;
  const bind = (_: string, port = 0): number => {
    localPort = port;
    // net checks that it got the port that it asked for.
    handle.connection.local = { domain: 0, port };
    return 0;
  };
  const connect = (request: Request, address: string, port: number): number => {
    Object.assign(handle, { connect: () => -ERRNO.EISCONN });
    dial({ address, port, localPort }, (status) => {
      const finish = request.oncomplete.bind(request);
      handle.owner.run(finish, status, inside(socket)._handle, request, true, true);
    });
    return 0;
  };
  const former = inside(socket)._handle as { hasRef?(): boolean } | null;
  if (former?.hasRef?.() === false) handle.unref();
  replaceHandle(socket, Object.assign(handle, { bind, connect }));
  addShortcuts(handle, socket);
}

/** Makes a net.Server listen through `ours`. It makes its own sockets, and applies its own limits. */
export function listenThrough(
  server: Server,
  ours: { address(): object; setReferenced(on: boolean): void; close(): void },
): { announce(): void; accept(handle: Handle): void; abandon(): void } {
  const internals = server as Server & { _handle: object | null; _listen2(): void };
  const listening = {
    onconnection: undefined as ((status: number, handle: Handle) => void) | undefined,
    listen: () => 0,
    close: ours.close.bind(ours),
    ref: ours.setReferenced.bind(ours, true),
    unref: ours.setReferenced.bind(ours, false),
    getsockname: (out: object) => void Object.assign(out, ours.address()),
  };
  internals._handle = listening;
  const announce = (): void => {
    if (!listening.onconnection) internals._listen2();
  };
  return {
    announce,
    accept(handle) {
      const adopt = addShortcuts.bind(undefined, handle);
      announce();
      server.prependOnceListener('connection', adopt);
      listening.onconnection!(0, handle);
      server.off('connection', adopt);
    },
    abandon() {
      ours.close();
      internals._handle = null;
    },
  };
}
