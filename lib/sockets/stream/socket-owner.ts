import { AsyncResource } from 'node:async_hooks';
import type { Socket } from 'node:net';

import { ArgoError } from '../../abi/errors';
import type { Connection } from './connection';
import { ReadBuffer } from './read-buffer';
import type { Owner } from './roles';

const LARGEST_FORGIVEN = 32768;

/** The little that must be asked of Node's internals. */
export interface NativeSide {
  /** Whether the socket wants data. Behind TLS it is the TLS socket's. */
  reading: boolean;
  readBuffer(data: Uint8Array): void;
  emitEOF(): void;
  refreshTimeout(): void;
  readonly pipesToItself: boolean;
}

/** Passes a connection's events to a `net.Socket`, or to the TLS or HTTP/2 that has taken it over. */
export class SocketOwner implements Owner {
  wrapped = false;
  largestRead = Infinity;
  socket!: Socket;
  buffer!: ReadBuffer;

  private readonly scope = new AsyncResource('ARGO');
  private forgiven = 0;

  constructor(
    private readonly connection: Connection,
    private readonly native: NativeSide,
  ) {
    connection.owner = this;
  }

  get buffered(): number {
    return this.buffer.unread;
  }

  get reader(): Owner['reader'] {
    if (this.wrapped) {
      if (!this.native.reading) return 'behind';
      // HTTP/2 stops reading while it writes, and does not say so in `reading`.
      return this.connection.reading ? 'done' : 'blocked';
    }
    const { reader } = this.buffer;
    return reader === 'behind' && this.native.pipesToItself ? 'blocked' : reader;
  }

  get halfOpen(): boolean {
    return this.socket.readableEnded && !this.socket.writableEnded;
  }

  adopt(socket: Socket): void {
    this.socket = socket;
    this.buffer = new ReadBuffer(socket);
  }

  wrap(): void {
    // What the socket has buffered is handed over in the next tick, and nothing may overtake it.
    if (!this.wrapped) this.connection.flushSoon(true);
    this.wrapped = true;
  }

  /** For a write of TLS's or HTTP/2's that was done at once. Its answer must not overtake the report. */
  reportWriteLater(report: () => void): void {
    const { backlog } = this.connection;
    backlog.holdNew(true);
    setImmediate(() => {
      backlog.holdNew(false);
      report();
    });
  }

  deliver(data: Buffer): void {
    if (this.wrapped) this.native.readBuffer(data);
    // eslint-disable-next-line @typescript-eslint/unbound-method -- it is given its `this`
    else this.scope.runInAsyncScope(this.push, this, data);
  }

  deliverEnd(): void {
    if (this.wrapped) {
      this.native.emitEOF();
      return;
    }
    this.run(() => {
      this.socket.push(null);
      // So that `end` comes even if nobody is reading.
      this.socket.read(0);
    });
  }

  /** TLS writes tickets and alerts of its own, which must not fail for a peer that closed well. */
  forgives(size: number): boolean {
    const allowed = this.wrapped ? 4 : this.connection.settings.asNet ? 1 : 0;
    return size <= LARGEST_FORGIVEN && this.forgiven++ < allowed;
  }

  empty(toListeners: boolean): void {
    if (toListeners) this.buffer.spill();
    else this.buffer.take();
  }

  destroy(error?: Error): void {
    this.run(() => this.socket.destroy(error));
  }

  /** For when the socket is destroyed. */
  close(emitClose?: () => void): void {
    const { connection } = this;
    const cancelWrite = (): void => {
      if (!connection.isWriting) return;
      const error = this.socket.errored ?? new ArgoError('ECANCELED', 'write', connection.remote);
      connection.settleWrite(error);
    };
    setImmediate(() => {
      connection.onReleased?.();
      emitClose?.();
      // Only now, when TLS has let go: it would report a cancelled write as a second error.
      cancelWrite();
      connection.onShutdown();
    });
    if (!this.wrapped) process.nextTick(cancelWrite);
    connection.close();
  }

  run<A extends unknown[]>(action: (...args: A) => unknown, ...args: A): void {
    this.scope.runInAsyncScope(action, undefined, ...args);
  }

  private push(data: Buffer): void {
    this.native.refreshTimeout();
    if (this.buffer.push(data) || this.wrapped) return;
    this.native.reading = false;
    this.connection.setReading(false);
  }
}
