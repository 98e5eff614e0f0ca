import { addressKey } from '../../abi/address';
import { ArgoError } from '../../abi/errors';
import type { Domain } from '../../domain/domain';
import { abortError, onAbort } from '../abort';
import { Lane, type LaneOwner, type Outgoing } from './lane';

/** What a queued message counts for beyond its payload, so that empty ones are bounded too. */
const OVERHEAD = 64;
/** A socket may hold this many destinations' worth. */
const FULL_LANES = 8;

/** A socket's waiting datagrams: a lane for each destination, so that none delays another. */
export class SendQueue implements LaneOwner {
  bytes = 0;
  count = 0;
  private readonly lanes = new Map<number, Lane>();
  /** Kept even when it is empty: most sockets send to one place again and again. */
  private last: Lane | undefined;
  /** One listener for each signal, however many messages have it. */
  private readonly signals = new Map<AbortSignal, { uses: number; stop: () => void }>();

  constructor(
    private readonly domain: Domain,
    private readonly fromPort: number,
    private readonly type: number,
    private readonly limit: number,
  ) {}

  send(data: Uint8Array, domain: number, port: number, signal?: AbortSignal): Promise<void> {
    const lane = this.laneFor(domain, port);
    const { length } = data;
    if (this.isOverLimit(lane, length)) {
      lane.flushNow();
      if (this.isOverLimit(lane, length)) {
        const detail = `${lane.count} messages wait for room there. Await them, or raise sendQueueLimit`;
        throw new ArgoError('ENOBUFS', 'send', lane.route, detail);
      }
    }
    if (signal) this.watch(signal);
    this.bytes += length;
    this.count++;
    return new Promise((resolve, reject) => {
      lane.push({ data, length, signal, resolve, reject });
    });
  }

  flushNow(): void {
    for (const lane of this.lanes.values()) lane.flushNow();
  }

  cancelAll(): void {
    for (const lane of this.lanes.values()) {
      const error = lane.count > 0 ? new ArgoError('ECANCELED', 'send', lane.route) : undefined;
      lane.reject(() => error);
    }
  }

  onSettled({ length, signal }: Outgoing): void {
    this.bytes -= length;
    this.count--;
    const watched = signal && this.signals.get(signal);
    if (!watched || --watched.uses > 0) return;
    watched.stop();
    this.signals.delete(signal);
  }

  onEmpty(lane: Lane): void {
    const key = addressKey(lane.route.domain, lane.route.port);
    if (lane !== this.last && this.lanes.get(key) === lane) this.lanes.delete(key);
  }

  private isOverLimit(lane: Lane, length: number): boolean {
    const added = length + OVERHEAD;
    if (lane.count > 0 && lane.bytes + lane.count * OVERHEAD + added > this.limit) return true;
    return this.count > 0 && this.bytes + this.count * OVERHEAD > this.limit * FULL_LANES;
  }

  private laneFor(domain: number, port: number): Lane {
    const { last } = this;
    if (last?.route.port === port && last.route.domain === domain) return last;

    const key = addressKey(domain, port);
    const { fromPort, type } = this;
    this.last =
      this.lanes.get(key) ?? new Lane(this.domain, { domain, port, fromPort, type }, this);
    this.lanes.set(key, this.last);
    if (last?.count === 0) this.onEmpty(last);
    return this.last;
  }

  private watch(signal: AbortSignal): void {
    const watched = this.signals.get(signal);
    if (watched) {
      watched.uses++;
      return;
    }
    const stop = onAbort(signal, () => {
      const error = abortError(signal);
      for (const lane of this.lanes.values()) {
        lane.reject((message) => (message.signal === signal ? error : undefined));
      }
    });
    this.signals.set(signal, { uses: 1, stop });
  }
}
