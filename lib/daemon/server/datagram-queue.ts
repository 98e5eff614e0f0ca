import { XEN_ARGO_DOMID_ANY as ANY } from '../../abi/constants';
import { ArgoError } from '../../abi/errors';
import type { Backend, Datagram, DatagramPort } from '../../backends/contract';
import type { DomainRecord } from '../../domains/contract';
import { onceATurn } from '../../loop/once-a-turn';
import { BATCH_SIZE } from '../../support/batch';
import * as frames from '../wire/frames';
import type { Supplier } from '../wire/wire';
import type { Bound, Port } from './ports';

/** How many messages one batch looks at, or a flood from a denied domain would never let go. */
const MOST_IN_BATCH = 1024;
/** Deciding on a denial, and recording it, counts as so many more. */
const COST_OF_DENIAL = 16;

export interface Arrival extends Datagram {
  /** In a ring for `'any'`: each domain that has had the sender's id while this may have lain there. */
  senders?: DomainRecord[];
  /** The first of those has been waited for, and is judged with or without its name. */
  isDecidable?: boolean;
}

/** The payload of MESSAGES. */
function pack(messages: Arrival[], size: number): Buffer {
  const batch = Buffer.allocUnsafe(size);
  const words = new DataView(batch.buffer, batch.byteOffset, size);
  let at = 0;
  for (const { data, from, isUncertain } of messages) {
    words.setUint32(at, from.domain + (isUncertain ? frames.UNCERTAIN : 0), true);
    words.setUint32(at + 4, from.port, true);
    words.setUint32(at + 8, data.length, true);
    batch.set(data, at + frames.ENVELOPE_SIZE);
    at += frames.ENVELOPE_SIZE + data.length;
  }
  return batch;
}

/** The datagrams of one port. They stay in its ring until a socket asks for them. */
export class DatagramQueue implements Supplier {
  /** The ring is unregistered, and what is left in it is sent unasked. Then the port closes. */
  isEnding = false;
  private failure: Error | undefined;
  private readonly ring: DatagramPort;
  /** What has left the ring, and comes before all that is in it. */
  private waiting: Arrival[] = [];
  private isAwaitingName = false;
  /** For `'any'`: the domains that have lived since the ring was last empty, and the table's version then. */
  private readonly lived = new Map<number, DomainRecord[]>();
  private livedVersion = -1;
  private newestIncarnation = 0;
  /** Whether the clients have been told of a change since then. */
  private hasChanged = false;
  private readonly stopFollowing: (() => void) | undefined;
  private readonly supplySoon = onceATurn(this.supply.bind(this));

  constructor(
    private readonly backend: Backend,
    private readonly port: Port,
    type: number,
  ) {
    // What a partner that has died left in the ring can still be read.
    const sink = { onReadable: this.supply.bind(this), onFailure: this.end.bind(this) };
    this.ring = backend.bind(port.request, type, sink);
    if (port.request.partner !== ANY) return;
    this.noteEmpty();
    this.stopFollowing = backend.domains.onChange((former) => {
      // The news is late, and the ring may have been empty since a death.
      for (const record of former.filter(this.hasLived))
        this.lived.set(record.domain, this.sendersLike(backend.domains.latest(record)));
      this.hasChanged = true;
      // If the ring is empty, the next domain with such an id is in no doubt.
      this.holdsAny();
      this.supplySoon();
    });
  }

  end(error?: Error): void {
    this.failure ??= error;
    if (this.isEnding) return;
    this.isEnding = true;
    this.port.unlist();
    try {
      this.ring.end();
    } catch (cause) {
      this.port.close(cause as Error);
    }
    this.supply();
  }

  /** Call it when this socket has come or gone. */
  review({ unconfirmed }: Bound): void {
    this.waiting = unconfirmed.splice(0).concat(this.waiting);
    if (this.port.bounds.length > 0) this.supplySoon();
    else {
      this.stopFollowing?.();
      this.ring.close();
    }
  }

  holdsAny(): boolean {
    const next = this.waiting.length === 0 && this.read();
    if (next) this.waiting.push(next);
    return this.waiting.length > 0;
  }

  supply(): void {
    const [bound] = this.port.bounds;
    if (!bound || this.isAwaitingName) return;
    const wire = bound.owner?.output?.writer.wire;
    const isDue = (): boolean =>
      !!wire && (bound.isWanted || this.isEnding) && !this.isAwaitingName;
    const isEmpty = !wire || (isDue() && !wire.isBlocked && this.sendBatch(bound));
    this.ring.setReading(isDue() && !wire!.isBlocked && !this.isEnding);
    if (this.failure && !this.isEnding) this.end();
    else if (this.isEnding && isEmpty) this.port.close(this.failure);
    else if (isDue() && wire!.isBlocked) wire!.waiting.add(this);
    else if (isDue() && !isEmpty) this.supplySoon();
  }

  /** True if nothing is left. */
  private sendBatch(bound: Bound): boolean {
    const { writer, id } = bound.owner!.output!;
    const messages: Arrival[] = [];
    let [size, isEmpty, isDenied] = [0, false, false];
    let last: Arrival | undefined;
    for (let left = MOST_IN_BATCH; left > 0 && size < BATCH_SIZE; left--) {
      const message = this.waiting.shift() ?? this.read();
      isEmpty = !message;
      if (!message || this.awaitsName(bound, message)) break;
      if (!isLike(message, last)) {
        isDenied = this.denies(bound, message);
        left -= isDenied ? COST_OF_DENIAL : 0;
      }
      last = message;
      if (isDenied) continue;
      if (message.senders) message.isUncertain = message.senders.some(this.mayHavePassedOn);
      messages.push(message);
      size += frames.ENVELOPE_SIZE + message.data.length;
    }
    if (size === 0) return isEmpty;
    writer.send(frames.MESSAGES, id, 0, [pack(messages, size)]);
    bound.isWanted = false;
    // A client asks for more when it begins on its last message.
    if (bound.request.handover) bound.unconfirmed = bound.unconfirmed.slice(-1).concat(messages);
    return isEmpty;
  }

  /** Whether this sender's id may be another's by the time that the client reads its message. */
  private readonly mayHavePassedOn = (sender: DomainRecord): boolean => {
    const { domains } = this.backend;
    if (this.hasChanged) return !domains.isLive(sender);
    return domains.last(sender.domain)?.incarnation !== sender.incarnation;
  };

  private read(): Arrival | null {
    let message: Arrival | null = null;
    try {
      message = this.ring.read();
    } catch (error) {
      if (!(error instanceof ArgoError)) throw error;
      this.failure = error;
    }
    if (this.port.request.partner !== ANY) return message;
    if (!message) this.noteEmpty();
    else
      message.senders = this.sendersLike(
        this.port.bounds[0]!.client.gate.subjectOf(message.from.domain),
      );
    return message;
  }

  /** This domain, and then the others that have had its id. */
  private sendersLike(record: DomainRecord): DomainRecord[] {
    const all = this.lived.get(record.domain) ?? [];
    return [record, ...all.filter(({ incarnation }) => incarnation !== record.incarnation)];
  }

  private noteEmpty(): void {
    const { domains } = this.backend;
    if (this.livedVersion === domains.version && !this.hasChanged) return;
    [this.livedVersion, this.hasChanged] = [domains.version, false];
    this.lived.clear();
    for (const { record, isLive } of domains.all()) {
      if (isLive) this.lived.set(record.domain, [record]);
      this.newestIncarnation = Math.max(this.newestIncarnation, record.incarnation);
    }
  }

  private readonly hasLived = ({ domain, incarnation }: DomainRecord): boolean =>
    incarnation > this.newestIncarnation ||
    !!this.lived.get(domain)?.some((each) => each.incarnation === incarnation);

  /** If its sender's name must be read first, this puts the message back. */
  private awaitsName({ client: { gate } }: Bound, message: Arrival): boolean {
    const { senders } = message;
    const known = senders && gate.ifKnown(senders[0]!);
    if (known) senders[0] = known;
    if (known || !senders || message.isDecidable) return false;
    this.isAwaitingName = true;
    this.waiting.unshift(message);
    gate.whenKnown(senders[0]!, (found) => {
      senders[0] = found;
      message.isDecidable = true;
      this.isAwaitingName = false;
      this.supplySoon();
    });
    return true;
  }

  private denies({ client, asked }: Bound, { from, senders }: Arrival): boolean {
    return (senders ?? [this.backend.domains.latest(asked.subject)]).some((subject) =>
      client.gate.check({ ...asked, subject, syscall: 'receive', peerPort: from.port }),
    );
  }
}

/** Whether the same decision holds for both. */
function isLike({ from, senders }: Arrival, last: Arrival | undefined): boolean {
  if (from.port !== last?.from.port) return false;
  return !senders || (senders.length === 1 && last.senders!.every((it) => it === senders[0]));
}
