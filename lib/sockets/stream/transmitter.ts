import { ERRNO } from '../../abi/errno';
import { XEN_ARGO_MAXIOV } from '../../abi/constants';
import type { Route } from '../../backends/contract';
import type { Domain } from '../../domain/domain';
import { isFull, type Waiter } from '../../domain/waiters';
import { CREDIT, DATA, HEADER_SIZE, SEGMENT_COST } from './protocol';

/** Chunks below this are cheaper to copy together than to send seven at a time. */
const SMALL_CHUNK = 2048;
/** A gathered write of this size ends the turn, so that the next writes pile up and are gathered too. */
const BULK_WRITE = 256 << 10;

const headerWords = new Int32Array(new ArrayBuffer(12));
const header = new Uint8Array(headerWords.buffer, 0, HEADER_SIZE);
const creditMessage = new Uint8Array(headerWords.buffer);

export interface TransmitterEvents {
  /** Everything given to write() is in the peer's ring. */
  onWritten(): void;
  /** A chance to add to `credit` before the write has to wait. */
  onShortOfCredit(): void;
  /** Everything given to close() is in the peer's ring. */
  onClosed(): void;
  /** The peer's ring cannot be reached. Nothing more will be sent. */
  onUnreachable(errno: number): void;
}

/**
 * One connection's outgoing half. It holds one write and a few flags, so it is bounded whatever the
 * peer does. Signals go first, then data as credit allows, then the closing messages.
 */
export class Transmitter implements Waiter {
  /** What the peer lets us send. */
  credit = Infinity;
  maxSegment = 0;
  hasSentData = false;

  private signals: number[] = [];
  private owedCredit = 0;
  private chunks: Uint8Array[] = [];
  private index = 0;
  private offset = 0;
  private remaining = 0;
  private isBulk = false;
  private closing: number[] = [];
  private state: 'idle' | 'running' | 'waiting' | 'yielded' | 'stopped' = 'idle';

  constructor(
    private readonly domain: Domain,
    readonly route: Route,
    private readonly id: number,
    public events: TransmitterEvents,
  ) {}

  get isDone(): boolean {
    return this.state === 'stopped' || this.closing.length === 0;
  }

  signal(flags: number): void {
    if (!this.signals.includes(flags)) this.signals.push(flags);
    this.pump();
  }

  grant(credit: number): void {
    this.owedCredit += credit;
    this.signal(CREDIT);
  }

  /** `size` is the chunks' total, and not zero. */
  write(chunks: Uint8Array[], size: number): void {
    const small = chunks.length >= XEN_ARGO_MAXIOV && size < chunks.length * SMALL_CHUNK;
    this.chunks = small ? [Buffer.concat(chunks)] : chunks;
    this.index = this.offset = 0;
    this.remaining = size;
    this.isBulk = chunks.length > 1 && size >= BULK_WRITE;
    this.pump();
  }

  close(messages: number[]): void {
    this.closing = messages;
    this.pump();
  }

  /** Forgets what has not been sent, and sends these instead. */
  abandon(messages: number[], events: TransmitterEvents): void {
    this.events = events;
    this.dropUnsent();
    this.closing = messages;
    if (this.domain.waiters.delete(this) || this.state === 'yielded') this.state = 'idle';
    // Also from inside a callback of pump(): the process may be about to exit.
    if (this.state === 'running') this.state = 'idle';
    this.pump();
  }

  stop(): void {
    this.state = 'stopped';
    this.dropUnsent();
    this.domain.waiters.delete(this);
  }

  resume(): void {
    if (this.state !== 'waiting' && this.state !== 'yielded') return;
    this.state = 'idle';
    this.pump();
  }

  pump(): void {
    if (this.state !== 'idle') return;
    this.state = 'running';
    try {
      while (this.isRunning() && this.step());
    } finally {
      if (this.isRunning()) this.state = 'idle';
    }
  }

  private isRunning(): boolean {
    return this.state === 'running';
  }

  private dropUnsent(): void {
    this.signals = [];
    this.chunks = [];
    this.remaining = 0;
  }

  /** False if there is nothing to be done now. */
  private step(): boolean {
    if (this.signals.length > 0) {
      const flags = this.signals[0]!;
      if (!this.sendControl(flags)) return false;
      this.signals.shift();
      if (flags === CREDIT) this.owedCredit = 0;
      return true;
    }
    if (this.remaining > 0) return this.sendSegment();
    if (this.closing.length === 0 || !this.sendControl(this.closing[0]!)) return false;
    this.closing.shift();
    if (this.closing.length === 0) this.events.onClosed();
    return true;
  }

  private sendControl(flags: number): boolean {
    headerWords[2] = this.owedCredit;
    const message = flags === CREDIT ? creditMessage : header;
    return this.send(flags, [message], message.length);
  }

  private sendSegment(): boolean {
    const { remaining, domain } = this;
    // Even pieces: a sliver at the end would cost as much as a full segment.
    const wanted = Math.ceil(remaining / Math.ceil(remaining / this.maxSegment));
    if (wanted + SEGMENT_COST > this.credit) this.events.onShortOfCredit();
    if (wanted + SEGMENT_COST > this.credit) return false;

    const parts: Uint8Array[] = [header];
    let { index, offset } = this;
    let size = 0;
    while (size < wanted && parts.length < XEN_ARGO_MAXIOV) {
      const chunk = this.chunks[index];
      const take = chunk ? Math.min(chunk.length - offset, wanted - size) : -1;
      // Only a buffer that was detached or shrunk after write() runs out early.
      if (!chunk || take < 0) return this.fail(-ERRNO.EFAULT);
      if (take > 0)
        parts.push(take === chunk.length ? chunk : chunk.subarray(offset, offset + take));
      size += take;
      offset += take;
      if (offset === chunk.length) [index, offset] = [index + 1, 0];
    }
    if (!this.send(DATA, parts, HEADER_SIZE + size)) return false;

    this.index = index;
    this.offset = offset;
    this.hasSentData = true;
    this.credit -= size + SEGMENT_COST;
    this.remaining -= size;
    domain.countSent(1, size);
    if (this.remaining === 0) this.chunks = [];
    if (domain.sendBudget.exhausted || (this.isBulk && this.remaining === 0)) {
      this.state = 'yielded';
      domain.dispatcher.giveWay(() => {
        this.resume();
      });
    }
    if (this.remaining === 0) this.events.onWritten();
    return true;
  }

  private send(flags: number, parts: Uint8Array[], length: number): boolean {
    headerWords[0] = flags;
    headerWords[1] = this.id;
    const result = this.domain.backend.sendv(this.route, parts, true);
    if (result >= 0) return true;
    if (!isFull(result)) return this.fail(result);
    this.state = 'waiting';
    this.domain.waitForRoom(this, length);
    return false;
  }

  private fail(errno: number): false {
    this.stop();
    this.events.onUnreachable(errno);
    return false;
  }
}
