import { type Address, addressKey } from '../../../abi/address';
import { XEN_ARGO_DOMID_ANY, XEN_ARGO_MAXIOV } from '../../../abi/constants';
import { ERRNO } from '../../../abi/errno';
import { ArgoError, hasCode } from '../../../abi/errors';
import { maxPayload } from '../../../abi/ring-math';
import type { DomainRecord } from '../../../domains/contract';
import { scheduler } from '../../../loop/scheduler';
import type { Acceptor, Binding } from '../../contract';
import type { RingContext } from '../context';
import { message } from '../protocol/control';
import {
  ABORT,
  HAS_TRUNK,
  needsAnswer,
  RST,
  STREAM_TYPE,
  SYN,
  USES_TRUNKS,
} from '../protocol/frames';
import type { Limits } from '../protocol/session';
import { RingChannel } from './channel';
import { type LastFrames, Link } from './link';
import { findPeerRing, type PeerRing } from './peer-ring';
import { type Stray, StrayQueue } from './strays';
import { RINGS_BEYOND_STALL, StreamRing } from './stream-ring';

/** Beyond so many unsent resets, a domain is not reading anyway, and hears when it next sends. */
const MAX_CLOSING = 16_384;
/** Clients did not ask to share, so they hold much for a reader, and keep a neighbour only briefly. */
const [SHARED_STALL_LIMIT, SHARED_STALL_MS] = [4 << 20, 250];

const SHORTAGES: number[] = [ERRNO.ENOMEM, ERRNO.EMFILE, ERRNO.ENFILE, ERRNO.ENOSPC];

/** How much a peer may send ahead of our reader: two rings' worth, from 512 KiB to 16 MiB. */
function windowFor(ringSize: number): number {
  return 2 ** Math.min(Math.max(Math.ceil(Math.log2(ringSize)) + 1, 19), 24);
}

/** What a port needs of its partner's trunk, where trunk/trunk.ts says what each means. */
export interface PortTrunk {
  readonly port: StreamPort | undefined;
  readonly streamPorts: ReadonlyMap<number, StreamPort>;
  readonly knownPorts: ReadonlySet<number>;
  isInUse: boolean;
  learn(usesTrunks: boolean, calledPort?: number): void;
  needRing(port: StreamPort): boolean;
  onRefused(domain: number, port: number): void;
  remove(port: StreamPort): void;
}

/**
 * One port's streams with one partner, for a listener or for clients. Their frames come through its
 * ring. In the daemon they can also come through the partner's trunk, and it may have no ring.
 */
export class StreamPort {
  readonly links = new Map<number, Link>();
  channelCount = 0;
  /** For how many ticks it has had no channel. */
  idleTicks = 0;
  hasFailed = false;
  acceptor: Acceptor | undefined;
  ring: StreamRing | undefined;
  trunk: PortTrunk | undefined;

  /** One that has been taken back, until it has been read. */
  private oldRing: StreamRing | undefined;
  private readonly window: number;
  private readonly strays: StrayQueue;
  private readonly ticking = new Set<RingChannel>();
  private readonly closingByDomain = new Map<number, number>();

  /** @param onUse - Called when it gets its first channel, and when it has lost its last. */
  constructor(
    private readonly context: RingContext,
    public binding: Binding,
    readonly role: 'listener' | 'shared' | 'single' | 'trunk',
    private readonly onUse: (port: StreamPort) => void,
  ) {
    this.window = windowFor(binding.size);
    this.strays = new StrayQueue(this.answer);
  }

  get isStalled(): boolean {
    return this.ring?.stalls.any ?? false;
  }

  get isCaller(): boolean {
    return this.role === 'shared' || this.role === 'single';
  }

  get takesControlMessages(): boolean {
    return maxPayload(this.binding.size) >= message.size;
  }

  get hasRing(): boolean {
    return this.ring !== undefined;
  }

  get canGiveUpRing(): boolean {
    const isSettled = this.hasRing && !this.oldRing && !this.hasFailed && this.strays.isEmpty;
    return isSettled && this.channels().every((channel) => channel.canMoveToTrunk);
  }

  takeRing(): void {
    this.ring = new StreamRing(this.context, this);
    this.ring.stalls.timeoutMs =
      this.role === 'shared' ? SHARED_STALL_MS : (this.acceptor?.stallTimeout ?? Infinity);
  }

  giveUpRing(): void {
    const { inbox } = this.ring!;
    inbox.unregister();
    [this.oldRing, this.ring] = [this.ring, undefined];
    if (inbox.reader.used === 0) this.emptyOldRing();
    else scheduler.soon(this.emptyOldRing);
  }

  readonly emptyOldRing = (): void => {
    const inbox = this.oldRing?.inbox;
    while (inbox?.isListening && inbox.reader.peekQuietly()) inbox.drain();
    this.oldRing = undefined;
    inbox?.close();
  };

  /** Asks afresh, since its partner's id may belong to another domain by now. */
  isSound(): boolean {
    const { partner } = this.binding;
    this.rings[0]?.inbox.lookForFault();
    if (this.hasFailed || partner === XEN_ARGO_DOMID_ANY) return !this.hasFailed;
    return this.context.hypervisor.domains.isLive(this.senderOf(partner));
  }

  serve(acceptor: Acceptor): void {
    this.acceptor = acceptor;
    if (this.ring) this.ring.stalls.timeoutMs = acceptor.stallTimeout;
  }

  connect(channel: RingChannel, peerRing: PeerRing, peer: DomainRecord | undefined): void {
    const { remote } = channel;
    if (this.trunk?.knownPorts.has(remote.port) === false) this.trunk.needRing(this);
    this.add(channel, this.linkTo(remote, peer), peerRing);
    channel.session.connect(this.limitsFor(peerRing));
    channel.pump();
  }

  channels(): RingChannel[] {
    return [...this.links.values()].flatMap((link) => [...link.channels.values()]);
  }

  channelOf(domain: number, port: number, id: number): RingChannel | undefined {
    const link = this.links.get(addressKey(domain, port));
    if (link) link.quietTicks = 0;
    return link?.channels.get(id);
  }

  /** For after a restore: the rings are empty, and no peer knows this domain. */
  forget(): void {
    this.ring?.forget();
    this.strays.clear();
    const detail = 'this domain was restored or migrated';
    for (const channel of this.channels()) {
      channel.fail(new ArgoError('ECONNRESET', 'read', channel.remote, detail), true);
    }
  }

  close(): void {
    this.strays.clear();
    try {
      this.oldRing?.inbox.close();
      this.ring?.inbox.close();
    } finally {
      if (this.role !== 'trunk') this.trunk?.remove(this);
    }
  }

  tick(elapsedMs: number): void {
    const tickAll = (): void => {
      for (const channel of this.ticking)
        if (!channel.tick(elapsedMs)) this.ticking.delete(channel);
    };
    // An answer may be lying in the ring, and while that is stalled, a ping may be too.
    if (!this.isStalled) {
      if (this.ticking.size > 0) this.afterDrain(tickAll);
      return;
    }
    for (const channel of this.channels()) {
      channel.session.reassure();
      channel.pump();
    }
  }

  /** Calls back once every frame that has reached this domain for it has been handled. */
  afterDrain(then: () => void, [first, ...others] = this.rings): void {
    if (!first) then();
    else if (first.inbox.closed) this.afterDrain(then, others);
    else first.afterDrain(this.afterDrain.bind(this, then, others));
  }

  hasDataFor(channel: RingChannel): boolean {
    return this.rings.some((ring) => ring.hasDataFor(channel));
  }

  startTicks(channel: RingChannel): void {
    this.ticking.add(channel);
  }

  reviewUnread(channel: RingChannel): void {
    this.ring?.setStalled(channel, channel.session.unread > this.stallLimit(this.channelCount > 1));
  }

  remove(channel: RingChannel, link: Link): void {
    const { id, lastSignals: signals, lastCredit: credit, peerHasTrunk } = channel.session;
    link.remove(id, channel);
    link.isSuspect ||= channel.session.wasForgotten;
    this.sendLast(link, id, { signals, credit, peerHasTrunk, viaTrunk: channel.viaTrunk });
    this.ticking.delete(channel);
    this.ring?.setStalled(channel, false);
    if (--this.channelCount === 0) this.onUse(this);
  }

  /** The number of a link's closed connections that have frames to send has changed. */
  countClosing(link: Link, change: number): void {
    const { domain, port } = link.route;
    const count = (this.closingByDomain.get(domain) ?? 0) + change;
    if (count > 0) this.closingByDomain.set(domain, count);
    else this.closingByDomain.delete(domain);
    const key = addressKey(domain, port);
    const isUnused = link.channels.size + link.closing.size === 0;
    if (isUnused && this.links.get(key) === link) this.links.delete(key);
  }

  /** A frame with so much data that belongs to no connection. */
  onStray(stray: Stray, dataSize: number): void {
    if (this.role === 'trunk') this.trunk!.isInUse = true;
    if (stray.flags & RST) this.strays.withdraw(stray);
    else if (needsAnswer(stray.flags, dataSize)) this.strays.add(stray);
  }

  stallLimit(hasNeighbours: boolean): number {
    const holdsMore = this.role === 'shared' && hasNeighbours;
    return Math.max(this.window, holdsMore ? SHARED_STALL_LIMIT : 0);
  }

  onFailure(error: Error): void {
    this.hasFailed = true;
    this.strays.clear();
    for (const channel of this.channels()) {
      if (hasCode(error, 'ESRCH')) channel.lose(false);
      else channel.fail(error);
    }
    this.acceptor?.onFailure(error);
  }

  /** Where its frames can lie, oldest first. */
  private get rings(): StreamRing[] {
    const trunk = this.role === 'trunk' ? undefined : this.trunk?.port?.ring;
    return [this.oldRing, this.ring, trunk].filter((ring) => ring !== undefined);
  }

  private senderOf(domain: number): DomainRecord | undefined {
    return this.rings[0]?.inbox.senderOf(domain);
  }

  private readonly answer = ({ domain, port, localPort, id, flags }: Stray): boolean => {
    const remote = { domain, port };
    const isOurs = localPort === this.binding.port;
    const known = isOurs ? this.links.get(addressKey(domain, port)) : undefined;
    // A second RST could overtake the frames that protect a driver's unread data.
    if (known?.closing.has(id) && !known.isOutlived) return true;
    // Sending to a ring that is not there would be logged by Xen.
    const peerRing = findPeerRing(this.context, remote, !(flags & SYN) || !!(flags & HAS_TRUNK));
    if (!peerRing.exists) return !SHORTAGES.includes(-peerRing.error);

    const { viaTrunk } = peerRing;
    const refusal = { signals: ABORT, credit: 0, viaTrunk, peerHasTrunk: false };
    if (!isOurs) {
      // The port is closed, and gets no link of its own: a reset that finds no room is not sent again.
      const route = { ...remote, fromPort: localPort, type: STREAM_TYPE };
      new Link(this.context, route, this.senderOf(domain), this).tryLast(id, refusal);
      if (flags & SYN) this.trunk!.onRefused(domain, localPort);
      return true;
    }
    // A caller that knows no trunk can have come just as the ring was taken back.
    const canServe = (): boolean =>
      !!(flags & USES_TRUNKS) || this.hasRing || !!this.trunk?.needRing(this);
    const link = this.linkTo(remote);
    if (!(flags & SYN) || !this.acceptor || !canServe()) {
      this.sendLast(link, id, refusal);
      return true;
    }
    // A client that binds its old port again has a ring there, so nothing else would show that its
    // earlier connection is dead. Many connections from a port mean a shared ring, on a random one.
    const earlier = link.channels.size <= 2 ? [...link.channels.values()] : [];
    const channel = new RingChannel(this.context, remote, id);
    this.add(channel, link, peerRing);
    for (const other of earlier) {
      other.session.challenge();
      other.pump();
    }
    channel.accept(flags, this.limitsFor(peerRing), this.acceptor);
    return true;
  };

  private add(channel: RingChannel, link: Link, { viaTrunk }: PeerRing): void {
    channel.attach(this, link, viaTrunk);
    this.idleTicks = 0;
    if (this.channelCount++ === 0) this.onUse(this);
  }

  private linkTo({ domain, port }: Address, peer = this.senderOf(domain)): Link {
    const key = addressKey(domain, port);
    const known = this.links.get(key);
    if (known && !known.isOutlived) return known;
    for (const channel of known?.channels.values() ?? []) channel.cutOff();
    known?.resume();
    const route = { domain, port, fromPort: this.binding.port, type: STREAM_TYPE };
    const link = new Link(this.context, route, peer, this);
    this.links.set(key, link);
    return link;
  }

  private sendLast(link: Link, id: number, last: LastFrames): void {
    const waiting = this.closingByDomain.get(link.route.domain) ?? 0;
    if (waiting < MAX_CLOSING) link.sendLast(id, last);
    this.countClosing(link, 0);
  }

  private limitsFor({ maxSegment }: PeerRing): Limits {
    return {
      window: this.window,
      maxUnread: this.stallLimit(true) + RINGS_BEYOND_STALL * this.binding.size,
      maxSegment,
      maxParts: XEN_ARGO_MAXIOV,
      hasTrunk: this.trunk !== undefined && this.role !== 'trunk',
    };
  }
}
