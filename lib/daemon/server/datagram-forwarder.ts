import { ERRNO } from '../../abi/errno';
import { ArgoError } from '../../abi/errors';
import { MAX_BATCH, type OnResults, type Route, STREAM_TYPE } from '../../backends/contract';
import type { DomainRecord } from '../../domains/contract';
import * as frames from '../wire/frames';
import type { Client } from './client';
import type { ClientWriter } from './client-writer';

const results = new Int32Array(MAX_BATCH);

/** The daemon's rings carry the streams of all its users, so none may write their frames itself. */
export function assertDatagramType(type: number, syscall: string): void {
  if (type !== STREAM_TYPE) return;
  const detail = 'the daemon carries no datagram with the message type of streams';
  throw new ArgoError('ENOTSUP', syscall, undefined, detail);
}

/** Sends a session's datagrams. It keeps none: what does not fit waits in the client. */
export class DatagramForwarder {
  private readonly underWay = new Set<OnResults>();
  /** What ends the wait for room, for each route that has one. */
  private readonly waits = new Map<string, () => void>();

  constructor(
    private readonly client: Client,
    private readonly writer: ClientWriter,
  ) {}

  /** Answers with a result for each message, up to the first that finds no room. Throws a refusal. */
  send(route: Route, messages: Buffer[], subject: DomainRecord, request: number): void {
    const { caller, backend, gate } = this.client;
    const { port: peerPort, fromPort: localPort, type } = route;
    assertDatagramType(type, 'send');
    const refusal = gate.check({ caller, subject, syscall: 'send', localPort, peerPort });
    if (refusal) throw refusal;

    let all: number[] = [];
    const answer = (outcome: Int32Array | Error): void => {
      if (!this.underWay.delete(answer)) return;
      const rest = messages.length - all.length;
      all = all.concat(
        ArrayBuffer.isView(outcome) ? [...outcome] : Array<number>(rest).fill(-ERRNO.ECONNRESET),
      );
      const isFull = all.at(-1) === -ERRNO.EAGAIN;
      if (isFull && !this.awaitRoom(route, messages[all.length - 1]!.length))
        all[all.length - 1] = -ERRNO.ENOBUFS;
      this.writer.send(frames.REPLY, request, 0, [new Uint8Array(Int32Array.from(all).buffer)]);
    };
    this.underWay.add(answer);
    try {
      while (all.length < messages.length && all.at(-1) !== -ERRNO.EAGAIN) {
        const count = backend.datagrams.trySend(route, messages.slice(all.length), results, answer);
        if (count === 0) return;
        for (let i = 0; i < count; i++) all.push(results[i]!);
      }
    } catch (error) {
      if (all.length === 0 && this.underWay.delete(answer)) throw error;
    }
    answer(results.subarray(0, 0));
  }

  /** What is under way fails, though it may yet arrive. */
  close(): void {
    for (const answer of this.underWay) answer(new ArgoError('ECONNRESET', 'send'));
    for (const stop of this.waits.values()) stop();
  }

  /** False if the user has too much open. Each wait counts as a stream. */
  private awaitRoom(route: Route, length: number): boolean {
    const { account, backend } = this.client;
    const key = frames.routeKey(route);
    this.waits.get(key)?.();
    if (account.free('streams') < 1) return false;
    const refund = account.take({ streams: 1 }, 'send');
    const stop = (): void => {
      this.waits.delete(key);
      backend.datagrams.stopWaiting(waiter);
      refund();
    };
    const resume = (): void => {
      stop();
      this.writer.sendJson(frames.ROOM, 0, 0, route);
    };
    const waiter = { route, resume };
    this.waits.set(key, stop);
    backend.datagrams.whenWritable(waiter, length);
    return true;
  }
}
