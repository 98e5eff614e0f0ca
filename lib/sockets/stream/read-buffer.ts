import { Readable } from 'node:stream';

import { SMALL_CHUNK, unpinned } from './backlog';

/** What a reader may be given unasked. More than that, it has asked for. */
const USUAL_HIGH_WATER_MARK = 65536;
/** The buffer holds this many small chunks, and one more for each KiB in it. */
const SMALL_CHUNKS = 16;

/** A socket's own buffer. Node counts only its bytes, so small chunks are joined here. */
export class ReadBuffer {
  private smallChunks = 0;
  private starved = false;
  private everRead = false;

  constructor(private readonly socket: Readable) {}

  /** Unread bytes that the peer answers for. */
  get unread(): number {
    const { readableLength, readableHighWaterMark } = this.socket;
    if (readableLength === 0) return 0;
    return Math.max(readableLength - Math.max(readableHighWaterMark - USUAL_HIGH_WATER_MARK, 0), 0);
  }

  get reader(): 'done' | 'behind' | 'absent' {
    if (this.socket.readableLength === 0 || this.starved) return 'done';
    return this.everRead || this.socket.readableFlowing !== null ? 'behind' : 'absent';
  }

  /** Whether more is wanted. */
  push(data: Buffer): boolean {
    const { socket } = this;
    this.starved = false;
    if (socket.readableLength === 0) {
      this.smallChunks = 0;
    } else if (data.length < SMALL_CHUNK) {
      data = unpinned(data);
      if (++this.smallChunks > SMALL_CHUNKS + socket.readableLength / 1024) this.join();
    }
    return socket.push(data);
  }

  /** A reader that wants more than is left will never empty the buffer. */
  noteRead(gotSome: boolean): void {
    this.everRead = true;
    this.starved = !gotSome;
  }

  /** Hands it all to `data` listeners, even if they have paused. */
  spill(): void {
    const { socket } = this;
    if (socket.listenerCount('data') === 0 || socket.listenerCount('readable') > 0) return;
    while (!socket.destroyed && socket.read() !== null);
  }

  /** Empties it, with no `data` event. */
  take(): Buffer | string | null {
    const { socket } = this;
    const emit = Object.getOwnPropertyDescriptor(socket, 'emit');
    socket.emit = () => false;
    const all: unknown = Readable.prototype.read.call(socket, socket.readableLength);
    if (emit) Object.defineProperty(socket, 'emit', emit);
    else Reflect.deleteProperty(socket, 'emit');
    return all as Buffer | string | null;
  }

  private join(): void {
    const all = this.take();
    this.smallChunks = 0;
    // Measuring a string also flattens it.
    if (all === null || Buffer.byteLength(all) === 0) return;
    this.socket.unshift(all, this.socket.readableEncoding ?? undefined);
  }
}
