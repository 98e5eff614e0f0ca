import { scheduler } from '../../../loop/scheduler';
import { SYN } from '../protocol/frames';

/** Accepting costs a hundred times as much as reading a SYN. So many take well under a time slice. */
const PER_TURN = 16;
/** Our clients have at most 32 SYNs on their way from a ring, and a domain has 128 rings. */
const MAX_WAITING = 4096;
/** How soon to try again after a shortage of descriptors or memory. */
const RETRY_MS = 10;

/** A frame that belongs to no connection. */
export interface Stray {
  readonly domain: number;
  readonly port: number;
  /** The port that it was sent to. */
  readonly localPort: number;
  readonly id: number;
  readonly flags: number;
}

const keyOf = ({ port, localPort, id }: Stray): string => `${port} ${localPort} ${id}`;

interface Queue {
  allowance: number;
  readonly waiting: Map<string, Stray>;
}

/**
 * SYNs and other strays wait here, each domain's apart, so that a flood of them is read at the speed
 * of the ring and answered at a pace that leaves time for the other domains.
 */
export class StrayQueue {
  private readonly queues = new Map<number, Queue>();
  private scheduled = false;
  private wasShort = false;

  /** @param answer - False if that has to be tried again. */
  constructor(private readonly answer: (stray: Stray) => boolean) {}

  get isEmpty(): boolean {
    return [...this.queues.values()].every(({ waiting }) => waiting.size === 0);
  }

  add(stray: Stray): void {
    let queue = this.queues.get(stray.domain);
    if (!queue) {
      this.queues.set(stray.domain, (queue = { allowance: PER_TURN, waiting: new Map() }));
      this.schedule();
    }
    const { waiting } = queue;
    if (waiting.size === 0 && queue.allowance-- > 0 && this.answer(stray)) return;
    if (waiting.size >= MAX_WAITING) return;
    const key = keyOf(stray);
    if (stray.flags & SYN || !waiting.has(key)) waiting.set(key, stray);
  }

  withdraw(stray: Stray): void {
    const waiting = this.queues.get(stray.domain)?.waiting;
    if (waiting?.size) waiting.delete(keyOf(stray));
  }

  clear(): void {
    for (const { waiting } of this.queues.values()) waiting.clear();
  }

  private schedule(): void {
    if (this.scheduled || this.queues.size === 0) return;
    this.scheduled = true;
    if (this.wasShort) scheduler.after(RETRY_MS, this.turn);
    else scheduler.soon(this.turn);
  }

  private readonly turn = (): void => {
    this.scheduled = this.wasShort = false;
    try {
      for (const [domain, queue] of this.queues) {
        if (queue.waiting.size === 0) this.queues.delete(domain);
        queue.allowance = PER_TURN;
        for (const [key, stray] of queue.waiting) {
          if (queue.allowance-- <= 0) break;
          queue.waiting.delete(key);
          if (this.answer(stray)) continue;
          queue.waiting.set(key, stray);
          this.wasShort = true;
          break;
        }
      }
    } finally {
      this.schedule();
    }
  };
}
