import type { Address } from '../../abi/address';
import { ERRNO } from '../../abi/errno';
import type { ArgoError } from '../../abi/errors';
import { MAX_MESSAGE_SIZE } from '../../abi/limits';
import * as frames from '../../daemon/wire/frames';
import { onceATurn } from '../../loop/once-a-turn';
import { scheduler } from '../../loop/scheduler';
import { packBatch } from '../../support/batch';
import { keepFromTransfer } from '../../support/transfer';
import type {
  Datagram,
  DatagramPort,
  DatagramSender,
  DatagramSink,
  OnResults,
  RoomWaiter,
  Route,
} from '../contract';
import type { DaemonBackend } from './backend';
import type { DaemonConnection } from './connection';

/** Messages stay in the daemon's ring until they are asked for, a batch at a time. */
export class DaemonPort implements DatagramPort {
  /** The next to be read is the last. */
  private unread: Datagram[] = [];
  private isReading = false;
  /** The daemon will send the next batch as soon as it has one. */
  private hasAsked = false;
  /** How many messages have been read since the daemon was told. A successor would get the others. */
  private unconfirmed = 0;
  private readonly announceSoon = onceATurn(this.announce.bind(this));

  constructor(
    private readonly backend: DaemonBackend,
    private readonly id: number,
    readonly sink: DatagramSink,
    private readonly hasHandover: boolean,
  ) {}

  setReading(on: boolean): void {
    this.isReading = on;
    this.review();
  }

  read(): Datagram | null {
    if (this.unread.length === 0) this.ask();
    const message = this.next() ?? null;
    this.review();
    return message;
  }

  drain(deliver: (data: Buffer, from: Address, whole: Datagram) => void): void {
    for (let message; this.isReading && (message = this.next());) {
      deliver(message.data, message.from, message);
    }
    this.confirm();
    this.review();
  }

  end(): boolean {
    return this.backend.drain(this.id, this.sink);
  }

  close(): void {
    this.isReading = false;
    this.unread = [];
    this.confirm();
    this.backend.unbind(this.id);
  }

  onMessages(frame: frames.Frame): void {
    const { buffer, byteOffset, length } = frames.owned(frame).payload;
    keepFromTransfer(buffer);
    const words = new DataView(buffer);
    const found: Datagram[] = [];
    for (let at = byteOffset; at < byteOffset + length;) {
      const isUncertain = words.getUint32(at, true) >= frames.UNCERTAIN;
      const from = { domain: words.getUint16(at, true), port: words.getUint32(at + 4, true) };
      const start = at + frames.ENVELOPE_SIZE;
      at = start + words.getUint32(at + 8, true);
      found.push({ data: Buffer.from(buffer, start, at - start), from, isUncertain });
    }
    this.unread = found.reverse().concat(this.unread);
    this.hasAsked = false;
    this.announce();
  }

  /** The daemon has bound the port anew. */
  onRenewed(): void {
    this.hasAsked = false;
    // It knows nothing of these.
    this.unconfirmed = -this.unread.length;
    this.review();
  }

  /** A message is confirmed only once the program is done with it, so that a kill cannot lose it. */
  private next(): Datagram | undefined {
    this.confirm();
    if (this.unread.length > 0) this.unconfirmed++;
    return this.unread.pop();
  }

  private confirm(): void {
    if (this.hasHandover && this.unconfirmed > 0) this.tell(frames.TAKEN, this.unconfirmed);
    this.unconfirmed = Math.min(this.unconfirmed, 0);
  }

  private ask(): void {
    if (!this.hasAsked) this.tell(frames.TAKE);
    this.hasAsked = true;
  }

  private tell(type: number, value?: number): void {
    const { connection } = this.backend;
    if (connection.isReady) connection.wire.send(type, this.id, value);
  }

  private announce(): void {
    if (this.isReading && this.unread.length > 0) this.sink.onReadable(this);
    this.review();
  }

  private review(): void {
    if (!this.isReading) return;
    if (this.unread.length === 0) this.ask();
    else this.announceSoon();
  }
}

/**
 * The daemon tries each batch once, and keeps none of it. A caller has only one under way, so none can
 * overtake another. While the daemon is away, every ring counts as full.
 */
export class DaemonSender implements DatagramSender {
  /** Each batch waits for its answer, in a later turn. */
  readonly shouldYield = false;
  private readonly waiters = new Set<RoomWaiter>();
  private readonly underWay = new Map<OnResults, () => boolean>();

  constructor(private readonly backend: DaemonBackend) {}

  trySend(
    route: Route,
    messages: readonly Uint8Array[],
    results: Int32Array,
    onResults: OnResults,
  ): number {
    const { connection, directory } = this.backend;
    const isTooLarge = messages[0]!.length > MAX_MESSAGE_SIZE;
    if (!connection.isReady || isTooLarge) {
      results[0] = isTooLarge ? -ERRNO.EMSGSIZE : -ERRNO.EAGAIN;
      return 1;
    }
    const { domain, port, fromPort, type } = route;
    const { batch, count } = packBatch(() => [domain, port, fromPort, type], messages);
    const incarnation = directory.numberOf(route.domain, connection);
    const request = connection.ask(frames.SEND, incarnation, [batch], (reply) => {
      this.underWay.delete(onResults);
      scheduler.hold(-1);
      if ('payload' in reply) onResults(this.resultsIn(reply, connection));
      else onResults(resultsOf(reply, connection, wasWritten ? count : 0));
    });
    const wasWritten = connection.isUsable;
    this.underWay.set(onResults, () => connection.awaitReply(request));
    scheduler.hold(1);
    return 0;
  }

  awaitResults(onResults: OnResults): boolean {
    return this.underWay.get(onResults)?.() ?? true;
  }

  /** The daemon follows each EAGAIN with ROOM. */
  whenWritable(waiter: RoomWaiter): void {
    this.waiters.add(waiter);
  }

  stopWaiting(waiter: RoomWaiter): boolean {
    return this.waiters.delete(waiter);
  }

  /** Without a route, for all: another daemon has answered. */
  onRoom(route?: Route): void {
    for (const waiter of [...this.waiters]) {
      if (route && frames.routeKey(waiter.route) !== frames.routeKey(route)) continue;
      if (this.waiters.delete(waiter)) waiter.resume();
    }
  }

  private resultsIn({ payload }: frames.Frame, connection: DaemonConnection): Int32Array {
    const results = new Int32Array(new Uint8Array(payload).buffer);
    // No ROOM will follow on a connection that is down.
    const isStale = !connection.isUsable && results.at(-1) === -ERRNO.EAGAIN;
    return isStale ? results.subarray(0, -1) : results;
  }
}

/** What became of `count` messages whose SEND has failed. */
function resultsOf(
  error: ArgoError,
  connection: DaemonConnection,
  count: number,
): Int32Array | Error {
  // The daemon has refused the first, as its policy may.
  if (error !== connection.failure && error.code !== 'ETIMEDOUT') return error;
  // A daemon that says goodbye has answered all that it did. Else some may have gone, so none goes again.
  return new Int32Array(connection.farewell ? 0 : count).fill(error.errno);
}
