import { ArgoError } from '../../abi/errors';
import type { RingChannel } from './channel';

/** A domain that has held up others gets no grace against other domains for this many timeouts. */
const PROBATION = 10;
/** How often a stall on probation is looked at. */
const PROBATION_LOOK_MS = 10;

export interface GuardedRing {
  /** Whether anything waits behind the channel's data, from another stream or another domain. */
  holdsUp(channel: RingChannel, whom: 'stream' | 'domain'): boolean;
  /** Makes some room, so that a sender who finds none can show itself. */
  readAhead(channel: RingChannel): void;
}

/**
 * A peer without flow control can be held back only by not reading the ring, which holds back every
 * connection on it. This keeps the list of channels that cause that, and resets one that keeps
 * others waiting for too long.
 */
export class StallGuard {
  timeoutMs = Infinity;
  private readonly stalled = new Map<RingChannel, NodeJS.Timeout[]>();
  /** When each domain's probation ends. */
  private readonly probation = new Map<number, number>();

  constructor(private readonly ring: GuardedRing) {}

  get any(): boolean {
    return this.stalled.size > 0;
  }

  /** Returns whether anything changed. */
  set(channel: RingChannel, stalled: boolean): boolean {
    if (stalled === (this.any && this.stalled.has(channel))) return false;
    this.stalled.get(channel)?.forEach(clearInterval);
    if (stalled) this.stalled.set(channel, this.startTimers(channel));
    else this.stalled.delete(channel);
    return true;
  }

  private startTimers(channel: RingChannel): NodeJS.Timeout[] {
    if (this.timeoutMs === Infinity) return [];
    const every = (delayMs: number, whom: 'stream' | 'domain'): NodeJS.Timeout =>
      setInterval(() => {
        if (this.ring.holdsUp(channel, whom)) this.reset(channel);
        else if (whom === 'stream') this.ring.readAhead(channel);
      }, delayMs).unref();
    const timers = [every(this.timeoutMs, 'stream')];
    const onProbation = performance.now() < (this.probation.get(channel.remote.domain) ?? 0);
    return onProbation ? [...timers, every(PROBATION_LOOK_MS, 'domain')] : timers;
  }

  private reset(channel: RingChannel): void {
    const { domain } = channel.remote;
    this.probation.set(domain, performance.now() + PROBATION * this.timeoutMs);
    const detail =
      'it was not being read and, its peer having no flow control, held up the other ' +
      'connections on its ring. See stallTimeout for a server, and localPort for a client';
    channel.fail(new ArgoError('ENOBUFS', 'read', channel.remote, detail));
  }
}
