import { XEN_ARGO_DOMID_ANY } from '../../../abi/constants';
import type { ArgoError } from '../../../abi/errors';
import { footprint, MESSAGE_HEADER_SIZE } from '../../../abi/ring-math';
import type { RingContext } from '../context';
import type { Consumer, Inbox } from '../inbox';
import { controlPortOf, message, TAKEN } from '../protocol/control';
import {
  CREDIT,
  DATA,
  DATAGRAM_TYPE,
  DRIVER_SEGMENT,
  HEADER_SIZE,
  isHeartbeat,
  PING,
  PORT_SIZE,
  STREAM_TYPE,
  TRUNK_TYPE,
} from '../protocol/frames';
import type { RingReader } from '../ring-reader';
import type { RingChannel } from './channel';
import { StallGuard } from './stall-guard';
import type { StreamPort } from './stream-port';

/** A stall is overridden to see a close or a neighbour, so this many rings may come beyond it. */
export const RINGS_BEYOND_STALL = 8;

/** A ring that carries streams: one port's, or on a trunk any port's. It hands each frame to its channel. */
export class StreamRing implements Consumer {
  readonly inbox: Inbox;
  readonly stalls = new StallGuard(this);
  /** Of the frame that was looked at last: its flags, and how many bytes follow its header. */
  flags = 0;
  dataSize = 0;

  /** How many bytes of its message come before that frame. */
  private offset = 0;
  private marks: { consumed: number; then: () => void }[] = [];
  /** Up to here the ring is read despite a stall. */
  private readUntil = 0;

  constructor(
    context: RingContext,
    private readonly port: StreamPort,
  ) {
    const { size } = port.binding;
    this.inbox = context.openInbox(port.binding, false, this);
    // No peer sends more than half the ring at once, or else one of the driver's segments.
    const mostFromDriver = port.role === 'trunk' ? 0 : footprint(HEADER_SIZE + DRIVER_SEGMENT);
    this.inbox.notifyThreshold = size - Math.max(size / 2, mostFromDriver) - MESSAGE_HEADER_SIZE;
    this.inbox.listen(true);
  }

  /** For after a restore, which has emptied it. */
  forget(): void {
    this.marks = [];
    this.readUntil = 0;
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
    return this.addressee(reader) === channel && this.flags === flags;
  }

  hasDataFor(channel: RingChannel): boolean {
    const { reader, closed } = this.inbox;
    const isItsData = (): boolean =>
      this.addressee(reader) === channel && this.flags === DATA && this.dataSize > 0;
    return !closed && reader.some(isItsData);
  }

  /** Copies out the data of the frame that was looked at last, and passes it. */
  takeData(into: Buffer): void {
    const { reader } = this.inbox;
    if (into.length > 0) reader.copyTo(into, this.offset + HEADER_SIZE);
    reader.advance();
  }

  takeCredit(channel: RingChannel): void {
    while (this.isNextFor(channel, CREDIT)) channel.take(this);
    this.inbox.passed();
  }

  setStalled(channel: RingChannel, isStalled: boolean): void {
    if (this.stalls.set(channel, isStalled)) this.updateListening();
  }

  /** Whether anything waits behind the channel's data, from another stream or another domain. */
  holdsUp({ remote, session }: RingChannel, whom: 'stream' | 'domain'): boolean {
    const { reader, spec } = this.inbox;
    // The ring is too full for a SYN, so assume that another domain is blocked.
    const isJammed = reader.size - reader.used <= footprint(HEADER_SIZE);
    if (isJammed && spec.partner === XEN_ARGO_DOMID_ANY) return true;
    return reader.some(() => {
      const isControl = reader.type === DATAGRAM_TYPE;
      if (isControl && reader.word(0) === PING) return false;
      const isOwn = reader.word(1) === session.id && (isControl || reader.fromPort === remote.port);
      return reader.fromDomain !== remote.domain || (whom === 'stream' && !isOwn);
    });
  }

  /** Makes some room, so that a sender who finds none can show itself. */
  readAhead({ session }: RingChannel): void {
    const { consumed, used, size } = this.inbox.reader;
    const allowed = this.port.stallLimit(true) + (size * RINGS_BEYOND_STALL) / 2;
    if (this.port.channelCount < 2 || session.unread > allowed) return;
    this.readUntil = Math.max(this.readUntil, consumed + Math.min(used, 2 * DRIVER_SEGMENT));
    this.updateListening();
  }

  onMessage(reader: RingReader): void {
    // What was sent to a port's own ring, before that was taken back, comes first.
    if (reader.type === TRUNK_TYPE) this.portOf(reader)?.emptyOldRing();
    if (this.inbox.closed) return;
    const channel = this.addressee(reader);
    this.inbox.expectsMore = !isHeartbeat(this.flags);
    if (channel) channel.receive(this);
    else if (reader.type === DATAGRAM_TYPE && reader.length === message.size)
      this.passControl(reader);
    else this.passStray(reader);
    const { marks } = this;
    while (marks.length > 0 && marks[0]!.consumed <= reader.consumed) marks.shift()!.then();
    if (this.stalls.any) this.updateListening();
  }

  onFailure(error: ArgoError): void {
    this.port.onFailure(error);
  }

  /** Undefined for a message that is no frame. A trunk answers for the ports that are not open. */
  private portOf(reader: RingReader): StreamPort | undefined {
    const { port } = this;
    const hasPort = reader.type === TRUNK_TYPE && port.role === 'trunk';
    const offset = (this.offset = hasPort ? PORT_SIZE : 0);
    this.flags = reader.word(offset >> 2);
    this.dataSize = reader.length - offset - HEADER_SIZE;
    if (this.dataSize < 0) return undefined;
    if (hasPort) return port.trunk!.streamPorts.get(reader.word(0) >>> 0) ?? port;
    return reader.type === STREAM_TYPE ? port : undefined;
  }

  private addressee(reader: RingReader): RingChannel | undefined {
    const port = this.portOf(reader);
    const isForClosedPort = this.offset > 0 && port === this.port;
    if (!port || isForClosedPort) return undefined;
    return port.channelOf(reader.fromDomain, reader.fromPort, reader.word(1 + (this.offset >> 2)));
  }

  private passStray(reader: RingReader): void {
    const owner = this.portOf(reader);
    const { offset, flags } = this;
    const { fromDomain: domain, fromPort: port } = reader;
    const localPort = offset > 0 ? reader.word(0) >>> 0 : this.port.binding.port;
    const id = reader.word(1 + (offset >> 2));
    reader.advance();
    owner?.onStray({ domain, port, localPort, id, flags }, this.dataSize);
  }

  private passControl(reader: RingReader): void {
    const news = message.decode(reader.copyPooled());
    const { fromDomain: domain, fromPort } = reader;
    const [port, id] = [news.fromPort, news.id | 0];
    reader.advance();
    if (controlPortOf(port) !== fromPort) return;
    const channel = this.port.channelOf(domain, port, id);
    if (channel) channel.hear(news);
    else if (news.kind !== TAKEN)
      this.port.onStray({ domain, port, localPort: this.port.binding.port, id, flags: DATA }, 0);
  }

  private updateListening(): void {
    this.inbox.listen(!this.stalls.any || this.inbox.reader.consumed < this.readUntil);
  }
}
