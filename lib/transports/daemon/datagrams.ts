import type { Address } from '../../abi/address';
import { ERRNO } from '../../abi/errno';
import { MAX_MESSAGE_SIZE } from '../../abi/limits';
import { scheduler } from '../../domain/scheduler';
import { keepFromTransfer } from '../../support/transfer';
import type {
  Datagram,
  DatagramPort,
  DatagramSender,
  DatagramSink,
  RoomWaiter,
  Route,
} from '../contract';
import * as frames from './frames';
import type { Link } from './link';
import { onceATurn } from './once-a-turn';

/** Each batch blocks the thread until the daemon has answered. */
const BATCHES_IN_TURN = 4;

/** The link, while the daemon answers on it. */
type ReadyLink = () => Link | undefined;

/** Messages stay in the daemon's ring until they are asked for, a batch at a time. */
export class DaemonPort implements DatagramPort {
  /** The next to be read is the last. */
  private unread: Datagram[] = [];
  private isReading = false;
  /** The daemon will send the next batch as soon as it has one. */
  private hasAsked = false;
  private readonly announceSoon = onceATurn(this.announce.bind(this));
  private isClosed = false;

  constructor(
    private readonly link: ReadyLink,
    private readonly id: number,
    private readonly sink: DatagramSink,
    private readonly release: () => void,
  ) {}

  setReading(on: boolean): void {
    this.isReading = on && !this.isClosed;
    this.review();
  }

  read(): Datagram | null {
    if (this.unread.length === 0 && !this.hasAsked && !this.isClosed) this.takeNow();
    const message = this.unread.pop() ?? null;
    this.review();
    return message;
  }

  drain(deliver: (data: Buffer, from: Address) => void): void {
    for (let message; this.isReading && (message = this.unread.pop());) {
      deliver(message.data, message.from);
    }
    this.review();
  }

  close(): void {
    if (this.isClosed) return;
    this.isClosed = true;
    this.isReading = false;
    this.unread = [];
    this.release();
  }

  onMessages(frame: frames.Frame): void {
    this.hasAsked = false;
    this.unpack(frame);
    this.announce();
  }

  /** The daemon has bound the port anew. */
  onRenewed(): void {
    this.hasAsked = false;
    this.review();
  }

  private takeNow(): void {
    try {
      const reply = this.link()?.call(frames.TAKE, this.id);
      if (reply) this.unpack(reply);
      this.hasAsked = this.unread.length === 0;
    } catch {
      // The link's owner hears of that.
    }
  }

  private unpack(frame: frames.Frame): void {
    if (frame.payload.length === 0) return;
    const { payload } = frames.owned(frame);
    keepFromTransfer(payload.buffer);
    const found = [];
    for (let at = 0; at < payload.length;) {
      const from = { domain: payload.readUInt32LE(at), port: payload.readUInt32LE(at + 4) };
      const start = at + frames.ENVELOPE_SIZE;
      at = start + payload.readUInt32LE(at + 8);
      found.push({ data: payload.subarray(start, at), from });
    }
    this.unread = found.reverse().concat(this.unread);
  }

  private announce(): void {
    if (this.isReading && this.unread.length > 0) this.sink.onReadable(this);
    this.review();
  }

  private review(): void {
    if (!this.isReading) return;
    if (this.unread.length === 0) {
      if (!this.hasAsked) this.link()?.send(frames.TAKE, this.id);
      this.hasAsked = true;
    } else {
      this.announceSoon();
    }
  }
}

const keyOf = ({ domain, port, fromPort, type }: Route): string =>
  `${domain} ${port} ${fromPort} ${type}`;

/** While the daemon is away, every ring counts as full. */
export class DaemonSender implements DatagramSender {
  /** The routes for which the daemon has said EAGAIN, and so will send ROOM. */
  private readonly full = new Set<string>();
  private readonly waiters = new Set<RoomWaiter>();
  private turn = 0;
  private batches = 0;

  constructor(private readonly link: ReadyLink) {}

  get shouldYield(): boolean {
    return this.turn === scheduler.turn && this.batches >= BATCHES_IN_TURN;
  }

  /** A refusal by the policy is thrown, so that it can say why. */
  trySend(route: Route, messages: readonly Uint8Array[], results: Int32Array): number {
    if (this.turn !== scheduler.turn) this.batches = 0;
    this.turn = scheduler.turn;
    this.batches++;
    const link = this.link();
    const { batch, count } = pack(route, messages, results.length);
    let reply;
    try {
      if (count > 0) reply = link?.call(frames.SEND, 0, [batch]);
    } catch (error) {
      if (error !== link?.failure) throw error;
      // Some of them may have gone, so none is sent again.
      results.fill(-ERRNO.ECONNRESET, 0, count);
      return count;
    }
    if (!reply) {
      results[0] = count > 0 ? -ERRNO.EAGAIN : -ERRNO.EMSGSIZE;
      return 1;
    }
    const answered = reply.payload.length / 4;
    for (let i = 0; i < answered; i++) results[i] = reply.payload.readInt32LE(4 * i);
    if (results[answered - 1] === -ERRNO.EAGAIN) this.full.add(keyOf(route));
    return answered;
  }

  whenWritable(waiter: RoomWaiter): void {
    this.waiters.add(waiter);
    if (this.link() && !this.full.has(keyOf(waiter.route))) scheduler.soon(this.resume, waiter);
  }

  stopWaiting(waiter: RoomWaiter): boolean {
    return this.waiters.delete(waiter);
  }

  onRoom(route: Route): void {
    const key = keyOf(route);
    this.full.delete(key);
    for (const waiter of [...this.waiters]) if (keyOf(waiter.route) === key) this.resume(waiter);
  }

  /** Another daemon has answered. */
  onRenewed(): void {
    this.full.clear();
    for (const waiter of [...this.waiters]) this.resume(waiter);
  }

  private readonly resume = (waiter: RoomWaiter): void => {
    if (this.waiters.delete(waiter)) waiter.resume();
  };
}

/** The payload of a SEND. It stops short of a message that no ring could take. */
function pack(
  route: Route,
  messages: readonly Uint8Array[],
  most: number,
): { batch: Buffer; count: number } {
  let [size, count] = [frames.ROUTE_SIZE, 0];
  for (const { length } of messages) {
    if (size >= frames.BATCH_SIZE || count === most || length > MAX_MESSAGE_SIZE) break;
    size += 4 + length;
    count++;
  }
  const batch = Buffer.allocUnsafe(size);
  let at = 0;
  for (const word of [route.domain, route.port, route.fromPort, route.type]) {
    at = batch.writeUInt32LE(word, at);
  }
  for (const message of messages.slice(0, count)) {
    at = batch.writeUInt32LE(message.length, at);
    batch.set(message, at);
    at += message.length;
  }
  return { batch, count };
}
