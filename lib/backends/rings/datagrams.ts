import type { Address } from '../../abi/address';
import { ERRNO } from '../../abi/errno';
import type { ArgoError } from '../../abi/errors';
import { MAX_MESSAGE_SIZE, TRUNK_PORT } from '../../abi/limits';
import type {
  Binding,
  Channel,
  Datagram,
  DatagramPort,
  DatagramSender,
  DatagramSink,
  Dial,
  OnResults,
  RoomWaiter,
  Route,
  Sink,
} from '../contract';
import type { RingContext } from './context';
import type { Consumer, Inbox } from './inbox';
import type { RingReader } from './ring-reader';
import { findTrunk } from './streams/peer-ring';
import { DatagramClient } from './trunk/datagram-client';
import { isFull } from './waiters';

/** How many messages of other types one read() drops, or a flood of them would never let go. */
const MAX_DROPS = 1024;

export class RingPort implements DatagramPort, Consumer {
  private readonly inbox: Inbox;
  private deliver: ((data: Buffer, from: Address) => void) | undefined;
  private maxDrops = MAX_DROPS;

  constructor(
    context: RingContext,
    binding: Binding,
    private readonly type: number,
    private readonly sink: DatagramSink,
  ) {
    this.inbox = context.openInbox(binding, false, this);
  }

  setReading(on: boolean): void {
    this.inbox.listen(on);
  }

  /** Throws EBADMSG if the ring is corrupt. */
  read(): Datagram | null {
    const { inbox } = this;
    const { reader } = inbox;
    let data;
    for (let left = inbox.closed ? 0 : this.maxDrops; !data && left > 0 && reader.peek(); left--) {
      data = this.take(reader);
    }
    const from = { domain: reader.fromDomain, port: reader.fromPort };
    inbox.passed();
    return data ? { data, from } : null;
  }

  drain(deliver: (data: Buffer, from: Address) => void): void {
    this.deliver = deliver;
    this.inbox.drain();
  }

  end(): boolean {
    this.inbox.unregister();
    this.maxDrops = Infinity;
    return true;
  }

  close(): void {
    this.inbox.close();
  }

  onReady(): void {
    this.sink.onReadable(this);
  }

  onFailure(error: ArgoError): void {
    this.sink.onFailure(error);
  }

  onMessage(reader: RingReader): void {
    const data = this.take(reader);
    if (data) this.deliver!(data, { domain: reader.fromDomain, port: reader.fromPort });
  }

  private take(reader: RingReader): Buffer | undefined {
    const data = reader.type === this.type ? reader.copyPooled() : undefined;
    reader.advance();
    return data;
  }
}

/** With one of these a port's own ring refuses a message that its domain's trunk may take. */
const isRefusal = (result: number | undefined): result is number =>
  result === -ERRNO.ECONNREFUSED || result === -ERRNO.EMSGSIZE;

export class RingSender implements DatagramSender {
  /** By domain, for those that have lately been sent something through their trunks. */
  private readonly trunks = new Map<number, DatagramClient>();

  constructor(
    private readonly context: RingContext,
    private readonly connect: (dial: Dial, sink: Sink) => Channel,
  ) {}

  get shouldYield(): boolean {
    return this.context.sendSlice.exhausted;
  }

  trySend(
    route: Route,
    messages: readonly Uint8Array[],
    results: Int32Array,
    onResults: OnResults,
  ): number {
    const { length } = messages[0]!;
    const foreseen = this.trunks.size > 0 && this.foreseeRefusal(route, length);
    let count = foreseen ? 1 : this.context.hypervisor.sendEach(route, messages, results);
    if (foreseen) results[0] = foreseen;
    // Each of these comes to the front in its turn.
    while (count > 1 && isRefusal(results[count - 1])) count--;
    const trunk =
      count === 1 && isRefusal(results[0]) && length <= MAX_MESSAGE_SIZE && this.trunkOf(route);
    if (trunk && trunk.send(route, messages, results[0]!, onResults)) return 0;
    if (trunk || isFull(results[count - 1]!)) results[count - 1] = -ERRNO.EAGAIN;
    let bytes = 0;
    for (let i = 0; i < count; i++) bytes += Math.max(results[i]!, 0);
    this.context.countSent(count, bytes);
    return count;
  }

  whenWritable(waiter: RoomWaiter, length: number): void {
    if (!this.trunks.get(waiter.route.domain)?.whenWritable(waiter))
      this.context.waitForRoom(waiter, length);
  }

  stopWaiting(waiter: RoomWaiter): boolean {
    return (
      this.context.waiters.delete(waiter) ||
      !!this.trunks.get(waiter.route.domain)?.stopWaiting(waiter)
    );
  }

  close(): void {
    for (const trunk of this.trunks.values()) trunk.close(-ERRNO.ECANCELED);
  }

  /** Xen logs each send that it refuses, but no question. */
  private foreseeRefusal(route: Route, length: number): number {
    if (!this.trunks.has(route.domain)) return 0;
    const { exists, error, maxMessageSize } = this.context.probe(route);
    if (exists) return length > maxMessageSize ? -ERRNO.EMSGSIZE : 0;
    return error ? 0 : -ERRNO.ECONNREFUSED;
  }

  private trunkOf({ domain, port }: Route): DatagramClient | undefined {
    const { trunks } = this;
    if (port === TRUNK_PORT || this.context.closed) return undefined;
    if (!trunks.has(domain) && findTrunk(this.context, domain).exists)
      trunks.set(domain, new DatagramClient(domain, this.connect, () => trunks.delete(domain)));
    return trunks.get(domain);
  }
}
