import { ArgoError } from '../../abi/errors';
import type { Route, Backend } from '../../backends/contract';
import type { DomainTable } from '../../domains/table';
import { type Activity, activityOf, newTally } from '../../inspect/activity';
import { abortError, onAbort } from '../../support/abort';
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
  readonly stop: () => void;
}

function largest<T extends { load: Load }>(items: Iterable<T>): T {
  let found: T | undefined;
  for (const item of items) if (!found || item.load.size > found.load.size) found = item;
  return found!;
}

/**
 * A socket's waiting datagrams: a lane for each destination, so that none delays another. When the
 * socket is full, the domain that has the most waiting makes room for the others.
 */
export class SendQueue implements LaneOwner {
  readonly load = new Load();
  readonly sent = newTally();
  readonly domains: DomainTable;
  isHeld = false;
  private readonly activity: Activity;
  private readonly shares = new Map<number, Share>();
  /** Kept even when it is empty: most sockets send to one place again and again. */
  private last: Lane | undefined;
  private readonly watches = new Map<AbortSignal, Watch>();

  constructor(
    private readonly backend: Backend,
    private readonly fromPort: number,
    private readonly type: number,
    private readonly limit: number,
  ) {
    this.activity = activityOf(backend);
    this.domains = backend.domains;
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
    for (const lane of this.lanes()) if (!lane.isWaiting) lane.resume();
  }

  /** Sends what fits, and nothing after that. It runs no callback of the user's. */
  finish(): void {
    this.isHeld = true;
    for (const lane of this.lanes()) lane.flush();
  }

  cancelAll(): void {
    for (const lane of this.lanes()) {
      if (lane.newest) lane.rejectAll(new ArgoError('ECANCELED', 'send', lane.route));
    }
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
    const { signal } = message;
    const watch = signal && this.watches.get(signal);
    if (!watch?.messages.delete(message) || watch.messages.size > 0) return;
    watch.stop();
    this.watches.delete(signal!);
  }

  onEmpty(lane: Lane): void {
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

  private isFull(): boolean {
    return this.load.refuses(this.limit, 0, FULL_LANES);
  }

  /** Throws ENOBUFS unless `length` more bytes can be let into the lane. */
  private makeRoom(lane: Lane, length: number): void {
    if (!this.isHeld) lane.sendWhatFits();
    const refusal = (full: Lane, why: string): ArgoError =>
      new ArgoError('ENOBUFS', 'send', full.route, `${why}. Await them, or raise sendQueueLimit`);
    const tooMany = (full: Lane): ArgoError =>
      refusal(
        full,
        `the socket is full, and ${full.domainLoad.count} messages wait for that domain`,
      );

    if (lane.load.refuses(this.limit, length)) {
      throw refusal(lane, `${lane.load.count} messages wait for room there`);
    }
    while (this.isFull()) {
      const hog = largest(this.shares.values());
      const own = lane.domainLoad;
      if (own.count > 0 && hog.load.size <= own.size + length) throw tooMany(lane);
      const victim = largest(hog.lanes.values());
      if (!victim.newest || !victim.reject(victim.newest, tooMany(victim))) return;
    }
  }

  private laneFor(domain: number, port: number): Lane {
    const { last } = this;
    if (last?.route.port === port && last.route.domain === domain) return last;

    let share = this.shares.get(domain);
    if (!share) this.shares.set(domain, (share = { load: new Load(), lanes: new Map() }));
    let lane = share.lanes.get(port);
    if (!lane) {
      const route = { domain, port, fromPort: this.fromPort, type: this.type };
      share.lanes.set(port, (lane = new Lane(this.backend.datagrams, route, share.load, this)));
    }
    this.last = lane;
    if (last?.load.count === 0) this.onEmpty(last);
    return lane;
  }

  private watch(signal: AbortSignal, message: Outgoing, lane: Lane): void {
    let watch = this.watches.get(signal);
    if (!watch) {
      watch = { messages: new Map(), stop: onAbort(signal, this.abort.bind(this, signal)) };
      this.watches.set(signal, watch);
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
