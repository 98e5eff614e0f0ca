import { type Address, addressKey } from '../../../abi/address';
import { XEN_ARGO_DOMID_ANY, XEN_ARGO_MAXIOV } from '../../../abi/constants';
import { ERRNO } from '../../../abi/errno';
import { ArgoError } from '../../../abi/errors';
import { footprint, MESSAGE_HEADER_SIZE } from '../../../abi/ring-math';
import type { DomainRecord } from '../../../domains/contract';
import { MAX_SEGMENT } from '../../../support/tuning';
import type { Acceptor, Binding } from '../../contract';
import type { RingContext } from '../context';
import type { Consumer, Inbox } from '../inbox';
import { ABORT } from '../protocol/dialects';
import {
  CREDIT,
  DATA,
  DRIVER_SEGMENT,
  HEADER_SIZE,
  isHeartbeat,
  needsAnswer,
  RST,
  STREAM_TYPE,
  SYN,
} from '../protocol/frames';
import type { Limits } from '../protocol/session';
import type { RingReader } from '../ring-reader';
import { RingChannel } from './channel';
import { Link, type LastFrames } from './link';
import { StallGuard } from './stall-guard';
import { StrayQueue, type Stray } from './strays';

/** A stall is overridden to see a close or a neighbour, so this many rings may come beyond it. */
const RINGS_BEYOND_STALL = 8;
/** Beyond so many unsent resets, a domain is not reading anyway, and hears when it next sends. */
const MAX_CLOSING = 16_384;
/** Clients did not ask to share, so they hold much for a reader, and keep a neighbour only briefly. */
const [SHARED_STALL_LIMIT, SHARED_STALL_MS] = [4 << 20, 250];

const SHORTAGES: number[] = [ERRNO.ENOMEM, ERRNO.EMFILE, ERRNO.ENFILE, ERRNO.ENOSPC];

/** How much a peer may send ahead of our reader: two rings' worth, from 512 KiB to 16 MiB. */
function windowFor(ringSize: number): number {
  return 2 ** Math.min(Math.max(Math.ceil(Math.log2(ringSize)) + 1, 19), 24);
}

function isFrame({ type, length }: RingReader): boolean {
  return type === STREAM_TYPE && length >= HEADER_SIZE;
}

/** A ring that carries streams, for a listener or for clients. It hands each frame to its channel. */
export class StreamRing implements Consumer {
  readonly links = new Map<number, Link>();
  channelCount = 0;
  /** For how many ticks it has had no channel. */
  idleTicks = 0;
  hasFailed = false;
  acceptor: Acceptor | undefined;

  private readonly inbox: Inbox;
  private readonly window: number;
  private readonly strays: StrayQueue;
  private readonly stalls = new StallGuard(this);
  private readonly ticking = new Set<RingChannel>();
  private readonly closingByDomain = new Map<number, number>();
  private marks: { consumed: number; then: () => void }[] = [];
  /** Up to here the ring is read despite a stall. */
  private readUntil = 0;

  /** @param onUse - Called when it gets its first channel, and when it has lost its last. */
  constructor(
    private readonly context: RingContext,
    binding: Binding,
    readonly role: 'listener' | 'shared' | 'single',
    private readonly onUse: (ring: StreamRing) => void,
  ) {
    this.window = windowFor(binding.size);
    this.strays = new StrayQueue(this.answer);
    if (role === 'shared') this.stalls.timeoutMs = SHARED_STALL_MS;
    this.inbox = context.openInbox(binding, false, this);
    // No peer sends more than half the ring at once, or else one of the driver's segments.
    const largest = Math.max(binding.size / 2, footprint(HEADER_SIZE + DRIVER_SEGMENT));
    this.inbox.notifyThreshold = binding.size - largest - MESSAGE_HEADER_SIZE;
    this.inbox.listen(true);
  }

  get binding(): Binding {
    return this.inbox.spec;
  }

  get isStalled(): boolean {
    return this.stalls.any;
  }

  /** Asks afresh, since its partner's id may belong to another domain by now. */
  isSound(): boolean {
    const { partner } = this.binding;
    this.inbox.lookForFault();
    if (this.hasFailed || partner === XEN_ARGO_DOMID_ANY) return !this.hasFailed;
    return this.context.hypervisor.domains.isLive(this.inbox.senderOf(partner));
  }

  serve(acceptor: Acceptor): void {
    this.acceptor = acceptor;
    this.stalls.timeoutMs = acceptor.stallTimeout;
  }

  connect(channel: RingChannel, peerMaxMessage: number, peer: DomainRecord | undefined): void {
    this.add(channel, this.linkTo(channel.remote, peer));
    channel.session.connect(this.limitsFor(peerMaxMessage));
    channel.pump();
  }

  channels(): RingChannel[] {
    return [...this.links.values()].flatMap((link) => [...link.channels.values()]);
  }

  /** For after a restore: the ring is empty, and no peer knows this domain. */
  forget(): void {
    this.marks = [];
    this.readUntil = 0;
    this.strays.clear();
    const detail = 'this domain was restored or migrated';
    for (const channel of this.channels()) {
      channel.fail(new ArgoError('ECONNRESET', 'read', channel.remote, detail), true);
    }
  }

  close(): void {
    this.strays.clear();
    this.inbox.close();
  }

  tick(elapsedMs: number): void {
    const tickAll = (): void => {
      for (const channel of this.ticking)
        if (!channel.tick(elapsedMs)) this.ticking.delete(channel);
    };
    // An answer may be lying in the ring, and while that is stalled, a ping may be too.
    if (!this.isStalled) this.afterDrain(tickAll);
    else {
      for (const channel of this.channels()) {
        channel.session.reassure();
        channel.pump();
      }
    }
  }

  /** Calls back once every message that is in the ring now has been handled. */
  afterDrain(then: () => void): void {
    if (this.inbox.closed) return;
    const { consumed, used } = this.inbox.reader;
    if (used === 0) {
      then();
      return;
    }
    this.marks.push({ consumed: (this.readUntil = consumed + used), then });
    this.updateListening();
  }

  /** Whether the next message is such a frame for this channel, and may be read out of turn. */
  isNextFor(channel: RingChannel, flags: number): boolean {
    const { reader, isListening } = this.inbox;
    if (this.marks.length > 0 || !isListening || !reader.peekQuietly()) return false;
    return this.addressee(reader) === channel && reader.word(0) === flags;
  }

  hasDataFor(channel: RingChannel): boolean {
    const { reader, closed } = this.inbox;
    const isItsData = (): boolean =>
      this.addressee(reader) === channel && reader.word(0) === DATA && reader.length > HEADER_SIZE;
    return !closed && reader.some(isItsData);
  }

  takeCredit(channel: RingChannel): void {
    while (this.isNextFor(channel, CREDIT)) channel.take(this.inbox.reader);
    this.inbox.passed();
  }

  startTicks(channel: RingChannel): void {
    this.ticking.add(channel);
  }

  reviewUnread(channel: RingChannel): void {
    const isStalled = channel.session.unread > this.stallLimit(this.channelCount > 1);
    if (this.stalls.set(channel, isStalled)) this.updateListening();
  }

  remove(channel: RingChannel, link: Link): void {
    const { id, lastSignals: signals, lastCredit: credit } = channel.session;
    link.remove(id, channel);
    link.isSuspect ||= channel.session.wasForgotten;
    this.sendLast(link, id, { signals, credit });
    this.ticking.delete(channel);
    if (this.stalls.set(channel, false)) this.updateListening();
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

  /** Whether anything waits behind the channel's data, from another stream or another domain. */
  holdsUp({ remote, session }: RingChannel, whom: 'stream' | 'domain'): boolean {
    const { reader } = this.inbox;
    // Where there is no room even for a SYN, nobody can show that he is waiting.
    const isJammed = reader.size - reader.used <= footprint(HEADER_SIZE);
    if (isJammed && this.binding.partner === XEN_ARGO_DOMID_ANY) return true;
    return reader.some(
      () =>
        reader.fromDomain !== remote.domain ||
        (whom === 'stream' && (reader.fromPort !== remote.port || reader.word(1) !== session.id)),
    );
  }

  /** Makes some room, so that a sender who finds none can show itself. */
  readAhead({ session }: RingChannel): void {
    const { consumed, used, size } = this.inbox.reader;
    const allowed = this.stallLimit(true) + (size * RINGS_BEYOND_STALL) / 2;
    if (this.channelCount < 2 || session.unread > allowed) return;
    this.readUntil = Math.max(this.readUntil, consumed + Math.min(used, 2 * DRIVER_SEGMENT));
    this.updateListening();
  }

  onMessage(reader: RingReader): void {
    const channel = this.addressee(reader);
    this.inbox.expectsMore = !isHeartbeat(reader.word(0));
    if (channel) channel.receive(reader);
    else this.passStray(reader);
    const { marks } = this;
    while (marks.length > 0 && marks[0]!.consumed <= reader.consumed) marks.shift()!.then();
    if (this.stalls.any) this.updateListening();
  }

  onFailure(error: ArgoError): void {
    this.hasFailed = true;
    this.strays.clear();
    for (const channel of this.channels()) {
      if (error.code === 'ESRCH') channel.lose(false);
      else channel.fail(error);
    }
    this.acceptor?.onFailure(error);
  }

  private addressee(reader: RingReader): RingChannel | undefined {
    const link = isFrame(reader) && this.links.get(addressKey(reader.fromDomain, reader.fromPort));
    if (!link) return undefined;
    link.quietTicks = 0;
    return link.channels.get(reader.word(1));
  }

  private passStray(reader: RingReader): void {
    const { fromDomain: domain, fromPort: port, length } = reader;
    const flags = reader.word(0);
    const id = reader.word(1);
    reader.advance();
    if (!isFrame(reader)) return;
    if (flags & RST) this.strays.withdraw(domain, port, id);
    else if (needsAnswer(flags, length)) this.strays.add({ domain, port, id, flags });
  }

  private readonly answer = ({ domain, port, id, flags }: Stray): boolean => {
    const remote = { domain, port };
    const known = this.links.get(addressKey(domain, port));
    // A second RST could overtake the frames that protect a driver's unread data.
    if (known?.closing.has(id) && !known.isOutlived) return true;
    // Sending to a ring that is not there would be logged by Xen.
    const report = this.context.probe(remote);
    if (!report.exists) return !SHORTAGES.includes(-report.error);

    const link = this.linkTo(remote);
    if (!(flags & SYN) || !this.acceptor) {
      this.sendLast(link, id, { signals: ABORT, credit: 0 });
      return true;
    }
    // A client that binds its old port again has a ring there, so nothing else would show that its
    // earlier connection is dead. Many connections from a port mean a shared ring, on a random one.
    const earlier = link.channels.size <= 2 ? [...link.channels.values()] : [];
    const channel = new RingChannel(this.context, remote, id);
    this.add(channel, link);
    for (const other of earlier) {
      other.session.challenge();
      other.pump();
    }
    channel.accept(flags, this.limitsFor(report.maxMessageSize), this.acceptor);
    return true;
  };

  private add(channel: RingChannel, link: Link): void {
    channel.attach(this, link);
    this.idleTicks = 0;
    if (this.channelCount++ === 0) this.onUse(this);
  }

  private linkTo({ domain, port }: Address, peer = this.inbox.senderOf(domain)): Link {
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

  private stallLimit(hasNeighbours: boolean): number {
    const holdsMore = this.role === 'shared' && hasNeighbours;
    return Math.max(this.window, holdsMore ? SHARED_STALL_LIMIT : 0);
  }

  private limitsFor(peerMaxMessage: number): Limits {
    // Two segments fit in the ring, so that one can be copied in while the other is copied out.
    const half = ((peerMaxMessage - MESSAGE_HEADER_SIZE) >> 5) << 4;
    return {
      window: this.window,
      maxUnread: this.stallLimit(true) + RINGS_BEYOND_STALL * this.binding.size,
      maxSegment: Math.min(Math.max(half - HEADER_SIZE, 8), MAX_SEGMENT),
      maxParts: XEN_ARGO_MAXIOV,
    };
  }

  private updateListening(): void {
    this.inbox.listen(!this.stalls.any || this.inbox.reader.consumed < this.readUntil);
  }
}
