import { XEN_ARGO_DOMID_ANY } from '../../abi/constants';
import type { Datagram, DatagramPort } from '../../backends/contract';
import type { DomainRecord } from '../../domains/contract';
import type { DomainTable } from '../../domains/table';

/** With so much put aside, what further partners leave unread is dropped. A message counts 64 more. */
const LEFTOVER_LIMIT = 16 << 20;
const COUNTED = 64;

export interface PartnerPort {
  readonly port: DatagramPort;
  readonly partner: number;
  /** For an error in reading it. */
  readonly fail: (error: Error) => void;
}

/** A message that was taken out of its port before anybody asked for it. */
interface Leftover extends Datagram {
  /** What its sender was called then. */
  readonly name: string | undefined;
  readonly source: DatagramPort;
}

export type Arrival = Datagram | Leftover;

/** All that a socket can read: a port for each partner, and what partners that have gone had sent. */
export class PartnerPorts {
  /** Why a port that was ended may have lost messages. */
  loss: Error | undefined;
  private readonly entries = new Set<PartnerPort>();
  /** Whom each partner's ring is for. */
  private readonly senders = new Map<number, DomainRecord | undefined>();
  /** Those whose end() has been called, until they have all their messages. */
  private readonly ending = new Set<PartnerPort>();
  private reading = false;
  /** Those whose turn comes in this round, and those that have had a message in it. */
  private round: PartnerPort[] = [];
  private busy: PartnerPort[] = [];
  private turn = 0;
  private readsUntilReview = 0;
  /** The next to be read is the last. */
  private leftovers: Leftover[] = [];
  private leftoverSize = 0;

  constructor(private readonly domains: DomainTable) {}

  get size(): number {
    return this.entries.size;
  }

  get isReading(): boolean {
    return this.reading;
  }

  get hasLeftovers(): boolean {
    return this.leftovers.length > 0;
  }

  /** What an earlier domain with this id has left is dropped, since it would pass for the new one's. */
  add(entry: PartnerPort): void {
    for (const old of this.ending) if (old.partner === entry.partner) this.close(old);
    this.entries.add(entry);
    if (entry.partner !== XEN_ARGO_DOMID_ANY)
      this.senders.set(entry.partner, this.domains.last(entry.partner));
    entry.port.setReading(this.reading);
    this.dropLeftovers(({ from }) => from.domain === entry.partner);
  }

  nameOf(domain: number): string | undefined {
    return (this.senders.get(domain) ?? this.domains.last(domain))?.name ?? undefined;
  }

  /** Puts aside what these domains have sent and nobody is reading, so that it keeps their former names. */
  readonly followChange = (former: readonly DomainRecord[]): void => {
    const { domains, senders } = this;
    const named = former.filter(({ name }) => name);
    const formerName = (domain: number): string | undefined => {
      const record = senders.get(domain) ?? named.find((each) => each.domain === domain);
      if (!record) return this.nameOf(domain);
      // In the ring for 'any', it could be from either domain that has had the id.
      const isCertain =
        senders.has(domain) || domains.last(domain)?.incarnation === record.incarnation;
      return isCertain ? (record.name ?? undefined) : undefined;
    };
    for (const { port, partner } of this.reading ? [] : this.entries) {
      const concerns = ({ domain }: DomainRecord): boolean =>
        [domain, XEN_ARGO_DOMID_ANY].includes(partner);
      if (named.some(concerns)) this.putAside(port, LEFTOVER_LIMIT, formerName);
    }
    for (const [domain, record] of senders) senders.set(domain, record && domains.latest(record));
  };

  /** Closes its port, and drops what is unread. */
  remove(entry: PartnerPort): void {
    this.dropLeftovers(({ source }) => source === entry.port);
    this.close(entry);
  }

  removeAll(): void {
    for (const entry of this.entries) this.close(entry);
    this.dropLeftovers(() => true);
  }

  /** Closes the port of a partner that has gone. What it has sent can still be read. */
  retire(entry: PartnerPort): void {
    if (this.leftoverSize < LEFTOVER_LIMIT) this.end(entry);
    else this.close(entry);
  }

  /** Refuses all further messages. Those that were accepted can still be read. */
  endAll(): void {
    this.loss = undefined;
    // The ring for 'any' first: it would take the messages that a partner's own ring no longer does.
    const all = [...this.entries].sort((a, b) => b.partner - a.partner);
    for (const entry of all) this.end(entry);
  }

  /** Nothing more will arrive in that port. */
  onEnd(entry: PartnerPort, error?: Error): void {
    this.loss ??= error;
    this.putAside(entry.port, error ? this.leftoverSize + LEFTOVER_LIMIT : Infinity);
    this.close(entry);
  }

  setReading(on: boolean): void {
    if (on === this.reading) return;
    this.reading = on;
    for (const { port } of this.entries) port.setReading(on);
  }

  /** One message, from each partner in turn. */
  read(): Arrival | null {
    const leftover = this.leftovers.pop();
    if (leftover) {
      this.leftoverSize -= leftover.data.length + COUNTED;
      return leftover;
    }
    for (let hasReviewed = false; ;) {
      if (this.turn >= this.round.length) {
        if (hasReviewed) return null;
        hasReviewed = this.startRound();
      }
      const entry = this.round[this.turn++];
      const message = entry && this.readFrom(entry);
      if (message) return message;
    }
  }

  private end(entry: PartnerPort): void {
    if (!this.entries.has(entry) || this.ending.has(entry)) return;
    this.ending.add(entry);
    try {
      if (entry.port.end()) this.onEnd(entry);
    } catch (error) {
      this.onEnd(entry, error as Error);
    }
  }

  private close(entry: PartnerPort): void {
    this.ending.delete(entry);
    if (!this.entries.delete(entry)) return;
    this.senders.delete(entry.partner);
    entry.port.close();
  }

  /** The quiet ones are asked only now and then, so that they cost little. True if that is now. */
  private startRound(): boolean {
    const { busy } = this;
    const isReview = busy.length === 0 || this.readsUntilReview <= 0;
    if (isReview) this.readsUntilReview = this.entries.size;
    this.round = isReview ? [...this.entries] : busy;
    this.busy = [];
    this.turn = 0;
    return isReview;
  }

  private readFrom(entry: PartnerPort): Datagram | null {
    try {
      const message = this.entries.has(entry) ? entry.port.read() : null;
      if (!message) return null;
      this.busy.push(entry);
      this.readsUntilReview--;
      return message;
    } catch (error) {
      entry.fail(error as Error);
      return null;
    }
  }

  private dropLeftovers(test: (leftover: Leftover) => boolean): void {
    if (!this.hasLeftovers) return;
    this.leftovers = this.leftovers.filter((leftover) => !test(leftover));
    this.leftoverSize = this.leftovers.reduce((sum, { data }) => sum + data.length + COUNTED, 0);
  }

  private putAside(port: DatagramPort, limit: number, nameOf = this.nameOf.bind(this)): void {
    const found: Leftover[] = [];
    try {
      for (let message; this.leftoverSize < limit && (message = port.read());) {
        found.push({ ...message, name: nameOf(message.from.domain), source: port });
        this.leftoverSize += message.data.length + COUNTED;
      }
    } catch (error) {
      // The rest of a corrupt ring cannot be had.
      this.loss ??= error as Error;
    }
    if (found.length > 0) this.leftovers = found.reverse().concat(this.leftovers);
  }
}
