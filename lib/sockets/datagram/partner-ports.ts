import type { Address } from '../../abi/address';
import { XEN_ARGO_DOMID_ANY as ANY } from '../../abi/constants';
import type { Backend, Binding, Datagram, DatagramPort } from '../../backends/contract';
import type { DomainRecord } from '../../domains/contract';
import { MESSAGES_IN_TURN } from '../../support/tuning';
import type { DatagramSocket } from './socket';

/** With so much put aside, what further partners leave unread is dropped. A message counts 64 more. */
const LEFTOVER_LIMIT = 16 << 20;
const COUNTED = 64;

interface Entry {
  readonly port: DatagramPort;
  readonly partner: number;
  /** For an error in reading it. */
  readonly fail: (error: Error) => void;
  /** Whom its ring is for. Undefined for `'any'`. */
  sender: DomainRecord | undefined;
  /** Its end() has been called, and it does not have all its messages yet. */
  isEnding?: boolean;
}

/** The name is not enumerable, so that `from` still equals an Address. */
function named(from: Address, sender: DomainRecord | undefined, whole?: Datagram): Address {
  const value = sender?.name ?? undefined;
  if (value === undefined || whole?.isUncertain) return from;
  return Object.defineProperty(from, 'name', { value, writable: true, configurable: true });
}

/** All that a socket can read: a port for each partner, and what partners that have gone had sent. */
export class PartnerPorts {
  /** Why a port that was ended may have lost messages. */
  loss: Error | undefined;
  /** While false, what is unread in a port that closes is dropped. */
  keepsUnread = true;
  isReading = false;
  /** Messages that were taken out of their ports before anybody asked. The next to be read is the last. */
  leftovers: (Datagram & { readonly source: Entry })[] = [];
  private leftoverSize = 0;
  private readonly entries = new Set<Entry>();
  private readonly turns = this.takeTurns();
  /** Reading was stopped in the middle of one partner's messages, so it must not go on with those. */
  private wasInterrupted = false;

  constructor(
    private readonly backend: Backend,
    private readonly socket: Pick<DatagramSocket, 'type' | 'serve' | 'deliver'>,
    private readonly onEnded: () => void,
  ) {}

  get isEmpty(): boolean {
    return this.entries.size + this.leftovers.length === 0;
  }

  /** What an earlier domain with this id has left is dropped, since it would pass for the new one's. */
  open(binding: Binding, fail: (error: Error) => void): { close(): void } {
    const { backend, socket } = this;
    const { partner } = binding;
    const deliver = (data: Buffer, from: Address, whole?: Datagram): void => {
      socket.deliver(data, named(from, this.senderOf(entry, from), whole));
    };
    const drain = (): void => {
      const mayDrain =
        this.leftovers.length === 0 && !(this.wasInterrupted && this.entries.size > 1);
      this.wasInterrupted = false;
      if (mayDrain) port.drain(deliver);
      else this.deliverInTurn();
    };
    const port = backend.bind(binding, socket.type, {
      onReadable: socket.serve.bind(socket, drain),
      onEnd: (error) => {
        this.onEnd(entry, error);
      },
      onFailure: fail,
    });
    const sender = partner === ANY ? undefined : backend.domains.last(partner);
    const entry: Entry = { port, partner, fail, sender };
    for (const old of this.entries) if (old.isEnding && old.partner === partner) this.close(old);
    this.entries.add(entry);
    port.setReading(this.isReading);
    this.dropLeftovers(({ from }) => from.domain === partner);
    return { close: this.retire.bind(this, entry) };
  }

  /** Puts aside what these domains have sent and nobody is reading, so that it keeps their former names. */
  readonly followChange = (former: readonly DomainRecord[]): void => {
    const { domains } = this.backend;
    for (const entry of this.entries) {
      const { partner, sender } = entry;
      const renamed = former.filter(({ domain, name }) => name && [domain, ANY].includes(partner));
      const formerSender = (from: Address): DomainRecord | undefined => {
        const then = renamed.find(({ domain }) => domain === from.domain);
        if (sender || !then) return this.senderOf(entry, from);
        // In the ring for 'any', it could be from either domain that has had the id.
        return domains.last(from.domain)?.incarnation === then.incarnation ? then : undefined;
      };
      if (renamed.length > 0 && !this.isReading) this.putAside(entry, LEFTOVER_LIMIT, formerSender);
      entry.sender &&= domains.latest(entry.sender);
    }
  };

  /** Refuses all further messages. Those that were accepted can still be read. */
  endAll(): void {
    this.loss = undefined;
    // The ring for 'any' first: it would take the messages that a partner's own ring no longer does.
    for (const entry of [...this.entries].sort((a, b) => b.partner - a.partner)) this.end(entry);
  }

  closeAll(): void {
    for (const entry of this.entries) this.close(entry);
    this.dropLeftovers(() => true);
  }

  setReading(on: boolean): void {
    if (on === this.isReading) return;
    this.isReading = on;
    this.wasInterrupted ||= !on;
    for (const { port } of this.entries) port.setReading(on);
  }

  /** One message, from each partner in turn. */
  read(): Datagram | null {
    const leftover = this.leftovers.pop();
    if (leftover) this.leftoverSize -= leftover.data.length + COUNTED;
    return leftover ?? this.turns.next().value;
  }

  readonly deliverInTurn = (): void => {
    for (let left = MESSAGES_IN_TURN, message; left > 0 && this.isReading; left--) {
      if (!(message = this.read())) break;
      this.socket.deliver(message.data, message.from);
    }
  };

  /** The quiet ones are asked only now and then, so that they cost little. Null if all are quiet. */
  private *takeTurns(): Generator<Datagram | null, never> {
    for (;;) {
      const round = [...this.entries];
      const { length } = round;
      // Each that has had a message joins the next round, until it is time to ask all again.
      for (let i = 0, end = length; i < end; i++) {
        const message = this.readFrom(round[i]!);
        if (message) {
          round.push(round[i]!);
          yield message;
        }
        if (i + 1 === end && round.length < 2 * length) end = round.length;
      }
      if (round.length === length) yield null;
    }
  }

  private readFrom(entry: Entry): Datagram | null {
    try {
      const message = this.entries.has(entry) ? entry.port.read() : null;
      if (message) named(message.from, this.senderOf(entry, message.from), message);
      return message;
    } catch (error) {
      entry.fail(error as Error);
      return null;
    }
  }

  private senderOf(entry: Entry, from: Address): DomainRecord | undefined {
    return entry.sender ?? this.backend.domains.last(from.domain);
  }

  /** Closes the port of a partner that has gone or was removed. */
  private retire(entry: Entry): void {
    if (!this.keepsUnread) this.dropLeftovers(({ source }) => source === entry);
    if (this.keepsUnread && this.leftoverSize < LEFTOVER_LIMIT) this.end(entry);
    else this.close(entry);
  }

  private end(entry: Entry): void {
    if (!this.entries.has(entry) || entry.isEnding) return;
    entry.isEnding = true;
    try {
      if (entry.port.end()) this.onEnd(entry);
    } catch (error) {
      this.onEnd(entry, error as Error);
    }
  }

  /** Nothing more will arrive in that port. */
  private onEnd(entry: Entry, error?: Error): void {
    this.loss ??= error;
    this.putAside(entry, error ? this.leftoverSize + LEFTOVER_LIMIT : Infinity);
    this.close(entry);
    this.onEnded();
  }

  private close(entry: Entry): void {
    if (this.entries.delete(entry)) entry.port.close();
  }

  private dropLeftovers(test: (leftover: PartnerPorts['leftovers'][number]) => boolean): void {
    this.leftovers = this.leftovers.filter((leftover) => !test(leftover));
    this.leftoverSize = this.leftovers.reduce((sum, { data }) => sum + data.length + COUNTED, 0);
  }

  private putAside(
    source: Entry,
    limit: number,
    senderOf = this.senderOf.bind(this, source),
  ): void {
    const found = [];
    try {
      for (let message; this.leftoverSize < limit && (message = source.port.read());) {
        const { data, from } = message;
        found.push({ data, from: named(from, senderOf(from), message), source });
        this.leftoverSize += data.length + COUNTED;
      }
    } catch (error) {
      // The rest of a corrupt ring cannot be had.
      this.loss ??= error as Error;
    }
    if (found.length > 0) this.leftovers = [...found.reverse(), ...this.leftovers];
  }
}
