import type { Address } from '../../../abi/address';
import { maxPayload } from '../../../abi/ring-math';
import { onceATurn } from '../../../loop/once-a-turn';
import { unpinned } from '../../../support/byte-queue';
import type { Binding, Datagram, DatagramPort, DatagramSink } from '../../contract';
import type { RingContext } from '../context';
import { RingPort } from '../datagrams';
import type { Tenant, Trunk } from './trunk';

/** What a message counts for beyond its payload, so that tiny ones are bounded too. */
const OVERHEAD = 256;

/** A datagram port of the daemon's. Messages come through its own ring, while it has one, or the trunk. */
export class TrunkedPort implements DatagramPort, Tenant {
  trunk: Trunk | undefined;
  readonly isCaller = false;
  /** Each is called once, when there is room again or the port has closed. */
  readonly waiting = new Set<(port: number) => void>();

  private ring: RingPort | undefined;
  /** These are older than all that is in the ring. */
  private queue: Datagram[] = [];
  private queued = 0;
  private isReading = false;
  private isEnded = false;
  private readonly announceSoon = onceATurn(() => {
    if (this.isReading && this.queue.length > 0) this.sink.onReadable(this);
    this.setReading(this.isReading);
  });

  constructor(
    private readonly context: RingContext,
    public binding: Binding,
    private readonly type: number,
    private readonly sink: DatagramSink,
  ) {}

  get hasRing(): boolean {
    return this.ring !== undefined;
  }

  get canGiveUpRing(): boolean {
    return this.hasRing && this.queued < this.capacity;
  }

  get largest(): number {
    return maxPayload(this.capacity);
  }

  /** Takes a message from the trunk. False if there is no room. As a ring does, it drops other types. */
  accept(data: Buffer, from: Address, type: number): boolean {
    this.emptyRing(this.capacity);
    if (this.queued >= this.capacity) return false;
    // A copy, or one small message would keep its whole batch alive.
    if (type === this.type) this.enqueue({ data: unpinned(data), from });
    return true;
  }

  takeRing(): void {
    const { sink } = this;
    this.ring = new RingPort(this.context, this.binding, this.type, {
      onReadable: sink.onReadable.bind(sink, this),
      onFailure: sink.onFailure.bind(sink),
    });
    this.ring.setReading(this.isReading);
  }

  giveUpRing(): void {
    this.ring!.end();
    this.emptyRing(Infinity);
    this.ring!.close();
    this.ring = undefined;
  }

  onFailure(error: Error): void {
    this.sink.onFailure(error);
  }

  setReading(on: boolean): void {
    this.isReading = on;
    this.ring?.setReading(on);
    if (on && this.queue.length > 0) this.announceSoon();
  }

  read(): Datagram | null {
    const message = this.queue.shift();
    if (!message) return this.ring?.read() ?? null;
    this.queued -= message.data.length + OVERHEAD;
    if (2 * this.queued <= this.capacity) this.tellOfRoom();
    return message;
  }

  drain(deliver: (data: Buffer, from: Address) => void): void {
    for (let message; this.isReading && this.queue.length > 0 && (message = this.read());) {
      deliver(message.data, message.from);
    }
    this.ring?.drain(deliver);
  }

  end(): boolean {
    this.leave();
    return this.ring?.end() ?? true;
  }

  close(): void {
    this.isReading = false;
    this.queue = [];
    this.ring?.close();
    this.leave();
  }

  private get capacity(): number {
    return this.binding.fullSize ?? this.binding.size;
  }

  private leave(): void {
    if (!this.isEnded) this.trunk?.remove(this);
    this.isEnded = true;
    this.tellOfRoom();
  }

  private emptyRing(limit: number): void {
    try {
      for (let message; this.queued < limit && (message = this.ring?.read());)
        this.enqueue(message);
    } catch {
      // The ring is corrupt, which reading it reports.
    }
  }

  private enqueue(message: Datagram): void {
    this.queue.push(message);
    this.queued += message.data.length + OVERHEAD;
    if (this.isReading) this.announceSoon();
  }

  private tellOfRoom(): void {
    for (const listener of this.waiting) listener(this.binding.port);
    if (this.waiting.size > 0) this.waiting.clear();
  }
}
