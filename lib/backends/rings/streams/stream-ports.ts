import { XEN_ARGO_RING_EMPTY } from '../../../abi/constants';
import { ERRNO } from '../../../abi/errno';
import { ArgoError } from '../../../abi/errors';
import { TRUNK_PORT } from '../../../abi/limits';
import { scheduler, type Timer } from '../../../loop/scheduler';
import { IDLE_TICKS_KEPT } from '../../../support/tuning';
import type { Binding, Spare } from '../../contract';
import type { RingContext } from '../context';
import type { Link } from './link';
import { findTrunk } from './peer-ring';
import { type PortTrunk, StreamPort } from './stream-port';

const TICK_MS = 500;
/** Xen tells nobody when a ring or a domain goes, so a quiet link asks once a second. */
const TICKS_PER_PROBE = 2;
/** A server that has left so many unanswered is stopped or dead, and more would only fill its ring. */
const MOST_UNANSWERED = 32;

/**
 * All of a handle's ports for streams, and their clock. It counts ticks, so a stall of our own event
 * loop is not held against a peer.
 */
export class StreamPorts {
  /** In the daemon, this decides which ports get rings. */
  budget: { add(port: StreamPort, calledPort?: number): void; spare(): Spare } | undefined;
  private readonly byPartner = new Map<number, Set<StreamPort>>();
  /** Those that have channels, or are kept for the next. */
  private readonly active = new Set<StreamPort>();
  private timer: Timer | undefined;

  constructor(private readonly context: RingContext) {}

  withPartner(partner: number): StreamPort[] {
    return [...(this.byPartner.get(partner) ?? [])];
  }

  spare(): Spare {
    return (this.budget ?? this.context).spare();
  }

  /** @param calledPort - For a client's port: the listener that it is about to call. */
  open(binding: Binding, role: StreamPort['role'], calledPort?: number): StreamPort {
    const port = new StreamPort(this.context, binding, role, this.review);
    if (this.budget && role !== 'trunk') this.budget.add(port, calledPort);
    else port.takeRing();
    return this.add(port);
  }

  openTrunk(binding: Binding, trunk: PortTrunk): StreamPort {
    return Object.assign(this.open(binding, 'trunk'), { trunk });
  }

  /** Resets any streams that it still has. */
  close(port: StreamPort): void {
    const { partner } = port.binding;
    const siblings = this.byPartner.get(partner);
    if (!siblings?.delete(port)) return;
    if (siblings.size === 0) this.byPartner.delete(partner);
    for (const channel of port.channels()) channel.close('reset');
    this.active.delete(port);
    port.close();
  }

  /** Closes a port that nothing needs, unless it is worth keeping for a while. */
  readonly review = (port: StreamPort): void => {
    if (port.channelCount > 0) {
      this.active.add(port);
      this.timer ??= scheduler.onSlowClock(TICK_MS, this.tick);
    } else if (port.role !== 'shared' || port.hasFailed) {
      this.active.delete(port);
      if (!port.acceptor) this.close(port);
    }
  };

  /** Closes the clients' ports that wait to be used again. */
  closeIdle(afterTicks = 0): void {
    for (const port of this.active) {
      if (port.channelCount === 0 && port.idleTicks++ >= afterTicks) this.close(port);
    }
  }

  followRestore(formerId: number): void {
    const own = this.withPartner(formerId);
    for (const port of this.all()) port.forget();
    const open = own.filter((port) => this.byPartner.get(formerId)?.delete(port));
    for (const port of open)
      this.add(Object.assign(port, { binding: { ...port.binding, partner: this.context.id } }));
    this.closeIdle();
  }

  closeAll(): void {
    for (const port of this.all()) this.close(port);
    this.timer?.cancel();
  }

  private all(): StreamPort[] {
    return [...this.byPartner.values()].flatMap((ports) => [...ports]);
  }

  private add(port: StreamPort): StreamPort {
    const { partner } = port.binding;
    this.byPartner.set(partner, (this.byPartner.get(partner) ?? new Set()).add(port));
    return port;
  }

  private readonly tick = (): void => {
    const quiet: Link[] = [];
    for (const port of this.active) {
      port.tick(TICK_MS);
      for (const link of port.links.values()) {
        if (++link.quietTicks % TICKS_PER_PROBE === 0) quiet.push(link);
        if (port.isCaller || link.leadsToTrunk) this.challenge(link);
      }
    }
    if (this.active.size === 0) {
      this.timer?.cancel();
      this.timer = undefined;
    }
    this.closeIdle(IDLE_TICKS_KEPT - 1);
    if (quiet.length > 0) this.probe(quiet);
  };

  /**
   * A new server's ring, or a new daemon's trunk, looks just like its predecessor's, so whoever waits
   * in silence asks. If the peer knows the oldest connection, it knows them all.
   */
  private challenge(link: Link): void {
    const asksAll = link.isSuspect;
    link.isSuspect = false;
    for (const channel of link.channels.values()) {
      const { session } = channel;
      if (!session.awaitsPeer) continue;
      const isDue = !session.pings.hasHeard || asksAll;
      session.pings.hasHeard = false;
      if (isDue && (session.pings.unanswered < MOST_UNANSWERED || this.isEmpty(link))) {
        session.challenge();
        channel.pump();
      }
      if (!asksAll) return;
    }
  }

  private isEmpty({ route, leadsToTrunk }: Link): boolean {
    const ring = leadsToTrunk ? { ...route, port: TRUNK_PORT } : route;
    return (this.context.probe(ring).flags & XEN_ARGO_RING_EMPTY) !== 0;
  }

  private probe(quiet: Link[]): void {
    const reports = this.context.probeAll(quiet.map((link) => link.route));
    for (const [i, link] of quiet.entries()) {
      const { exists, error } = reports[i]!;
      const isDenied = error === -ERRNO.EPERM || error === -ERRNO.EACCES;
      // Any other failure says nothing of the peer, which is asked again in a second.
      if (exists || (error && !isDenied)) continue;
      const trunk = findTrunk(this.context, link.route.domain);
      for (const channel of link.channels.values()) {
        if (isDenied) channel.fail(new ArgoError(error, 'read', channel.remote), true);
        else if (!channel.moveTo(trunk)) channel.lose();
      }
    }
  }
}
