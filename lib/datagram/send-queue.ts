import { ArgoError } from '../abi/errors';
import { scheduler, type Timer } from '../domain/scheduler';
import { type Activity, activityOf, newTally } from '../inspect/activity';
import { abortError, onAbort } from '../support/abort';
import type { Route, Transport } from '../transports/contract';
import { COMPACT_AFTER_MESSAGES, COMPACT_AFTER_MS, FEW_QUEUED } from '../tuning';
import { Lane, type LaneOwner, type Outgoing } from './lane';
import { Load } from './load';

/** A socket may hold this many destinations' worth. */
const FULL_LANES = 8;

/** What waits for one domain, with a lane for each of its ports. */
interface Share {
  readonly load: Load;
  readonly lanes: Map<number, Lane>;
}

/** One listener for each signal, however many messages have it. */
interface Watch {
  readonly messages: Map<Outgoing, Lane>;
  /** The lane that pays for the listener. */
  readonly payer: Lane;
  readonly stop: () => void;
}

function largest<T extends { load: Load }>(items: Iterable<T>): T {
  let found: T | undefined;
  for (const item of items) if (!found || item.load.memory > found.load.memory) found = item;
  return found!;
}

/**
 * A socket's waiting datagrams: a lane for each destination, so that none delays another. When the
 * socket is full, the domain that has the most waiting makes room for the others.
 */
export class SendQueue implements LaneOwner {
  readonly load = new Load();
  readonly sent = newTally();
  isHeld = false;
  private readonly activity: Activity;
  private readonly shares = new Map<number, Share>();
  /** Kept even when it is empty: most sockets send to one place again and again. */
  private last: Lane | undefined;
  private readonly watches = new Map<AbortSignal, Watch>();
  private readonly backlogged = new Set<Lane>();
  private compaction: Timer | undefined;
  private countAtCompaction = 0;
  private settledSinceReview = 0;

  constructor(
    private readonly transport: Transport,
    private readonly fromPort: number,
    private readonly type: number,
    private readonly limit: number,
  ) {
    this.activity = activityOf(transport);
  }

  send(data: Uint8Array, domain: number, port: number, signal?: AbortSignal): Promise<void> {
    const lane = this.laneFor(domain, port);
    if (!lane.isScheduled) lane.dropIfOutlived();
    const { length } = data;
    // While the whole socket is within the limit of one lane, so is each lane.
    const isClose = this.load.refuses(this.limit, length);
    if (isClose && (this.isFull() || lane.load.refuses(this.limit, length))) {
      this.makeRoom(lane, length);
    }
    this.count(lane, 1, length);
    return new Promise((resolve) => {
      const message = { data, length, signal, resolve, previous: undefined, next: undefined };
      if (signal) this.watch(signal, message, lane);
      lane.push(message);
    });
  }

  /** Ends a time in which `isHeld` was set. */
  release(): void {
    this.isHeld = false;
    for (const lane of this.lanes()) if (!lane.isBlocked) lane.resume();
  }

  /** Sends what fits, and nothing after that. It runs no callback of the user's. */
  finish(): void {
    this.isHeld = true;
    for (const lane of this.lanes()) lane.sendWhatFits();
    this.compaction?.cancel();
  }

  cancelAll(): void {
    for (const lane of this.lanes()) {
      if (lane.newest) lane.rejectAll(new ArgoError('ECANCELED', 'send', lane.route));
    }
  }

  incarnationOf(domain: number): number {
    return this.transport.incarnationOf(domain);
  }

  blockedRoutes(): Route[] {
    return this.lanes().flatMap((lane) => (lane.isBlocked ? [lane.route] : []));
  }

  onSent(route: Route, batch: Uint8Array[], results: Int32Array, count: number): void {
    const { tap } = this.activity;
    let messages = 0;
    let bytes = 0;
    for (let i = 0; i < count; i++) {
      const size = results[i]!;
      if (size < 0) continue;
      messages++;
      bytes += size;
      tap?.onDatagram(this.fromPort, route, true, batch[i]!);
    }
    this.sent.messages += messages;
    this.sent.bytes += bytes;
  }

  onSettled(lane: Lane, message: Outgoing): void {
    this.count(lane, -1, message.length);
    this.settledSinceReview++;
    const { signal } = message;
    const watch = signal && this.watches.get(signal);
    if (!watch?.messages.delete(message) || watch.messages.size > 0) return;
    watch.stop();
    this.watches.delete(signal!);
    this.countSignal(watch.payer, -1);
  }

  onBacklog(lane: Lane): void {
    this.backlogged.add(lane);
    const { count } = this.load;
    if (count - this.countAtCompaction >= COMPACT_AFTER_MESSAGES) this.compact();
    else this.compaction ??= scheduler.after(COMPACT_AFTER_MS, this.review);
    this.countAtCompaction = Math.min(this.countAtCompaction, count);
  }

  onEmpty(lane: Lane): void {
    this.backlogged.delete(lane);
    if (lane === this.last) return;
    const { domain, port } = lane.route;
    const lanes = this.shares.get(domain)?.lanes;
    if (lanes?.get(port) !== lane) return;
    lanes.delete(port);
    if (lanes.size === 0) this.shares.delete(domain);
  }

  private lanes(): Lane[] {
    return [...this.shares.values()].flatMap(({ lanes }) => [...lanes.values()]);
  }

  private count(lane: Lane, sign: number, length: number): void {
    lane.load.change(sign, length);
    lane.domainLoad.change(sign, length);
    this.load.change(sign, length);
  }

  private countSignal(lane: Lane, sign: number): void {
    for (const load of [lane.load, lane.domainLoad, this.load]) load.signals += sign;
  }

  private isFull(): boolean {
    return this.load.exceeds(FULL_LANES, this.limit);
  }

  /** Throws ENOBUFS unless `length` more bytes can be let into the lane. */
  private makeRoom(lane: Lane, length: number): void {
    if (!lane.isBlocked && !this.isHeld) lane.sendWhatFits();
    const refusal = (full: Lane, why: string): ArgoError =>
      new ArgoError('ENOBUFS', 'send', full.route, `${why}. Await them, or raise sendQueueLimit`);
    const tooMany = (full: Lane): ArgoError =>
      refusal(
        full,
        `the socket is full, and ${full.domainLoad.count} messages wait for that domain`,
      );

    this.compact();
    if (lane.load.refuses(this.limit, length)) {
      throw refusal(lane, `${lane.load.count} messages wait for room there`);
    }
    while (this.isFull()) {
      const hog = largest(this.shares.values());
      const own = lane.domainLoad;
      if (own.count > 0 && hog.load.memory <= own.memory + length) throw tooMany(lane);
      const victim = largest(hog.lanes.values());
      if (!victim.newest) return;
      victim.reject(victim.newest, tooMany(victim));
    }
  }

  /** A queue that keeps moving will soon have sent what it holds, so that is left as it is. */
  private readonly review = (): void => {
    const isMoving = this.load.count > 0 && 4 * this.settledSinceReview >= this.load.count;
    this.settledSinceReview = 0;
    if (isMoving) this.compaction = scheduler.after(COMPACT_AFTER_MS, this.review);
    else this.compact();
  };

  private compact(): void {
    this.compaction?.cancel();
    this.compaction = undefined;
    for (const lane of this.backlogged) lane.compact(this.load.count <= FEW_QUEUED);
    this.backlogged.clear();
    this.countAtCompaction = this.load.count;
  }

  private laneFor(domain: number, port: number): Lane {
    const { last } = this;
    if (last?.route.port === port && last.route.domain === domain) return last;

    let share = this.shares.get(domain);
    if (!share) this.shares.set(domain, (share = { load: new Load(), lanes: new Map() }));
    let lane = share.lanes.get(port);
    if (!lane) {
      const route = { domain, port, fromPort: this.fromPort, type: this.type };
      share.lanes.set(port, (lane = new Lane(this.transport.datagrams, route, share.load, this)));
    }
    this.last = lane;
    if (last?.load.count === 0) this.onEmpty(last);
    return lane;
  }

  private watch(signal: AbortSignal, message: Outgoing, lane: Lane): void {
    let watch = this.watches.get(signal);
    if (!watch) {
      watch = {
        messages: new Map(),
        payer: lane,
        stop: onAbort(signal, this.abort.bind(this, signal)),
      };
      this.watches.set(signal, watch);
      this.countSignal(lane, 1);
    }
    watch.messages.set(message, lane);
  }

  private abort(signal: AbortSignal): void {
    const error = abortError(signal);
    for (const [message, lane] of this.watches.get(signal)?.messages ?? []) {
      lane.reject(message, error);
    }
  }
}
