import { ERRNO } from '../../abi/errno';
import type { Route } from '../../backends/contract';
import type { Domain } from '../../domain/domain';
import { isFull, type Waiter } from '../../domain/waiters';
import type { Signals } from '../../protocol/dialects';
import { DATA, type Frame, makeFrame } from '../../protocol/frames';

export interface Sender {
  /** Sends what it can. */
  pump(): void;
}

export interface LinkOwner<T extends Sender> {
  /** The number of a link's closed connections that have frames to send has changed. */
  countClosing(link: Link<T>, change: number): void;
}

/**
 * The way from one ring of ours to one of a peer's, and the connections that share it. When that
 * ring is full, they wait as one sender, and then take turns.
 */
export class Link<T extends Sender> implements Waiter {
  readonly channels = new Map<number, T>();
  /** The last frames of closed connections, by id, while they wait for room. */
  readonly closing = new Map<number, Signals>();
  /** What the last connection to open here agreed on. */
  extended: boolean | undefined;
  quietTicks = 0;
  /** The server has forgotten one of its connections, and so has probably been replaced. */
  isSuspect = false;

  private readonly queue = new Set<T>();
  private blocked = false;

  constructor(
    private readonly domain: Domain,
    readonly route: Route,
    private readonly incarnation: number,
    private readonly owner: LinkOwner<T>,
  ) {}

  /** Whether the domain that it was made for has died, even if another has the id by now. */
  get isOutlived(): boolean {
    return this.domain.backend.incarnationOf(this.route.domain) !== this.incarnation;
  }

  /** Returns the size or -errno. After -EAGAIN, the sender is pumped when its turn comes. */
  send(sender: T, frame: Frame): number {
    const result = this.blocked ? -ERRNO.EAGAIN : this.transmit(frame);
    if (result === -ERRNO.EAGAIN) this.queue.add(sender);
    else if (this.queue.size > 0) this.queue.delete(sender);
    return result;
  }

  remove(id: number, sender: T): void {
    this.channels.delete(id);
    // The frame that it waits to send may be gone, and the next may be smaller.
    if (this.queue.delete(sender) && this.blocked) this.domain.waitForRoom(this, 1);
  }

  /** These go ahead of waiting data, since the process may be about to exit. */
  sendLast(id: number, signals: Signals): void {
    const rest = this.closing.size > 0 ? signals : this.sendSignals(id, signals);
    if (rest.length === 0) return;
    this.closing.set(id, rest);
    this.owner.countClosing(this, 1);
  }

  resume(): void {
    this.blocked = false;
    for (const [id, signals] of this.closing) {
      const rest = this.sendSignals(id, signals);
      if (rest.length > 0) {
        this.closing.set(id, rest);
        return;
      }
      this.closing.delete(id);
      this.owner.countClosing(this, -1);
    }
    for (const sender of this.queue) {
      sender.pump();
      if (this.blocked as boolean) return;
      this.queue.delete(sender);
    }
  }

  /** Returns those for which there is no room. */
  private sendSignals(id: number, signals: Signals): Signals {
    try {
      for (const [i, flags] of signals.entries()) {
        const result = this.transmit(makeFrame(flags, id));
        if (result === -ERRNO.EAGAIN) return signals.slice(i);
        if (result < 0) break;
      }
    } catch {
      // Nobody is left to tell. The peer gets its RST when it next sends.
    }
    return [];
  }

  private transmit({ flags, parts, length }: Frame): number {
    const { domain } = this;
    if (this.isOutlived) return -ERRNO.ESRCH;
    const result = domain.backend.sendv(this.route, parts, flags === DATA);
    if (!isFull(result)) return result;
    this.blocked = true;
    domain.waitForRoom(this, length);
    return -ERRNO.EAGAIN;
  }
}
