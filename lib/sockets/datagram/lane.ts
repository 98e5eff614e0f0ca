import { ArgoError } from '../../abi/errors';
import { MAX_BATCH, type Route } from '../../backends/contract';
import type { Domain } from '../../domain/domain';
import { isFull, type Waiter } from '../../domain/waiters';

export interface Outgoing {
  readonly data: Uint8Array;
  /** Its length when it was queued. */
  readonly length: number;
  readonly signal: AbortSignal | undefined;
  readonly resolve: () => void;
  readonly reject: (error: Error) => void;
}

export interface LaneOwner {
  /** A message has left its lane, sent or not. */
  onSettled(message: Outgoing): void;
  onEmpty(lane: Lane): void;
}

const results = new Int32Array(MAX_BATCH);
const resolved = Promise.resolve();

/** The datagrams that wait for one destination, in order. Those of one tick go as a batch. */
export class Lane implements Waiter {
  bytes = 0;
  private queue: (Outgoing | undefined)[] = [];
  private head = 0;
  private state: 'idle' | 'scheduled' | 'blocked' = 'idle';

  constructor(
    private readonly domain: Domain,
    readonly route: Route,
    private readonly owner: LaneOwner,
  ) {}

  get count(): number {
    return this.queue.length - this.head;
  }

  push(message: Outgoing): void {
    this.queue.push(message);
    this.bytes += message.length;
    if (this.state === 'idle') this.schedule();
  }

  /** Sends what fits now, even if the time slice is used up. */
  flushNow(): void {
    if (this.state === 'blocked') return;
    while (this.count > 0 && this.sendBatch());
  }

  resume(): void {
    this.state = 'idle';
    this.flush();
  }

  /** Takes out the messages for which `errorFor` has an error, and rejects them with it. */
  reject(errorFor: (message: Outgoing) => Error | undefined): void {
    const waiting = this.queue.slice(this.head) as Outgoing[];
    this.head = 0;
    this.queue = waiting.filter((message) => {
      const error = errorFor(message);
      if (error) this.settle(message, error);
      return !error;
    });
    // The message that it was waiting for may be gone.
    if (this.domain.waiters.delete(this)) this.schedule();
  }

  private schedule(): void {
    this.state = 'scheduled';
    if (this.domain.sendBudget.exhausted) setImmediate(this.run);
    else void resolved.then(this.run);
  }

  private readonly run = (): void => {
    if (this.state === 'scheduled') this.resume();
  };

  private flush(): void {
    while (this.count > 0) {
      if (!this.sendBatch()) return;
      if (this.count > 0 && this.domain.sendBudget.exhausted) {
        this.schedule();
        return;
      }
    }
    this.owner.onEmpty(this);
  }

  /** False if the ring is full. */
  private sendBatch(): boolean {
    const { queue, route, domain } = this;
    const batch: Uint8Array[] = [];
    for (let i = this.head, end = Math.min(queue.length, i + MAX_BATCH); i < end; i++) {
      const { data, length } = queue[i]!;
      if (data.length !== length) break;
      batch.push(data);
    }
    if (batch.length === 0) {
      const detail = 'the buffer was detached or resized while it waited';
      this.settle(this.shift(), new ArgoError('EFAULT', 'send', route, detail));
      return true;
    }

    const before = this.bytes;
    let count;
    try {
      count = domain.backend.sendEach(route, batch, results);
    } catch (error) {
      this.settle(this.shift(), error as Error);
      return true;
    }
    const full = isFull(results[count - 1]!);
    if (full) count--;
    for (let i = 0; i < count; i++) {
      const result = results[i]!;
      this.settle(this.shift(), result < 0 ? new ArgoError(result, 'send', route) : undefined);
    }
    domain.countSent(count, before - this.bytes);
    if (this.head >= this.count) {
      this.queue = queue.slice(this.head);
      this.head = 0;
    }
    if (full) {
      this.state = 'blocked';
      domain.waitForRoom(this, batch[count]!.length);
    }
    return !full;
  }

  private shift(): Outgoing {
    const message = this.queue[this.head]!;
    this.queue[this.head++] = undefined;
    return message;
  }

  private settle(message: Outgoing, error: Error | undefined): void {
    this.bytes -= message.length;
    this.owner.onSettled(message);
    if (error) message.reject(error);
    else message.resolve();
  }
}
