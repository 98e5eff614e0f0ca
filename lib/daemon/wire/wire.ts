import { ERRNO } from '../../abi/errno';
import { ChunkPool } from '../../loop/chunk-pool';
import { HUNG_UP, PEER_ENDED, READABLE, WRITABLE } from '../../native/unix-streams';
import { ByteQueue, LARGE, MOST_PARTS } from '../../support/byte-queue';
import { type Frame, HEADER_SIZE, LONGEST_LINE, violation } from './frames';
import type { Poller, Watched } from './poller';

const INPUT_SIZE = 64 << 10;
/** After a large frame another is likely, so little is read beyond it: that would have to be copied. */
const AFTER_LARGE = LARGE + HEADER_SIZE;
/** Linux grants less, unless net.core.wmem_max is raised. */
const SEND_BUFFER = 512 << 10;
/** So many bytes of small frames are sent without waiting for flush(). */
const BATCH = 192 << 10;
const NEWLINE = 10;
const NOTHING = Buffer.alloc(0);

const headerWords = new Uint32Array(HEADER_SIZE / 4);
const header = new Uint8Array(headerWords.buffer);

/** Has data for a socket that was full. */
export interface Supplier {
  /** Sends a bounded amount. With more left, it waits again. */
  supply(): void;
}

/** Frames on a Unix socket, for both of its ends. Only resume() calls anybody back. */
export class Wire {
  /** The peer has closed, and read() has given all that it sent. */
  isEnded = false;
  /** The socket is full. */
  isBlocked = false;
  /** The peer reads no more, so what is sent is dropped. */
  isUnheard = false;
  readonly waiting = new Set<Supplier>();

  private readonly output = new ByteQueue(2 * LARGE);
  private readonly input = Buffer.allocUnsafeSlow(INPUT_SIZE);
  private readonly inputStart = this.input.subarray(0, AFTER_LARGE);
  private readonly words = new DataView(this.input.buffer);
  private start = 0;
  private end = 0;
  /** A frame whose payload is being received straight into a buffer of its own. */
  private partial: Frame | undefined;
  private filled = 0;
  /** Memory for the stream that had the last large frame. Streams share none. */
  private bulk: { id: number; pool: ChunkPool } | undefined;
  private wasLarge = false;
  private mayHaveInput = true;

  constructor(
    private readonly poller: Poller,
    private readonly socket: Watched,
    /** The longest payload that a frame of each type may have. */
    private readonly largest: (type: number) => number,
  ) {
    poller.unix.setSendBuffer(socket.fd, SEND_BUFFER);
  }

  get unsent(): number {
    return this.output.size;
  }

  /** The bytes that it holds beyond its fixed buffers. */
  get held(): number {
    return this.output.size + (this.partial?.payload.length ?? 0);
  }

  /** Pass on each of the poller's events. */
  note(events: number): void {
    if (events & ~WRITABLE) this.mayHaveInput = true;
    this.socket.events |= events;
    if (!this.isBlocked || !(events & ~READABLE)) return;
    this.isBlocked = false;
    this.flush();
  }

  /** Blocks the thread until there is something to do, or for so long. */
  wait(ms: number): void {
    const wanted = READABLE | PEER_ENDED | (this.isBlocked ? WRITABLE : 0);
    this.note(Math.max(this.poller.unix.wait(this.socket.fd, wanted, Math.ceil(ms)), 0));
  }

  /** The text before the frames, once it is there. */
  readLine(): string | undefined {
    do {
      const at = this.input.subarray(0, this.end).indexOf(NEWLINE);
      if (at >= 0) return this.input.toString('utf8', 0, (this.start = at + 1) - 1);
      if (this.end > LONGEST_LINE) throw violation('its first line has no end');
    } while (this.fill());
    return undefined;
  }

  /** The next frame, if all of it is there. Throws EPROTO for one that is too long. */
  read(): Frame | undefined {
    do {
      const frame = this.partial ? this.takePartial() : this.parse();
      if (frame) return frame;
    } while (this.fill());
    return undefined;
  }

  queueLine(text: string): void {
    this.output.copy(Buffer.from(`${text}\n`));
  }

  send(type: number, id: number, value = 0, parts: readonly Uint8Array[] = []): void {
    this.queue(type, id, value, parts);
    this.flush();
  }

  /** A small frame waits for flush(). The caller may use the parts again. */
  queue(type: number, id: number, value: number, parts: readonly Uint8Array[]): void {
    if (this.isUnheard) return;
    const { output } = this;
    let length = 0;
    for (const part of parts) length += part.length;
    headerWords[0] = type;
    headerWords[1] = id;
    headerWords[2] = value;
    headerWords[3] = length;
    output.copy(header);
    let sent = 0;
    if (length >= LARGE && !this.isBlocked) {
      const all = [...output.front().parts, ...parts];
      if (all.length <= MOST_PARTS) sent = this.write(all);
      const ofFront = Math.min(sent, output.size);
      output.drop(ofFront);
      sent -= ofFront;
    }
    for (const part of parts) {
      if (sent < part.length) output.copy(sent > 0 ? part.subarray(sent) : part);
      sent = Math.max(sent - part.length, 0);
    }
    if (output.size >= BATCH) this.flush();
  }

  flush(): void {
    const { output } = this;
    while (output.size > 0 && !this.isBlocked) output.drop(this.write(output.front().parts));
    this.poller.watchRoom(this.socket, this.isBlocked);
  }

  /** Call it when the socket may have room again. Those that wait take turns. */
  resume(): void {
    for (const supplier of this.waiting) {
      if (this.isBlocked) break;
      this.waiting.delete(supplier);
      supplier.supply();
    }
  }

  close(): void {
    this.isEnded = this.isUnheard = true;
    this.isBlocked = false;
    this.start = this.end = 0;
    this.partial = undefined;
    this.output.clear();
    this.poller.remove(this.socket);
  }

  /** Returns how many bytes need not be sent again. */
  private write(parts: Uint8Array[]): number {
    let length = 0;
    for (const part of parts) length += part.length;
    const result = this.poller.unix.send(this.socket.fd, ...parts);
    if (result < 0 && result !== -ERRNO.EAGAIN) {
      this.isUnheard = true;
      return length;
    }
    this.isBlocked = result < length;
    return Math.max(result, 0);
  }

  private parse(): Frame | undefined {
    const { words, input, start, end } = this;
    const from = start + HEADER_SIZE;
    if (from > end) return undefined;
    const type = words.getUint32(start, true);
    const id = words.getUint32(start + 4, true);
    const value = words.getUint32(start + 8, true);
    const length = words.getUint32(start + 12, true);
    if (length > this.largest(type)) {
      throw violation(`a frame of type ${type} has ${length} bytes`);
    }
    if (length > 0) this.wasLarge = length >= 4 * LARGE;
    if (from + length <= end) {
      this.start = from + length;
      const payload = length > 0 ? input.subarray(from, from + length) : NOTHING;
      return { type, id, value, payload, isOwn: false };
    }
    if (length < LARGE) return undefined;
    if (this.bulk?.id !== id) this.bulk = { id, pool: new ChunkPool() };
    const payload = this.bulk.pool.take(length);
    this.partial = { type, id, value, payload, isOwn: true };
    this.filled = input.copy(payload, 0, from, end);
    this.start = this.end = 0;
    return undefined;
  }

  private takePartial(): Frame | undefined {
    const frame = this.partial!;
    if (this.filled < frame.payload.length) return undefined;
    this.partial = undefined;
    return frame;
  }

  /** False if nothing more has come. */
  private fill(): boolean {
    if (!this.mayHaveInput || this.isEnded) return false;
    const { input, partial, start } = this;
    const { unix } = this.poller;
    if (start > 0 && start < this.end) input.copyWithin(0, start, this.end);
    this.end -= start;
    this.start = 0;
    const rest = partial ? partial.payload.subarray(this.filled) : NOTHING;
    let into = this.wasLarge ? this.inputStart : input;
    if (this.end > 0) into = into.subarray(this.end);
    const count = unix.receive(this.socket.fd, rest, into);
    // The poller tells of new data, but not again of an end that lies behind this.
    const hasPeerEnded = !!(this.socket.events & (PEER_ENDED | HUNG_UP));
    this.mayHaveInput = count === rest.length + into.length || (count > 0 && hasPeerEnded);
    if (count <= 0) {
      this.isEnded = count !== -ERRNO.EAGAIN;
      return false;
    }
    const ofRest = Math.min(count, rest.length);
    this.filled += ofRest;
    this.end += count - ofRest;
    return true;
  }
}
