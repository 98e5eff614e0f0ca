import { ArgoError } from '../../abi/errors';
import type { Route, Backend } from '../../backends/contract';
import type { DomainRecord } from '../../domains/contract';
import { knownAs, lookup } from '../../domains/names';
import type { Activity } from '../../inspect/activity';
import type { Tally } from '../../inspect/contract';
import { abortError, onAbort } from '../../support/abort';
import { Lane, Load, type Outgoing } from './lane';

/** A socket may hold this many destinations' worth. */
const FULL_LANES = 8;

/** A message that waits for its name, and goes on when it is given the domain or an error. */
type Unaddressed = (found: DomainRecord | Error) => void;

const keyOf = (domain: number, port: number): number => domain * 2 ** 32 + port;

const noRoom = (to: Route | undefined, why: string): ArgoError =>
  new ArgoError('ENOBUFS', 'send', to, `${why}. Await them, or raise sendQueueLimit`);

/**
 * A socket's waiting datagrams: a lane for each destination, so that none delays another. When the
 * socket is full, the domain that has the most waiting makes room for the others.
 */
export class SendQueue {
  readonly load = new Load();
  readonly unaddressed = new Load();
  /** While true, nothing is sent but by finish(). */
  isHeld = false;
  /** Called when it may have become empty. */
  onProgress: (() => void) | undefined;
  private readonly lanes = new Map<number, Lane>();
  /** Kept even when it is empty: most sockets send to one place again and again. */
  private last: Lane | undefined;
  /** Each signal has one listener, however many messages have it. */
  private readonly watched = new Map<AbortSignal, Map<Outgoing, Lane>>();
  private readonly lookups = new Map<string, Set<Unaddressed>>();
  /** The last name that was found, and in which version of the table. */
  private named: { name: string; record: DomainRecord | undefined; version: number } | undefined;

  constructor(
    readonly backend: Backend,
    readonly activity: Activity,
    readonly socket: { readonly port: number; readonly type: number; readonly sent: Tally },
    private readonly limit: number,
  ) {}

  send(data: Uint8Array, domain: number, port: number, signal?: AbortSignal): Promise<void> {
    const lane = this.laneFor(domain, port);
    if (lane.state !== 'scheduled' || !lane.newest) lane.dropIfOutlived();
    const { length } = data;
    // While the whole socket is within the limit of one lane, so is each lane.
    const isClose = this.load.refuses(this.limit, length);
    if (isClose && (this.isFull() || lane.load.refuses(this.limit, length))) {
      this.makeRoom(lane, length);
    }
    return new Promise((resolve) => {
      const message = { data, length, signal, resolve, previous: undefined, next: undefined };
      if (signal) this.watch(signal, message, lane);
      lane.push(message);
    });
  }

  /** Messages to a name wait, in order, only while it is being looked up. */
  sendToName(data: Uint8Array, name: string, port: number, signal?: AbortSignal): Promise<void> {
    const { unaddressed, lookups } = this;
    const { length } = data;
    const known = !lookups.has(name) && this.known(name);
    if (known) return this.send(data, known.domain, port, signal);
    if (unaddressed.refuses(this.limit, length))
      throw noRoom(undefined, `${unaddressed.count} messages wait for a name to be looked up`);
    const waiting = lookups.get(name) ?? this.lookUp(name);
    return new Promise((resolve, reject: (error: Error) => void) => {
      const goOn: Unaddressed = (found) => {
        waiting.delete(goOn);
        stopAbortWatch();
        unaddressed.change(-1, length);
        try {
          if (!('incarnation' in found)) throw found;
          this.backend.domains.assertLive(found, 'send');
          resolve(this.send(data, found.domain, port, signal));
        } catch (error) {
          reject(error as Error);
          this.onProgress?.();
        }
      };
      const stopAbortWatch = onAbort(signal, () => {
        goOn(abortError(signal!));
      });
      waiting.add(goOn);
      unaddressed.change(1, length);
    });
  }

  /** Ends a time in which `isHeld` was set. */
  release(): void {
    if (!this.isHeld) return;
    this.isHeld = false;
    for (const lane of this.lanes.values()) if (!lane.isWaiting) lane.resume();
  }

  /** Sends what fits, and nothing after that. It runs no callback of the user's. */
  finish(): void {
    this.isHeld = true;
    for (const lane of this.lanes.values()) lane.flush();
  }

  cancelAll(): void {
    for (const lane of this.lanes.values())
      if (lane.newest) lane.rejectAll(new ArgoError('ECANCELED', 'send', lane.route));
    for (const waiting of this.lookups.values())
      for (const goOn of waiting) goOn(new ArgoError('ECANCELED', 'send'));
  }

  blockedRoutes(): Route[] {
    return [...this.lanes.values()].flatMap((lane) => (lane.state === 'blocked' ? lane.route : []));
  }

  /** A message with this signal has left its lane, sent or not. */
  unwatch(signal: AbortSignal, message: Outgoing): void {
    const messages = this.watched.get(signal)!;
    if (messages.delete(message) && messages.size > 0) return;
    signal.removeEventListener('abort', this.abort);
    this.watched.delete(signal);
  }

  onEmpty(lane: Lane): void {
    this.onProgress?.();
    if (lane === this.last) return;
    const key = keyOf(lane.route.domain, lane.route.port);
    if (this.lanes.get(key) === lane) this.lanes.delete(key);
  }

  private isFull(): boolean {
    return this.load.refuses(this.limit, 0, FULL_LANES);
  }

  /** Throws ENOBUFS unless `length` more bytes can be let into the lane. */
  private makeRoom(lane: Lane, length: number): void {
    const { route, load } = lane;
    if (!this.isHeld) lane.sendWhatFits();
    if (load.refuses(this.limit, length))
      throw noRoom(route, `${load.count} messages wait for room there`);
    while (this.isFull()) {
      const sizes = new Map<number, number>();
      const shareOf = (each: Lane): number => sizes.get(each.route.domain) ?? 0;
      const lanes = [...this.lanes.values()];
      for (const each of lanes) sizes.set(each.route.domain, shareOf(each) + each.load.size);
      // The longest lane of the domain that has the most waiting.
      const hog = lanes.reduce((a, b) =>
        (shareOf(a) - shareOf(b) || a.load.size - b.load.size) < 0 ? b : a,
      );
      const tooMuch = (full: Lane): ArgoError =>
        noRoom(
          full.route,
          `the socket is full, and ${shareOf(full)} bytes of messages wait for that domain`,
        );
      if (shareOf(lane) > 0 && shareOf(hog) <= shareOf(lane) + length) throw tooMuch(lane);
      if (!hog.newest || !hog.reject(hog.newest, tooMuch(hog))) return;
    }
  }

  private laneFor(domain: number, port: number): Lane {
    const { last, lanes, socket } = this;
    if (last?.route.port === port && last.route.domain === domain) return last;
    const key = keyOf(domain, port);
    const lane =
      lanes.get(key) ?? new Lane(this, { domain, port, fromPort: socket.port, type: socket.type });
    lanes.set(key, (this.last = lane));
    if (last?.load.count === 0) this.onEmpty(last);
    return lane;
  }

  private known(name: string): DomainRecord | undefined {
    const { named } = this;
    const { domains } = this.backend;
    const isKept = named?.name === name && domains.isCurrent() && domains.isLive(named.record);
    if (!isKept || named.version !== domains.version)
      this.named = { name, record: knownAs(domains, name), version: domains.version };
    return this.named?.record;
  }

  private lookUp(name: string): Set<Unaddressed> {
    const waiting = new Set<Unaddressed>();
    const finish: Unaddressed = (found) => {
      this.lookups.delete(name);
      for (const goOn of waiting) goOn(found);
    };
    this.lookups.set(name, waiting);
    lookup(this.backend.domains, name).then(finish, finish);
    return waiting;
  }

  private watch(signal: AbortSignal, message: Outgoing, lane: Lane): void {
    const messages = this.watched.get(signal) ?? new Map<Outgoing, Lane>();
    if (messages.size === 0) signal.addEventListener('abort', this.abort);
    this.watched.set(signal, messages.set(message, lane));
  }

  private readonly abort = ({ target }: Event): void => {
    const signal = target as AbortSignal;
    const error = abortError(signal);
    for (const [message, lane] of this.watched.get(signal)!) lane.reject(message, error);
  };
}
