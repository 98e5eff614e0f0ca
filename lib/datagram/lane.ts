import { ERRNO } from '../abi/errno';
import { ArgoError } from '../abi/errors';
import { scheduler } from '../domain/scheduler';
import {
  type DatagramSender,
  MAX_BATCH,
  type RoomWaiter,
  type Route,
} from '../transports/contract';
import { LONG_BURST, SPARE_EXPANSIONS } from '../tuning';
import { compact, expand, type Kept, pinsMemory } from './compact';
import { Load } from './load';

/** There can be hundreds of thousands, so each field counts. */
export interface Outgoing {
  data: Kept;
  /** Its length when it was queued. */
  readonly length: number;
  readonly signal: AbortSignal | undefined;
  /** Given a rejected promise, this rejects, which spares keeping a second function. */
  readonly resolve: (failure?: Promise<never>) => void;
  previous: Outgoing | undefined;
  next: Outgoing | undefined;
}

export interface LaneOwner {
  /** While true, nothing is sent but by sendWhatFits(). */
  readonly isHeld: boolean;
  incarnationOf(domain: number): number;
  /** The first `count` messages of a batch have these results. onSettled() follows for each. */
  onSent(route: Route, batch: Uint8Array[], results: Int32Array, count: number): void;
  /** A message has left its lane, sent or not. */
  onSettled(lane: Lane, message: Outgoing): void;
  /** The lane cannot send all that it has just now. */
  onBacklog(lane: Lane): void;
  onEmpty(lane: Lane): void;
}

const results = new Int32Array(MAX_BATCH);
const resolved = Promise.resolve();

/** The datagrams that wait for one destination, in order. Those of one tick go as a batch. */
export class Lane implements RoomWaiter {
  readonly load = new Load();
  newest: Outgoing | undefined;
  private oldest: Outgoing | undefined;
  /** The first message that compact() has not seen. */
  private loose: Outgoing | undefined;
  private state: 'idle' | 'scheduled' | 'blocked' = 'idle';
  private lastSent = 0;
  /** Of the domain that the waiting messages are meant for. */
  private incarnation = 0;

  /** @param domainLoad - Shared by the lanes to one domain. Its owner keeps the count. */
  constructor(
    private readonly sender: DatagramSender,
    readonly route: Route,
    readonly domainLoad: Load,
    private readonly owner: LaneOwner,
  ) {}

  get isBlocked(): boolean {
    return this.state === 'blocked';
  }

  get isScheduled(): boolean {
    return this.state === 'scheduled' && this.oldest !== undefined;
  }

  /** Rejects what was meant for a domain that has since died, so that the next with its id gets none of it. */
  dropIfOutlived(): void {
    const [then, now] = [this.incarnation, this.owner.incarnationOf(this.route.domain)];
    this.incarnation = now;
    if (!this.oldest || then === now || then === 0) return;
    this.rejectAll(new ArgoError('ESRCH', 'send', this.route, 'that domain died while it waited'));
  }

  push(message: Outgoing): void {
    message.previous = this.newest;
    if (this.newest) this.newest.next = message;
    else this.oldest = message;
    this.newest = message;
    this.loose ??= message;
    if (this.state === 'idle') this.schedule();
    else if (this.isBlocked || this.load.count % LONG_BURST === 0) this.owner.onBacklog(this);
  }

  /** Sends now, even if the time slice is used up or the ring was full when last seen. */
  sendWhatFits(): void {
    this.dropIfOutlived();
    this.unblock();
    while (this.oldest && this.sendBatch());
  }

  resume(): void {
    this.state = 'idle';
    this.dropIfOutlived();
    while (this.oldest) {
      if (this.owner.isHeld) {
        this.owner.onBacklog(this);
        return;
      }
      if (!this.sendBatch()) return;
      if (this.load.count > 0 && this.sender.shouldYield) {
        this.owner.onBacklog(this);
        this.schedule();
        return;
      }
    }
    this.owner.onEmpty(this);
  }

  reject(message: Outgoing, error: Error): void {
    // The lane may be waiting for just this much room.
    if (message === this.oldest) this.unblock();
    this.settle(message, error);
  }

  rejectAll(error: Error): void {
    while (this.oldest) this.reject(this.oldest, error);
  }

  /** Lets go of the buffers that the messages came in. */
  compact(onlyPinning: boolean): void {
    for (let message = this.loose; message; message = message.next) {
      const { data, length } = message;
      if (typeof data === 'string' || data.length !== length) continue;
      if (!onlyPinning || pinsMemory(data)) message.data = length === 0 ? '' : compact(data);
    }
    this.loose = undefined;
  }

  private unblock(): void {
    if (!this.isBlocked) return;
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

  private nextBatch(): Uint8Array[] {
    const batch: Uint8Array[] = [];
    let expansions = 2 * this.lastSent + SPARE_EXPANSIONS;
    for (let message = this.oldest; message && batch.length < MAX_BATCH; message = message.next) {
      const { data } = message;
      if (data.length !== message.length) break;
      if (typeof data !== 'string') batch.push(data);
      else if (expansions-- > 0) batch.push(expand(data));
      else break;
    }
    return batch;
  }

  /** False if the ring is full. */
  private sendBatch(): boolean {
    const { route } = this;
    const batch = this.nextBatch();
    let count;
    try {
      if (batch.length === 0) {
        throw new ArgoError(
          'EFAULT',
          'send',
          route,
          'the buffer was detached or resized while it waited',
        );
      }
      count = this.sender.trySend(route, batch, results);
    } catch (error) {
      this.settle(this.oldest!, error as Error);
      return true;
    }
    const full = results[count - 1] === -ERRNO.EAGAIN;
    if (full) count--;
    this.lastSent = count;
    this.owner.onSent(route, batch, results, count);
    for (let i = 0; i < count; i++) {
      const result = results[i]!;
      this.settle(this.oldest!, result < 0 ? new ArgoError(result, 'send', route) : undefined);
    }
    if (full) {
      this.state = 'blocked';
      this.sender.whenWritable(this, batch[count]!.length);
      this.owner.onBacklog(this);
    }
    return !full;
  }

  private settle(message: Outgoing, error: Error | undefined): void {
    const { previous, next } = message;
    if (previous) previous.next = next;
    else this.oldest = next;
    if (next) next.previous = previous;
    else this.newest = previous;
    if (this.loose === message) this.loose = next;
    // An old dead message would keep all younger ones from the cheap kind of garbage collection.
    message.next = undefined;
    this.owner.onSettled(this, message);
    message.resolve(error && Promise.reject(error));
  }
}
