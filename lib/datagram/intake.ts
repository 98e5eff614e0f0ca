import type { Address } from '../abi/address';
import { XEN_ARGO_DOMID_ANY } from '../abi/constants';
import type { Datagram, DatagramPort } from '../transports/contract';
import { compact, expand, type Kept } from './compact';

/** How much of what departed partners have left unread is kept, counting 64 for each message. */
const LEFTOVER_LIMIT = 16 << 20;
const COUNTED = 64;

/** One partner's port. */
export interface Inlet {
  readonly port: DatagramPort;
  readonly partner: number;
  /** For an error in reading it. */
  readonly fail: (error: Error) => void;
}

interface Leftover extends Address {
  readonly data: Kept;
  /** What its sender was called when it was put aside. */
  readonly name: string | undefined;
  readonly source: DatagramPort;
}

export interface Arrival extends Datagram {
  /** Set for a message that was put aside. */
  readonly kept?: Leftover;
}

/** All that a socket can read: a port for each partner, and what partners that have gone had sent. */
export class Intake {
  private readonly inlets = new Set<Inlet>();
  private reading = false;
  /** Those whose turn comes in this round, and those that have had a message in it. */
  private rota: Inlet[] = [];
  private busy: Inlet[] = [];
  private turn = 0;
  private readsUntilReview = 0;
  /** The next to be read is the last. */
  private leftovers: Leftover[] = [];
  private leftoverSize = 0;

  constructor(private readonly nameOf: (domain: number) => string | undefined) {}

  get size(): number {
    return this.inlets.size;
  }

  get isReading(): boolean {
    return this.reading;
  }

  get hasLeftovers(): boolean {
    return this.leftovers.length > 0;
  }

  /** What an earlier domain with this id has left is dropped, since it would pass for the new one's. */
  add(inlet: Inlet): void {
    this.inlets.add(inlet);
    inlet.port.setReading(this.reading);
    this.dropLeftovers(({ domain }) => domain === inlet.partner);
  }

  /** Puts aside what a domain has sent and nobody is reading, so that it keeps the name that it has now. */
  keepNameOf(domain: number): void {
    for (const { port, partner } of this.reading ? [] : this.inlets) {
      if (partner === domain || partner === XEN_ARGO_DOMID_ANY) this.salvage(port);
    }
  }

  /** Closes its port. */
  remove(inlet: Inlet, keepUnread: boolean): void {
    this.inlets.delete(inlet);
    if (keepUnread) this.salvage(inlet.port);
    else this.dropLeftovers(({ source }) => source === inlet.port);
    inlet.port.close();
  }

  setReading(on: boolean): void {
    if (on === this.reading) return;
    this.reading = on;
    for (const { port } of this.inlets) port.setReading(on);
  }

  /** One message, from each partner in turn. */
  read(): Arrival | null {
    const leftover = this.leftovers.pop();
    if (leftover) {
      const { data, domain, port } = leftover;
      this.leftoverSize -= data.length + COUNTED;
      return { data: expand(data), from: { domain, port }, kept: leftover };
    }
    for (let hasReviewed = false; ;) {
      if (this.turn >= this.rota.length) {
        if (hasReviewed) return null;
        hasReviewed = this.startRound();
      }
      const inlet = this.rota[this.turn++];
      const message = inlet && this.readFrom(inlet);
      if (message) return message;
    }
  }

  /** The quiet ones are asked only now and then, so that they cost little. True if that is now. */
  private startRound(): boolean {
    const { busy } = this;
    const isReview = busy.length === 0 || this.readsUntilReview <= 0;
    if (isReview) this.readsUntilReview = this.inlets.size;
    this.rota = isReview ? [...this.inlets] : busy;
    this.busy = [];
    this.turn = 0;
    return isReview;
  }

  private readFrom(inlet: Inlet): Datagram | null {
    try {
      const message = this.inlets.has(inlet) ? inlet.port.read() : null;
      if (!message) return null;
      this.busy.push(inlet);
      this.readsUntilReview--;
      return message;
    } catch (error) {
      inlet.fail(error as Error);
      return null;
    }
  }

  private dropLeftovers(test: (leftover: Leftover) => boolean): void {
    if (!this.hasLeftovers) return;
    this.leftovers = this.leftovers.filter((leftover) => !test(leftover));
    this.leftoverSize = this.leftovers.reduce((sum, { data }) => sum + data.length + COUNTED, 0);
  }

  private salvage(port: DatagramPort): void {
    const found: Leftover[] = [];
    try {
      for (let message; this.leftoverSize < LEFTOVER_LIMIT && (message = port.read());) {
        const { data, from } = message;
        found.push({ ...from, data: compact(data), name: this.nameOf(from.domain), source: port });
        this.leftoverSize += data.length + COUNTED;
      }
    } catch {
      // The rest of a corrupt ring cannot be had.
    }
    if (found.length > 0) this.leftovers = found.reverse().concat(this.leftovers);
  }
}
