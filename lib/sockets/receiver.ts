import { AsyncResource } from 'node:async_hooks';
import { EventEmitter } from 'node:events';

import type { Address } from '../abi/address';
import type { Lease } from '../loop/lifetime';
import { nextTick, scheduler } from '../loop/scheduler';
import { TimeSlice } from '../loop/time-slice';

/** Where a message came from. Xen vouches for the domain. */
export interface Sender extends Address {
  /**
   * On a datagram socket: the domain's name when the message arrived, if it has one that this domain
   * may read. It is not enumerable.
   */
  readonly name?: string;
}

export interface Message {
  /** A copy, which stays valid. As in `Buffer`'s pool, it may share its `ArrayBuffer`. */
  data: Buffer;
  from: Sender;
  type: number;
}

/** What rings and datagram sockets share: messages wait in the ring until someone asks for them. */
export abstract class Receiver extends EventEmitter {
  /** @internal */
  protected lease: Lease | undefined;
  /** @internal */
  protected isClosed = false;
  /** @internal */
  protected failure: Error | undefined;
  /**
   * The async context of its events.
   * @internal
   */
  protected readonly scope = new AsyncResource('ARGORECEIVER');
  private sleepers: (() => void)[] = [];
  private iterators = 0;

  /** @internal */
  protected constructor(private readonly event: string) {
    super();
    this.on('newListener', (name) => {
      if (name === event) this.demand(true);
    });
    this.on('removeListener', () => {
      this.refresh();
    });
  }

  get closed(): boolean {
    return this.isClosed;
  }

  /** Keeps the process alive while this is open, which is the default. */
  ref(): this {
    this.lease?.setRef(true);
    return this;
  }

  unref(): this {
    this.lease?.setRef(false);
    return this;
  }

  override removeAllListeners(...args: [event?: string | symbol]): this {
    // The two listeners from the constructor have to stay.
    for (const name of args.length > 0 ? args : this.eventNames()) {
      if (name !== 'newListener' && name !== 'removeListener') super.removeAllListeners(name);
    }
    return this;
  }

  /** Reads one message at a time, as the loop asks for it. Ends when this closes. */
  async *[Symbol.asyncIterator](): AsyncGenerator<Message, void, undefined> {
    const slice = new TimeSlice();
    this.iterators++;
    try {
      while (!this.isClosed) {
        const message = this.read();
        if (message) {
          slice.spend(1, message.data.length);
          yield message;
          if (slice.exhausted) await scheduler.nextTurn();
        } else {
          await new Promise<void>((resolve) => {
            this.sleepers.push(resolve);
            this.refresh();
          });
        }
      }
      if (this.failure) throw this.failure;
    } finally {
      this.iterators--;
      this.refresh();
    }
  }

  /**
   * Whether a `for await` loop is at work on a message.
   * @internal
   */
  protected get isIterating(): boolean {
    return this.iterators > this.sleepers.length;
  }

  /**
   * The next message, or null.
   * @internal
   */
  protected abstract read(): Message | null;

  /**
   * Told whenever it may have changed whether anyone waits for messages.
   * @internal
   */
  protected abstract demand(wanted: boolean): void;

  /** @internal */
  protected refresh(): void {
    this.demand(this.sleepers.length > 0 || this.listenerCount(this.event) > 0);
  }

  /** @internal */
  protected wakeIterators(): void {
    if (this.sleepers.length === 0) return;
    for (const wake of this.sleepers.splice(0)) wake();
    this.refresh();
  }

  /**
   * Marks this closed and tells the user, in a later tick.
   * @internal
   */
  protected finish(failure?: Error): void {
    this.isClosed = true;
    this.failure = failure;
    this.lease?.end();
    const heard = this.iterators > 0 && this.listenerCount('error') === 0;
    this.wakeIterators();
    nextTick(() => {
      if (failure && !heard) this.emit('error', failure);
      this.emit('close');
    });
  }
}
