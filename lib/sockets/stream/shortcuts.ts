// What a net.Socket does differently while its handle is ours: its writes go around JSStream.
import { AsyncResource } from 'node:async_hooks';
import { Socket } from 'node:net';
import { Duplex } from 'node:stream';

import { scheduler } from '../../loop/scheduler';
import { unpinned } from '../../support/byte-queue';
import { Handle } from './handle';
import { type Callback, inside, type Internals, ofNet } from './node-internals';
import { asIpAddress } from './options';

type Write = { chunk: Buffer | string; encoding: BufferEncoding };

/** What a write that waits may cost, beyond its bytes. */
const QUEUED_WRITE_COST = 512;

function handleOf(socket: Socket): Handle | undefined {
  const handle = inside(socket)._handle;
  return handle instanceof Handle ? handle : undefined;
}

const toBuffer = ({ chunk, encoding }: Write): Buffer =>
  typeof chunk === 'string' ? Buffer.from(chunk, encoding) : chunk;

function awaitWrite(socket: Internals, handle: Handle, done: Callback): void {
  const scope = new AsyncResource('ARGOWRITE');
  handle.awaitWrite(false, (error) => {
    if (!socket.destroyed) socket._unrefTimer();
    scheduler.enter(scope, done, undefined, error ?? null);
  });
}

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
    // Closed with its socket still alive, as in an `exit` listener, after which no tick comes.
    const result = handle.closed ? (handle.failure ?? true) : handle.write(chunks);
    if (result === false) awaitWrite(this, handle, done);
    else done(result === true ? undefined : result);
    return undefined;
  },

  /** A long write that is getting on is no idleness. */
  _onTimeout(this: Internals) {
    const handle = handleOf(this);
    const unsent = handle?.writeQueueSize ?? 0;
    if (handle && unsent > 0 && unsent !== handle.lastUnsent) this._unrefTimer();
    else ofNet._onTimeout!.call(this);
    if (handle) handle.lastUnsent = unsent;
  },

  read(this: Socket, size?: number): unknown {
    const chunk = ofNet.read!.call(this, size);
    if (size !== 0) handleOf(this)?.noteRead(chunk !== null);
    return chunk;
  },

  resetAndDestroy(this: Socket): unknown {
    const handle = handleOf(this);
    if (!handle) return ofNet.resetAndDestroy!.call(this);
    if (this.connecting && handle.settings.asNet) {
      return this.once('connect', () => this.resetAndDestroy());
    }
    handle.disconnect('abort');
    return this.destroy();
  },
};

/** @internal For a socket that Node has made. */
export function addShortcuts(handle: Handle, socket: Socket): void {
  handle.socket = socket;
  if ('encrypted' in socket) return;
  for (const [name, value] of Object.entries(SHORTCUTS)) {
    Object.defineProperty(socket, name, { value, writable: true, configurable: true });
  }
}

/** A `net.Socket` on one of our handles. */
export class HandleSocket extends Socket {
  /** @internal */
  constructor(handle: Handle, onread: unknown) {
    const { allowHalfOpen, highWaterMark } = handle.settings;
    // `net` copies this and sets the last three. If that added them, V8 would make a new shape each time.
    super({
      allowHalfOpen,
      highWaterMark,
      onread,
      handle,
      manualStart: true,
      emitClose: false,
      autoDestroy: true,
      decodeStrings: false,
    } as object);
    handle.socket = this;
    if (!handle.isNative) Object.setPrototypeOf(this, asPlainDuplex(new.target.prototype));
  }
}
Object.assign(HandleSocket.prototype, SHORTCUTS, {
  /** Node counts only the bytes of the writes that wait. */
  write(this: Internals, chunk: unknown, encoding: unknown, done: unknown) {
    const handle = handleOf(this);
    const waits = handle && (handle.isWriting || this.connecting);
    if (waits && Buffer.isBuffer(chunk) && chunk.length > 0) chunk = unpinned(chunk);
    const hasRoom = ofNet.write!.call(this, chunk, encoding, done);
    if (!waits || ++handle.queued * QUEUED_WRITE_COST < this.writableHighWaterMark) return hasRoom;
    this._writableState.needDrain = true;
    return hasRoom && !this.writableNeedDrain;
  },

  // Unlike net's, these are known while connecting and after closing.
  _getpeername(this: { connection: Handle }) {
    return asIpAddress(this.connection.remote) ?? {};
  },
  _getsockname(this: { connection: Handle }) {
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
