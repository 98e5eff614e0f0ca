import { XEN_ARGO_RING_EMPTY } from '../../../abi/constants';
import { ERRNO } from '../../../abi/errno';
import { TRUNK_PORT } from '../../../abi/limits';
import type { DomainRecord } from '../../../domains/contract';
import { scheduler } from '../../../loop/scheduler';
import { unlessFailing } from '../../../support/failures';
import type { RingContext } from '../context';
import type { Route } from '../hypervisor/contract';
import type { Frame, Signals } from '../protocol/frames';
import { DATA, forTrunk, makeFrame, PORT_SIZE, TRUNK_TYPE } from '../protocol/frames';
import { isFull, type Waiter } from '../waiters';
import type { RingChannel } from './channel';
import type { StreamPort } from './stream-port';

/** How long our last segment may stay in a driver's ring before we wake that driver. */
const QUIET_MS = 1000;

/** What a closed connection has still to send, with the amount of a CREDIT among that. */
export interface LastFrames {
  signals: Signals;
  readonly credit: number;
  readonly peerHasTrunk: boolean;
  viaTrunk: boolean;
}

/**
 * The way from one port of ours to one of a peer's, and the connections that share it. When the peer's
 * ring is full, they wait as one sender, and then take turns.
 */
export class Link {
  readonly channels = new Map<number, RingChannel>();
  /** The last frames of closed connections, by id, while they wait for room. */
  readonly closing = new Map<number, LastFrames>();
  /** What the last connection to open here agreed on. */
  extended: boolean | undefined;
  quietTicks = 0;
  /** The server has forgotten one of its connections, and so has probably been replaced. */
  isSuspect = false;

  private readonly queue = new Set<RingChannel>();
  private blocked = false;
  /** Its route is that of the ring which was full. */
  private readonly waiter: Waiter & { route: Route };
  private trunkRoute: Route | undefined;
  /** The connection that sent a driver the last segment, and how many have gone since the timer began. */
  private lastId = 0;
  private unchecked = 0;

  constructor(
    private readonly context: RingContext,
    readonly route: Route,
    private readonly peer: DomainRecord | undefined,
    private readonly owner: StreamPort,
  ) {
    this.waiter = { route, resume: this.resume.bind(this) };
  }

  /** Whether its oldest connection goes through the peer's trunk. */
  get leadsToTrunk(): boolean {
    const [oldest] = this.channels.values();
    return oldest?.viaTrunk ?? false;
  }

  /** Whether the domain that it was made for has died, even if another has the id by now. */
  get isOutlived(): boolean {
    return !this.context.hypervisor.domains.isLive(this.peer);
  }

  /** Returns the size or -errno. After -EAGAIN, the sender is pumped when its turn comes. */
  send(sender: RingChannel, frame: Frame): number {
    const result = this.blocked ? -ERRNO.EAGAIN : this.transmit(frame, sender.viaTrunk);
    if (result === -ERRNO.EAGAIN) this.queue.add(sender);
    else if (this.queue.size > 0) this.queue.delete(sender);
    if (!sender.extended && frame.flags === DATA && result >= 0) this.sentToDriver(sender.serial);
    return result;
  }

  /** Whether this sender has a frame for which there was no room. */
  isWaiting(sender: RingChannel): boolean {
    return this.queue.has(sender);
  }

  remove(id: number, sender: RingChannel): void {
    this.channels.delete(id);
    // The frame that it waits to send may be gone, and the next may be smaller.
    if (this.queue.delete(sender) && this.blocked) this.context.waitForRoom(this.waiter, 1);
  }

  /** These go ahead of waiting data, since the process may be about to exit. */
  sendLast(id: number, last: LastFrames): void {
    if (last.signals.length === 0 || (this.closing.size === 0 && this.sendSignals(id, last)))
      return;
    this.closing.set(id, last);
    this.owner.countClosing(this, 1);
  }

  /** Sends them if there is room now. */
  tryLast(id: number, last: LastFrames): void {
    if (!this.sendSignals(id, last)) this.context.waiters.delete(this.waiter);
  }

  resume(): void {
    this.blocked = false;
    for (const [id, last] of this.closing) {
      if (!this.sendSignals(id, last)) return;
      this.closing.delete(id);
      this.owner.countClosing(this, -1);
    }
    for (const sender of this.queue) {
      sender.pump();
      if (this.blocked as boolean) return;
      this.queue.delete(sender);
    }
  }

  /** False if there is no room for some, which it leaves in `last`. */
  private sendSignals(id: number, last: LastFrames): boolean {
    try {
      for (const flags of last.signals) {
        let result = this.transmit(makeFrame(flags, id, last.credit), last.viaTrunk);
        if (result === -ERRNO.ECONNREFUSED && last.peerHasTrunk && !last.viaTrunk)
          result = this.transmit(makeFrame(flags, id, last.credit), (last.viaTrunk = true));
        if (result === -ERRNO.EAGAIN) return false;
        if (result < 0) break;
        // Only a driver gets segments among its last frames.
        if (flags === DATA) this.sentToDriver(id);
        last.signals = last.signals.slice(1);
      }
    } catch {
      // Nobody is left to tell. The peer gets its RST when it next sends.
    }
    return true;
  }

  /**
   * When a segment arrives, the driver can stop emptying its ring until its domain's next interrupt.
   * So if our last segment stays in that ring, this sends an empty one, which raises an interrupt. It
   * does so even after the connection has closed, since the peer has yet to see the end.
   */
  private sentToDriver(id: number): void {
    this.lastId = id;
    if (this.unchecked++ > 0) return;
    scheduler.after(QUIET_MS, () => {
      const isQuiet = this.unchecked === 1;
      this.unchecked = 0;
      // A connection that is still open meets any fault again with its next frame, and reports it.
      if (isQuiet) unlessFailing(this.wakeDriver.bind(this));
      else this.sentToDriver(this.lastId);
    });
  }

  private wakeDriver(): void {
    const { context, route } = this;
    if (context.closed || this.isOutlived) return;
    const { exists, flags } = context.probe(route);
    if (exists && !(flags & XEN_ARGO_RING_EMPTY))
      context.hypervisor.sendv(route, makeFrame(DATA, this.lastId).parts, false);
  }

  private transmit(frame: Frame, viaTrunk: boolean): number {
    const { context, waiter } = this;
    if (this.isOutlived) return -ERRNO.ESRCH;
    const maySpin = frame.flags === DATA && !context.sendSlice.exhausted;
    const route = viaTrunk
      ? (this.trunkRoute ??= { ...this.route, port: TRUNK_PORT, type: TRUNK_TYPE })
      : this.route;
    const parts = viaTrunk ? forTrunk(frame, this.route.port) : frame.parts;
    const result = context.hypervisor.sendv(route, parts, maySpin);
    if (!isFull(result)) return result;
    this.blocked = true;
    waiter.route = route;
    context.waitForRoom(waiter, frame.length + (viaTrunk ? PORT_SIZE : 0));
    return -ERRNO.EAGAIN;
  }
}
