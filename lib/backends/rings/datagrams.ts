import type { Address } from '../../abi/address';
import { ERRNO } from '../../abi/errno';
import type { ArgoError } from '../../abi/errors';
import type {
  Binding,
  Datagram,
  DatagramPort,
  DatagramSender,
  DatagramSink,
  RoomWaiter,
  Route,
} from '../contract';
import type { RingContext } from './context';
import type { Consumer, Inbox } from './inbox';
import type { RingReader } from './ring-reader';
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

export class RingSender implements DatagramSender {
  constructor(private readonly context: RingContext) {}

  get shouldYield(): boolean {
    return this.context.sendSlice.exhausted;
  }

  trySend(route: Route, messages: readonly Uint8Array[], results: Int32Array): number {
    const count = this.context.hypervisor.sendEach(route, messages, results);
    if (isFull(results[count - 1]!)) results[count - 1] = -ERRNO.EAGAIN;
    let bytes = 0;
    for (let i = 0; i < count; i++) bytes += Math.max(results[i]!, 0);
    this.context.countSent(count, bytes);
    return count;
  }

  whenWritable(waiter: RoomWaiter, length: number): void {
    this.context.waitForRoom(waiter, length);
  }

  stopWaiting(waiter: RoomWaiter): boolean {
    return this.context.waiters.delete(waiter);
  }
}
