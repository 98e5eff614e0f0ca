import { XEN_ARGO_RING_EMPTY } from '../../../abi/constants';
import { ERRNO } from '../../../abi/errno';
import { ArgoError } from '../../../abi/errors';
import { scheduler, type Timer } from '../../../loop/scheduler';
import { IDLE_TICKS_KEPT } from '../../../support/tuning';
import type { Binding } from '../../contract';
import type { RingContext } from '../context';
import type { Link } from './link';
import { StreamRing } from './stream-ring';

const TICK_MS = 500;
/** Xen tells nobody when a ring or a domain goes, so a quiet link asks once a second. */
const TICKS_PER_PROBE = 2;
/** A server that has left so many unanswered is stopped or dead, and more would only fill its ring. */
const MOST_UNANSWERED = 32;

/**
 * All of a handle's rings for streams, and their clock. It counts ticks, so a stall of our own event
 * loop is not held against a peer.
 */
export class StreamRings {
  readonly all = new Set<StreamRing>();
  private timer: Timer | undefined;

  constructor(private readonly context: RingContext) {}

  open(binding: Binding, role: StreamRing['role']): StreamRing {
    const ring = new StreamRing(this.context, binding, role, this.review);
    this.all.add(ring);
    return ring;
  }

  close(ring: StreamRing): void {
    this.all.delete(ring);
    ring.close();
  }

  /** Closes a ring that nothing needs, unless it is worth keeping for a while. */
  readonly review = (ring: StreamRing): void => {
    if (ring.channelCount > 0) this.timer ??= scheduler.onSlowClock(TICK_MS, this.tick);
    else if (!ring.acceptor && (ring.role !== 'shared' || ring.hasFailed)) this.close(ring);
  };

  /** Closes the clients' rings that wait to be used again. */
  closeIdle(afterTicks = 0): void {
    for (const ring of this.all) {
      const isIdle = ring.role === 'shared' && ring.channelCount === 0;
      if (isIdle && ring.idleTicks++ >= afterTicks) this.close(ring);
    }
  }

  closeAll(): void {
    this.timer?.cancel();
    for (const ring of this.all) {
      for (const channel of ring.channels()) channel.close('reset');
      this.close(ring);
    }
  }

  private readonly tick = (): void => {
    const quiet: Link[] = [];
    let isNeeded = false;
    for (const ring of this.all) {
      if (ring.channelCount === 0 && ring.role !== 'shared') continue;
      isNeeded = true;
      ring.tick(TICK_MS);
      for (const link of ring.links.values()) {
        if (++link.quietTicks % TICKS_PER_PROBE === 0) quiet.push(link);
        if (ring.role !== 'listener') this.challenge(link);
      }
    }
    if (!isNeeded) {
      this.timer?.cancel();
      this.timer = undefined;
    }
    this.closeIdle(IDLE_TICKS_KEPT - 1);
    if (quiet.length > 0) this.probe(quiet);
  };

  /**
   * A new server's ring looks just like its predecessor's, so a client that waits in silence asks. If
   * the server knows the oldest connection, it knows them all.
   */
  private challenge(link: Link): void {
    const asksAll = link.isSuspect;
    link.isSuspect = false;
    for (const channel of link.channels.values()) {
      const { session } = channel;
      if (!session.awaitsPeer) continue;
      const isDue = !session.takeHeard() || asksAll;
      if (isDue && (session.unanswered < MOST_UNANSWERED || this.isEmpty(link))) {
        session.challenge();
        channel.pump();
      }
      if (!asksAll) return;
    }
  }

  private isEmpty({ route }: Link): boolean {
    return (this.context.probe(route).flags & XEN_ARGO_RING_EMPTY) !== 0;
  }

  private probe(quiet: Link[]): void {
    const reports = this.context.probeAll(quiet.map((link) => link.route));
    for (const [i, link] of quiet.entries()) {
      const { exists, error } = reports[i]!;
      const isDenied = error === -ERRNO.EPERM || error === -ERRNO.EACCES;
      // Any other failure says nothing of the peer, which is asked again in a second.
      if (exists || (error && !isDenied)) continue;
      for (const channel of link.channels.values()) {
        if (isDenied) channel.fail(new ArgoError(error, 'read', channel.remote), true);
        else channel.lose();
      }
    }
  }
}
