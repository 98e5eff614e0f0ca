import { ArgoError } from '../abi/errors';
import type { RegisteredRing, RingSpec } from '../backends/contract';
import type { Dispatcher, Source } from './dispatcher';
import { RingReader } from './ring-reader';

/** Whoever reads an inbox. */
export interface Consumer {
  /** The inbox is listening and has news. */
  onReady(inbox: Inbox): void;
  /** drain() has found the ring corrupt, and stopped listening. */
  onFailure(error: ArgoError): void;
}

/** A registered ring on the event loop. */
export class Inbox implements Source {
  readonly reader: RingReader;
  closed = false;
  private listening = false;
  /** There is news when tx_ptr differs from this. */
  private quietAt = 0;
  private published = 0;

  constructor(
    readonly spec: RingSpec,
    private readonly ring: RegisteredRing,
    private readonly dispatcher: Dispatcher,
    private readonly consumer: Consumer,
  ) {
    this.reader = new RingReader(ring.memory, { domain: dispatcher.domain, port: spec.port });
    dispatcher.add(this);
  }

  get isListening(): boolean {
    return this.listening;
  }

  isReady(): boolean {
    return this.listening && this.reader.tx !== this.quietAt;
  }

  serve(): void {
    this.consumer.onReady(this);
  }

  /** While this is off, messages wait in the ring and senders feel it. */
  listen(on: boolean): void {
    if (this.closed) return;
    const starting = on && !this.listening;
    this.listening = on;
    if (!starting) return;
    this.quietAt = this.reader.rx;
    if (this.isReady()) this.dispatcher.poke(this);
  }

  /** No more news until another message arrives or one is read. */
  snooze(): void {
    this.quietAt = this.reader.tx;
  }

  /**
   * Calls `handle` for each message, with the reader at it, until the ring is empty, listening
   * stops or the time slice is used up. `handle` must advance the reader before it runs any
   * callback of the user's.
   */
  drain(handle: (reader: RingReader) => void): void {
    const { reader } = this;
    const { budget } = this.dispatcher;
    const quarter = reader.size >> 2;
    try {
      while (this.listening && this.peek()) {
        budget.spend(1, reader.length);
        handle(reader);
        // Let senders refill the ring while we work on the rest.
        if (reader.consumed - this.published >= quarter) this.passed();
        if (budget.exhausted) break;
      }
    } finally {
      this.passed();
    }
  }

  /** Gives senders the room of the messages that the reader has passed. */
  passed(wakeNow = false): void {
    const { reader } = this;
    if (this.closed || reader.consumed === this.published) return;
    reader.publish();
    const share = (reader.consumed - this.published) / reader.size;
    this.published = reader.consumed;
    this.quietAt = reader.rx;
    this.dispatcher.madeRoom(this, wakeNow ? 1 : share);
  }

  reregister(): void {
    this.ring.reregister();
  }

  close(): void {
    if (this.closed) return;
    this.listening = false;
    this.closed = true;
    this.dispatcher.remove(this);
    this.ring.release();
  }

  private peek(): boolean {
    try {
      return this.reader.peek();
    } catch (error) {
      this.listening = false;
      if (!(error instanceof ArgoError)) throw error;
      this.consumer.onFailure(error);
      return false;
    }
  }
}
