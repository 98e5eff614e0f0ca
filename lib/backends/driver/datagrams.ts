import { type Address, addressKey } from '../../abi/address';
import { ERRNO } from '../../abi/errno';
import { ArgoError } from '../../abi/errors';
import { footprint } from '../../abi/ring-math';
import { RetryTimer } from '../../loop/retry-timer';
import { TimeSlice } from '../../loop/time-slice';
import { DRIVER_RETRY_MS } from '../../support/tuning';
import type {
  Binding,
  Datagram,
  DatagramPort,
  DatagramSender,
  DatagramSink,
  RoomWaiter,
  Route,
} from '../contract';
import { decodeAddress, Descriptor, encodeAddress, NOTHING, READABLE } from './descriptor';

/** How many ringfuls end() reads from a sender that never lets the ring run empty. */
const MOST_RINGFULS = 64;

const address = Buffer.alloc(8);

/** The datagram ports of one backend, and what is sent from them. */
export class Datagrams implements DatagramSender {
  readonly slice = new TimeSlice();
  ports: readonly DriverPort[] = [];
  private readonly waiters = new Map<RoomWaiter, RetryTimer>();
  /** A waiter that finds no room on being resumed goes on from the delay that it had. */
  private resumed: { key: number; backoff: RetryTimer } | undefined;
  /** As large as any ring, since the driver silently cuts a datagram that does not fit. */
  private scratch = Buffer.alloc(0);

  get shouldYield(): boolean {
    return this.slice.exhausted;
  }

  remove(port: DriverPort): void {
    this.ports = this.ports.filter((other) => other !== port);
    if (this.ports.length === 0) this.scratch = Buffer.alloc(0);
  }

  receive(descriptor: Descriptor): Datagram | null {
    if (this.scratch.length < descriptor.ringSize)
      this.scratch = Buffer.allocUnsafeSlow(descriptor.ringSize);
    const count = descriptor.receive(this.scratch, address);
    if (count < 0) return null;
    return { data: Buffer.from(this.scratch.subarray(0, count)), from: decodeAddress(address) };
  }

  trySend(route: Route, messages: readonly Uint8Array[], results: Int32Array): number {
    const port = this.ports.find(({ binding }) => binding.port === route.fromPort);
    if (port) return this.sendFrom(port.descriptor, route, messages, results);
    // A socket that has no partner just now has no ring, and the driver sends only from one.
    const size = footprint(messages[0]!.length) + 32;
    const binding = { port: route.fromPort, partner: route.domain, size };
    const result = Descriptor.borrow(binding, (spare) =>
      this.sendFrom(spare, route, messages.slice(0, 1), results),
    );
    if (result < 0) results[0] = result === -ERRNO.EINVAL ? -ERRNO.EMSGSIZE : result;
    return 1;
  }

  whenWritable(waiter: RoomWaiter): void {
    const key = addressKey(waiter.route.domain, waiter.route.port);
    const backoff =
      this.waiters.get(waiter) ??
      (this.resumed?.key === key ? this.resumed.backoff : new RetryTimer(DRIVER_RETRY_MS));
    this.resumed = undefined;
    this.waiters.set(waiter, backoff);
    backoff.schedule(() => {
      this.waiters.delete(waiter);
      this.resumed = { key, backoff };
      waiter.resume();
    });
  }

  stopWaiting(waiter: RoomWaiter): boolean {
    this.waiters.get(waiter)?.reset();
    return this.waiters.delete(waiter);
  }

  close(): void {
    for (const waiter of this.waiters.keys()) this.stopWaiting(waiter);
    for (const port of this.ports) port.close();
  }

  private sendFrom(
    descriptor: Descriptor,
    route: Route,
    messages: readonly Uint8Array[],
    results: Int32Array,
  ): number {
    encodeAddress(route, address);
    const most = Math.min(messages.length, results.length);
    let count = 0;
    do {
      const result = descriptor.send(messages[count]!, address);
      results[count++] = result;
      if (result < 0) break;
      this.resumed = undefined;
      this.slice.spend(1, result);
    } while (count < most && !this.slice.exhausted);
    return count;
  }
}

export class DriverPort implements DatagramPort {
  private reading = false;
  private isDraining = false;
  private closed = false;
  private failed = false;
  /** What end() took out of the ring. The next to be read is the last. */
  private readonly unread: Datagram[] = [];

  constructor(
    private readonly owner: Datagrams,
    public descriptor: Descriptor,
    public binding: Binding,
    private readonly sink: DatagramSink,
  ) {
    this.use(descriptor, binding);
    owner.ports = [...owner.ports, this];
  }

  use(descriptor: Descriptor, binding: Binding): void {
    this.descriptor = descriptor;
    this.binding = binding;
    descriptor.onReady(this.reading ? READABLE : NOTHING, () => {
      this.sink.onReadable(this);
    });
  }

  setReading(on: boolean): void {
    if (this.closed || on === this.reading) return;
    this.reading = on;
    this.isDraining = false;
    this.descriptor.watchFor(on ? READABLE : NOTHING);
  }

  read(): Datagram | null {
    return this.closed ? (this.unread.pop() ?? null) : this.owner.receive(this.descriptor);
  }

  drain(deliver: (data: Buffer, from: Address) => void): void {
    const { slice } = this.owner;
    this.isDraining = this.reading;
    for (let message; this.isDraining && (message = this.read());) {
      slice.spend(1, message.data.length);
      deliver(message.data, message.from);
      if (slice.exhausted) return;
    }
  }

  /**
   * The driver unregisters a ring only as it frees it. So this closes the moment that the ring is empty,
   * and a message that arrives between those two system calls is lost.
   */
  end(): boolean {
    if (this.closed) return true;
    let room = MOST_RINGFULS * this.descriptor.ringSize;
    for (let message; room > 0 && (message = this.read());) {
      this.unread.push(message);
      room -= footprint(message.data.length);
    }
    this.close();
    this.unread.reverse();
    if (room > 0) return true;
    const detail = 'messages were lost, since the driver cannot stop a sender that never pauses';
    throw new ArgoError('ENOBUFS', 'end', undefined, detail);
  }

  fail(error: ArgoError): void {
    if (this.closed || this.failed) return;
    this.failed = true;
    this.sink.onFailure(error);
  }

  close(): void {
    if (this.closed) return;
    this.closed = true;
    this.reading = false;
    this.descriptor.close();
    this.owner.remove(this);
  }
}
