import { ArgoError } from '../../../abi/errors';
import { scheduler, type Timer } from '../../../loop/scheduler';
import { now } from '../../../support/clock';
import type { RingChannel } from './channel';
import type { StreamRing } from './stream-ring';

/** A domain that has held up others gets no grace against other domains for this many timeouts. */
const PROBATION = 10;
/** How often a stall on probation is looked at. */
const PROBATION_LOOK_MS = 10;

/**
 * A peer without flow control can be held back only by not reading the ring, which holds back every
 * connection on it. This keeps the list of channels that cause that, and resets one that keeps
 * others waiting for too long.
 */
export class StallGuard {
  timeoutMs = Infinity;
  private readonly stalled = new Map<RingChannel, Timer[]>();
  /** When each domain's probation ends. */
  private readonly probation = new Map<number, number>();

  constructor(private readonly ring: StreamRing) {}

  get any(): boolean {
    return this.stalled.size > 0;
  }

  /** Returns whether anything changed. */
  set(channel: RingChannel, stalled: boolean): boolean {
    if (stalled === (this.any && this.stalled.has(channel))) return false;
    for (const timer of this.stalled.get(channel) ?? []) timer.cancel();
    if (stalled) this.stalled.set(channel, this.startTimers(channel));
    else this.stalled.delete(channel);
    return true;
  }

  private startTimers(channel: RingChannel): Timer[] {
    if (this.timeoutMs === Infinity) return [];
    const every = (delayMs: number, whom: 'stream' | 'domain'): Timer =>
      scheduler.every(delayMs, () => {
        if (this.ring.holdsUp(channel, whom)) this.reset(channel);
        else if (whom === 'stream') this.ring.readAhead(channel);
      });
    const timers = [every(this.timeoutMs, 'stream')];
    const onProbation = now() < (this.probation.get(channel.remote.domain) ?? 0);
    return onProbation ? [...timers, every(PROBATION_LOOK_MS, 'domain')] : timers;
  }

  private reset(channel: RingChannel): void {
    const { domain } = channel.remote;
    this.probation.set(domain, now() + PROBATION * this.timeoutMs);
    const detail =
      'it was not being read and, its peer having no flow control, held up the other ' +
      'connections on its ring. See stallTimeout for a server, and localPort for a client';
    channel.fail(new ArgoError('ENOBUFS', 'read', channel.remote, detail));
  }
}
