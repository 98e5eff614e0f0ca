import { ERRNO } from '../../abi/errno';
import { ArgoError } from '../../abi/errors';
import { MAX_BATCH, type RoomWaiter, type Route } from '../../backends/contract';
import type { DomainRecord } from '../../domains/contract';
import { scheduler } from '../../loop/scheduler';
import { MAX_SLICE, SLAB_SIZE } from '../../support/tuning';
import type { SendQueue } from './send-queue';

/** What a queued message counts for against a limit, beyond its payload. */
const OVERHEAD = 64;
/** Each has a promise too. So however small they are, a limit allows one message for so many bytes. */
const BYTES_PER_MESSAGE = 150;
/** Even the smallest limit allows so many promises. */
const FEW_MESSAGES = 300;

/** How much waits to be sent: to one destination, or at all. */
export class Load {
  bytes = 0;
  count = 0;

  /** What it counts for against a limit. */
  get size(): number {
    return this.bytes + this.count * OVERHEAD;
  }

  /** `sign` is 1 for a message that comes, and -1 for one that goes. */
  change(sign: number, length: number): void {
    this.bytes += sign * length;
    this.count += sign;
  }

  /** Whether one more message would take it beyond so many times the limit. The first always fits. */
  refuses(limit: number, length: number, times = 1): boolean {
    const mostMessages = Math.max(limit / BYTES_PER_MESSAGE, FEW_MESSAGES);
    const isFull =
      this.size + length + OVERHEAD > times * limit || this.count >= times * mostMessages;
    return isFull && this.count > 0;
  }
}

/** There can be hundreds of thousands, so each field counts. */
export interface Outgoing {
  data: Uint8Array;
  /** Its length when it was queued. */
  readonly length: number;
  readonly signal: AbortSignal | undefined;
  /** Given a rejected promise, this rejects, which spares keeping a second function. */
  readonly resolve: (failure?: Promise<never>) => void;
  previous: Outgoing | undefined;
  next: Outgoing | undefined;
}

const results = new Int32Array(MAX_BATCH);
const resolved = Promise.resolve();
const NOTHING = new Uint8Array(0);

/** The datagrams that wait for one destination, in order. Those of one tick go as a batch. */
export class Lane implements RoomWaiter {
  readonly load = new Load();
  state: 'idle' | 'scheduled' | 'sending' | 'blocked' = 'idle';
  newest: Outgoing | undefined;
  private oldest: Outgoing | undefined;
  /** The first message that is still in its caller's buffer. */
  private uncopied: Outgoing | undefined;
  /** What waiting messages are copied into, and how much of it they have taken. */
  private block = NOTHING;
  private used = 0;
  private batch: Uint8Array[] = [];
  /** The messages whose results are still to come, each with its error if it is not to be tried again. */
  private readonly underWay = new Map<Outgoing, Error | undefined>();
  /** Whom the waiting messages are meant for. */
  private peer: DomainRecord | undefined;

  constructor(
    private readonly queue: SendQueue,
    readonly route: Route,
    private readonly sender = queue.backend.datagrams,
  ) {}

  /** Whether it can do nothing until the backend calls back. */
  get isWaiting(): boolean {
    return this.state === 'blocked' || this.state === 'sending';
  }

  /** Rejects what was meant for a domain that has since died, so that the next with its id gets none of it. */
  dropIfOutlived(): void {
    const then = this.peer;
    this.peer = this.queue.backend.domains.get(this.route.domain);
    if (!this.oldest || !then || then.incarnation === this.peer?.incarnation) return;
    this.rejectAll(new ArgoError('ESRCH', 'send', this.route, 'that domain died while it waited'));
  }

  push(message: Outgoing): void {
    this.load.change(1, message.length);
    this.queue.load.change(1, message.length);
    message.previous = this.newest;
    if (this.newest) this.newest.next = message;
    else this.oldest = message;
    this.newest = message;
    this.uncopied ??= message;
    if (this.state === 'idle') this.schedule();
    else if (this.isWaiting) this.copyMessages();
  }

  /** Sends now, even if the time slice is used up. */
  sendWhatFits(): void {
    this.dropIfOutlived();
    while (this.oldest && !this.isWaiting) this.sendBatch();
  }

  /** As sendWhatFits(), also if the ring was full when last seen, and blocks for the results. */
  flush(): void {
    const awaitResults = (): boolean =>
      this.state !== 'sending' || !!this.sender.awaitResults?.(this.onResults);
    if (!awaitResults()) return;
    this.unblock();
    do this.sendWhatFits();
    while (this.state === 'sending' && awaitResults());
  }

  resume(): void {
    this.state = 'idle';
    this.dropIfOutlived();
    while (this.oldest && !this.queue.isHeld && (this.state as string) === 'idle') {
      this.sendBatch();
      if (!this.isWaiting && this.load.count > 0 && this.sender.shouldYield) this.schedule();
    }
    if (this.oldest) return;
    this.block = NOTHING;
    this.queue.onEmpty(this);
  }

  /** False for a message that is under way. That is rejected later, unless it has been sent. */
  reject(message: Outgoing, error: Error): boolean {
    if (this.underWay.has(message)) {
      this.underWay.set(message, error);
      return false;
    }
    // The lane may be waiting for just this much room.
    if (message === this.oldest) this.unblock();
    this.settle(message, error);
    return true;
  }

  rejectAll(error: Error): void {
    for (let message = this.oldest, next; message; message = next) {
      next = message.next;
      this.reject(message, error);
    }
  }

  /** A message that has to wait must not keep a larger buffer alive, such as one that it was cut from. */
  private copyMessages(): void {
    for (let message = this.uncopied; message; message = message.next) {
      const { data, length } = message;
      const isOwnBlock = length > MAX_SLICE && length === data.buffer.byteLength;
      if (isOwnBlock || data.length !== length) continue;
      if (this.used + length > this.block.length) {
        const size = length > MAX_SLICE ? length : Math.min(this.load.bytes, SLAB_SIZE);
        this.block = new Uint8Array(size);
        this.used = 0;
      }
      this.block.set(data, this.used);
      message.data = this.block.subarray(this.used, (this.used += length));
    }
    this.uncopied = undefined;
  }

  private unblock(): void {
    if (this.state !== 'blocked') return;
    this.sender.stopWaiting(this);
    this.schedule();
  }

  private schedule(): void {
    this.state = 'scheduled';
    if (this.sender.shouldYield) void scheduler.nextTurn().then(this.run);
    else void resolved.then(this.run);
  }

  private readonly run = (): void => {
    if (this.state === 'scheduled') this.resume();
  };

  private sendBatch(): void {
    const { route } = this;
    const batch: Uint8Array[] = (this.batch = []);
    for (let message = this.oldest; message && batch.length < MAX_BATCH; message = message.next) {
      if (message.data.length !== message.length) break;
      batch.push(message.data);
    }
    let count;
    try {
      if (batch.length === 0) {
        const detail = 'the buffer was detached or resized while it waited';
        throw new ArgoError('EFAULT', 'send', route, detail);
      }
      count = this.sender.trySend(route, batch, results, this.onResults);
    } catch (error) {
      this.settle(this.oldest!, error as Error);
      return;
    }
    if (count > 0) this.settleBatch(results, count);
    else {
      this.state = 'sending';
      for (let message = this.oldest; this.underWay.size < batch.length; message = message!.next)
        this.underWay.set(message!, undefined);
    }
  }

  private readonly onResults = (outcome: Int32Array | Error): void => {
    this.state = 'idle';
    if (ArrayBuffer.isView(outcome)) this.settleBatch(outcome, outcome.length);
    else this.settle(this.oldest!, outcome);
    for (const [message, error] of this.underWay) {
      this.underWay.delete(message);
      if (error) this.reject(message, error);
    }
    if (!this.isWaiting) this.resume();
  };

  private settleBatch(results: Int32Array, tried: number): void {
    const { route, batch } = this;
    const { sent } = this.queue.socket;
    const { tap } = this.queue.activity;
    const isFull = results[tried - 1] === -ERRNO.EAGAIN;
    const count = isFull ? tried - 1 : tried;
    this.batch = [];
    for (let i = 0; i < count; i++) {
      const result = results[i]!;
      if (result >= 0) {
        sent.messages++;
        sent.bytes += result;
        tap?.onDatagram(route.fromPort, route, true, batch[i]!);
      }
      this.settle(this.oldest!, result < 0 ? new ArgoError(result, 'send', route) : undefined);
    }
    if (!isFull) return;
    this.state = 'blocked';
    this.sender.whenWritable(this, batch[count]!.length);
    this.copyMessages();
  }

  private settle(message: Outgoing, error: Error | undefined): void {
    const { previous, next } = message;
    if (previous) previous.next = next;
    else this.oldest = next;
    if (next) next.previous = previous;
    else this.newest = previous;
    if (this.uncopied === message) this.uncopied = next;
    if (this.underWay.size > 0) this.underWay.delete(message);
    // An old dead message would keep all younger ones from the cheap kind of garbage collection.
    message.next = undefined;
    this.load.change(-1, message.length);
    this.queue.load.change(-1, message.length);
    if (message.signal) this.queue.unwatch(message.signal, message);
    message.resolve(error && Promise.reject(error));
  }
}
