import { ERRNO } from '../../../abi/errno';
import { hasCode } from '../../../abi/errors';
import { TRUNK_PORT } from '../../../abi/limits';
import { scheduler, type Timer } from '../../../loop/scheduler';
import type { Channel, Dial, OnResults, RoomWaiter, Route, Sink } from '../../contract';
import { type Answer, AnswerDecoder, encodeBatch } from '../protocol/trunk';
import { QueuedWriter } from './queued-writer';

/** With nothing to do for so long, the stream closes. One that has not opened by then is tried anew. */
const IDLE_MS = 2000;
/** With so much unsent, the peer counts as full. */
const MOST_UNSENT = 4 << 20;

interface Batch {
  readonly route: Route;
  readonly count: number;
  /** The -errno with which the port's own ring has refused it, which stands if the trunk does too. */
  readonly refusal: number;
  readonly onResults: OnResults;
}

/** One stream to a domain's trunk, for the datagrams to its ports that have no ring, or too small a one. */
export class DatagramClient extends QueuedWriter implements Sink {
  private readonly decoder = new AnswerDecoder();
  private readonly unanswered: Batch[] = [];
  /** The ports whose last answer was EAGAIN. */
  private readonly full = new Set<number>();
  private readonly waiters = new Set<RoomWaiter>();
  private readonly timer: Timer;
  private wasUsed = true;

  /** Throws if it cannot call. */
  constructor(
    domain: number,
    connect: (dial: Dial, sink: Sink) => Channel,
    private readonly onClosed: () => void,
  ) {
    super();
    const to = { domain, port: TRUNK_PORT };
    this.channel = connect({ to, localPort: 0, ringSize: undefined, willRetry: true }, this);
    this.timer = scheduler.every(IDLE_MS, () => {
      const isBusy = this.wasUsed || this.unanswered.length + this.waiters.size > 0;
      if (!isBusy || !this.isOpen) this.close(-ERRNO.EAGAIN);
      this.wasUsed = false;
    });
  }

  /** False if it can take no more now. */
  send(
    route: Route,
    messages: readonly Uint8Array[],
    refusal: number,
    onResults: OnResults,
  ): boolean {
    if (this.isFull(route)) return false;
    const { batch, count } = encodeBatch(route, messages);
    if (this.unanswered.push({ route, count, refusal, onResults }) === 1) scheduler.hold(1);
    this.wasUsed = true;
    this.write(batch);
    return true;
  }

  /** False if nothing here holds the waiter up. */
  whenWritable(waiter: RoomWaiter): boolean {
    return this.isFull(waiter.route) && !!this.waiters.add(waiter);
  }

  stopWaiting(waiter: RoomWaiter): boolean {
    return this.waiters.delete(waiter);
  }

  onData(data: Buffer): void {
    this.decoder.input.keep(data);
    for (let answer; this.channel && (answer = this.decoder.next());) {
      if (answer === 'malformed' || !this.take(answer)) this.close(-ERRNO.EPROTO);
    }
    this.resumeWaiters();
  }

  /** The daemon has answered all that it took. */
  onEnd(): void {
    this.isOpen = false;
    this.close(-ERRNO.ECONNREFUSED);
  }

  onClose(error: Error | undefined): void {
    this.close(hasCode(error, 'ESRCH') ? -ERRNO.ESRCH : -ERRNO.ECONNRESET);
  }

  /** What has been sent and not answered may have arrived, so it fails and is not sent again. */
  close(errno: number): void {
    if (!this.channel) return;
    this.channel.close('reset');
    this.channel = undefined;
    this.timer.cancel();
    this.onClosed();
    for (let batch; (batch = this.shift());) {
      const { count, refusal, onResults } = batch;
      if (this.isOpen) onResults(new Int32Array(count).fill(errno));
      else onResults(errno === -ERRNO.EAGAIN ? new Int32Array(0) : Int32Array.of(refusal));
    }
    this.resumeWaiters();
  }

  private isFull({ port }: Route): boolean {
    return !!this.channel && (this.full.has(port) || this.queue.size > MOST_UNSENT);
  }

  private shift(): Batch | undefined {
    if (this.unanswered.length === 1) scheduler.hold(-1);
    return this.unanswered.shift();
  }

  /** False if it fits no batch that was sent. */
  private take(answer: Answer): boolean {
    if ('room' in answer) {
      this.full.delete(answer.room);
      return true;
    }
    const isFull = answer.indexOf(-ERRNO.EAGAIN) >= 0;
    const isSound = !isFull || answer.indexOf(-ERRNO.EAGAIN) === answer.length - 1;
    if (!isSound || answer.length > (this.unanswered[0]?.count ?? 0)) return false;
    const { route, refusal, onResults } = this.shift()!;
    if (isFull) this.full.add(route.port);
    onResults(answer[0] === -ERRNO.ECONNREFUSED ? Int32Array.of(refusal) : answer);
    return true;
  }

  private resumeWaiters(): void {
    for (const waiter of [...this.waiters]) {
      if (!this.isFull(waiter.route) && this.waiters.delete(waiter)) waiter.resume();
    }
  }
}
