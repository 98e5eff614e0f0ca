// What we read and call of Node's private members. The tests in test/streams run on each major.
//
// A net.Socket works through its `_handle`, and TLS, HTTP/2 and the HTTP parser read that handle from
// C++. Ours is a JSStream, the one native handle that JavaScript can feed. That costs a copy each way,
// so data goes around it until one of those takes it over. If Node no longer yields that class, the
// handle is a plain object and a stream is a plain Duplex, which they wrap for themselves.
import { Server, Socket } from 'node:net';
import { Duplex } from 'node:stream';
import { types } from 'node:util';
import type { MessagePort } from 'node:worker_threads';

import { ArgoError } from '../../abi/errors';
import { nextTick, scheduler } from '../../loop/scheduler';

export type Methods = Record<string | symbol, (this: unknown, ...args: unknown[]) => unknown>;
export type Callback = (error?: Error | null) => void;
type Chunk = Buffer | string;

/** One of Node's requests to a handle. */
export interface Request {
  oncomplete(...args: unknown[]): void;
}

export interface Internals extends Socket {
  connecting: boolean;
  _handle: object | null;
  _peername: unknown;
  _pendingData: unknown;
  _readableState: {
    /** A linked list in Node 20. Later it is an array, whose read chunks are null. */
    buffer: (Chunk | null)[] | (Iterable<Chunk> & { push(chunk: Chunk): void; clear(): void });
    bufferIndex?: number;
    length: number;
    pipes?: unknown[];
    autoDestroy: boolean;
  };
  _writableState: { needDrain: boolean };
  _unrefTimer(): void;
  ssl?: unknown;
  parser?: { _consumed?: boolean } | null;
}

export const inside = (socket: Socket): Internals => socket as Internals;
export const ofNet = Socket.prototype as unknown as Methods;

const symbolOf = (holder: object, name: string): symbol | undefined =>
  Object.getOwnPropertySymbols(holder).find(({ description }) => description === name);

const REINITIALIZE = symbolOf(ofNet, 'kReinitializeHandle');
let userBufferKey: symbol | undefined;

/** With the option `onread`: the buffer that the next read goes into. */
export function userBufferOf(socket: Socket | undefined): Uint8Array | undefined {
  userBufferKey ??= socket && symbolOf(socket, 'kBuffer');
  const buffer: unknown = socket && userBufferKey && Reflect.get(socket, userBufferKey);
  return types.isUint8Array(buffer) ? buffer : undefined;
}

/** Undefined until the first handle is made. */
let hasJSStream: boolean | undefined;

/** The base of a handle. inheritJSStream() puts JSStream in its place. */
export class NativeStream {
  declare readBuffer: (data: Uint8Array) => void;
  declare emitEOF: () => void;
  declare finishWrite: (request: object, status: number) => void;
  declare finishShutdown: (request: object, status: number) => void;

  getAsyncId(): number {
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

/** Call it before making a handle. Returns whether that is a JSStream. */
export function inheritJSStream(subclass: { prototype: object }): boolean {
  if (hasJSStream !== undefined) return hasJSStream;
  assertNodeFits();
  try {
    const found = jsStreamClass();
    const needed = ['readBuffer', 'emitEOF', 'finishWrite', 'finishShutdown', 'useUserBuffer'];
    hasJSStream = needed.every((name) => typeof found.prototype[name] === 'function');
    if (!hasJSStream) return false;
    Object.setPrototypeOf(subclass, found);
    Object.setPrototypeOf(subclass.prototype, found.prototype);
    return true;
  } catch {
    return (hasJSStream = false);
  }
}

/** Throws, with its name, if this Node lacks a private member that streams cannot do without. */
export function assertNodeFits(): void {
  if (hasJSStream !== undefined) return;
  const { _readableState: readable, _writableState: writable } =
    new Duplex() as unknown as Internals;
  const members = {
    'net.Socket#_writeGeneric': ofNet._writeGeneric,
    'net.Socket#_unrefTimer': ofNet._unrefTimer,
    'net.Socket#_onTimeout': ofNet._onTimeout,
    'net.Socket#_getpeername': ofNet._getpeername,
    'net.Socket#[kReinitializeHandle]': REINITIALIZE,
    'net.Server#_listen2': (Server.prototype as unknown as Methods)._listen2,
    'Readable#_readableState.buffer': (readable as typeof readable | undefined)?.buffer,
    'Writable#_writableState': writable,
  };
  const missing = Object.entries(members).find(([, member]) => member === undefined);
  if (!missing) return;
  const detail =
    `streams need the private member ${missing[0]}, which Node ${process.version} lacks. ` +
    'They work on Node 20.19 to 26';
  throw new ArgoError('ENOTSUP', 'socket', undefined, detail);
}

/** Whether this Node's readBuffer() catches exceptions, and throws only the last when it returns. */
let holdsExceptionsBack: boolean | undefined;
let isFeeding = false;

const unblockReports = (): boolean => isFeeding && scheduler.unblockReports();

/** Gives data to the C++ that reads this stream. */
export function feedData(stream: NativeStream, data: Uint8Array): void {
  isFeeding = true;
  if (holdsExceptionsBack === undefined) {
    const probe = new (jsStreamClass() as unknown as typeof NativeStream)();
    Object.assign(probe, { onread: () => void (holdsExceptionsBack = unblockReports()) });
    scheduler.feed(probe.readBuffer, probe, Buffer.alloc(1));
  }
  // It runs inside readBuffer(), ahead of any tick that can throw.
  if (holdsExceptionsBack) nextTick(unblockReports);
  scheduler.feed(stream.readBuffer, stream, data);
  isFeeding = false;
}

/** For less than a full TLS record, freeing costs more than it saves. */
const WORTH_FREEING = 16 << 10;
let closedPort: MessagePort | undefined;

/**
 * JSStream copies each write into new buffers. Freed at once, and not by the collector, their memory
 * serves the next write while it is still in the cache. A transfer to a closed port frees a buffer.
 */
export function freeCopies(chunks: readonly Buffer[]): void {
  if (!chunks.some(({ length }) => length >= WORTH_FREEING)) return;
  if (!closedPort) {
    closedPort = new (process.getBuiltinModule('node:worker_threads').MessageChannel)().port1;
    closedPort.close();
  }
  const buffers = chunks.map(({ buffer }) => buffer as ArrayBuffer);
  closedPort.postMessage(null, buffers);
}

/** Gives a socket, which may have been destroyed, a new handle. A live TLS socket wraps it. */
export function replaceHandle(socket: Socket, handle: object): void {
  const internals = inside(socket);
  const wraps = 'ssl' in socket && !socket.destroyed;
  Reflect.deleteProperty(socket, 'write');
  internals._peername = null;
  // One that is connecting may have been ended already, which this would undo.
  if (socket.connecting) Object.assign(socket, { _undestroy: () => undefined });
  // Node would take another buffer from the pool of `onread`, and under --tls-keylog add a second logger.
  const members = socket as unknown as Record<symbol, unknown>;
  const poolKey = !socket.destroyed && userBufferOf(socket) && symbolOf(socket, 'kBufferGen');
  const pool = poolKey && members[poolKey];
  const loggers = socket.listenerCount('keylog');
  if (poolKey) members[poolKey] = null;
  (wraps ? (socket as unknown as Methods) : ofNet)[REINITIALIZE!]!.call(socket, handle);
  if (poolKey) members[poolKey] = pool;
  for (const added of socket.listeners('keylog').slice(loggers))
    socket.off('keylog', added as () => void);
  Reflect.deleteProperty(socket, '_undestroy');
  if (wraps) internals.ssl = internals._handle;
}

/** Whether an HTTP/2 session works on this socket itself, with no TLS between them. */
export function carriesHttp2(socket: Socket): boolean {
  // The session puts itself on the socket, under a key that differs between versions.
  const holdsSession = (key: string | symbol): boolean =>
    typeof (Object(Reflect.get(socket, key)) as Methods).goaway === 'function';
  return !('encrypted' in socket) && Reflect.ownKeys(socket).some(holdsSession);
}

/** Joins the chunks in a socket's buffer into one, or drops them. Its reader notices no read. */
export function compactBuffer(socket: Socket, keep: boolean): void {
  const state = inside(socket)._readableState;
  const { buffer } = state;
  const chunks = keep ? [...buffer].filter((chunk) => chunk !== null) : [];
  if (Array.isArray(buffer)) buffer.length = state.bufferIndex = 0;
  else buffer.clear();
  if (chunks.length === 0) state.length = 0;
  else if (socket.readableEncoding) buffer.push(chunks.join(''));
  else buffer.push(Buffer.concat(chunks as Buffer[]));
}
