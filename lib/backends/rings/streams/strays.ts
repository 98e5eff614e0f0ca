import { onceATurn } from '../../../loop/once-a-turn';
import { scheduler, type Timer } from '../../../loop/scheduler';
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

/**
 * SYNs and other strays wait here, each domain's apart, so that a flood of them is read at the speed
 * of the ring and answered at a pace that leaves time for the other domains.
 */
export class StrayQueue {
  private readonly queues = new Map<number, Map<string, Stray>>();
  /** How many of each domain's have been tried in `turn`. */
  private readonly tried = new Map<number, number>();
  private turn = 0;
  private retry: Timer | undefined;

  /** @param answer - False if that has to be tried again. */
  constructor(private readonly answer: (stray: Stray) => boolean) {}

  get isEmpty(): boolean {
    return [...this.queues.values()].every(({ size }) => size === 0);
  }

  add(stray: Stray): void {
    const { domain } = stray;
    if (!this.queues.has(domain) && this.mayTry(domain) && this.answer(stray)) return;
    const queue = this.queues.get(domain) ?? new Map<string, Stray>();
    if (queue.size >= MAX_WAITING) return;
    const key = keyOf(stray);
    if (stray.flags & SYN || !queue.has(key)) this.queues.set(domain, queue.set(key, stray));
    if (!this.retry) this.answerSoon();
  }

  withdraw(stray: Stray): void {
    this.queues.get(stray.domain)?.delete(keyOf(stray));
  }

  clear(): void {
    for (const queue of this.queues.values()) queue.clear();
  }

  private mayTry(domain: number): boolean {
    if (this.turn !== scheduler.turn) this.tried.clear();
    this.turn = scheduler.turn;
    const count = this.tried.get(domain) ?? 0;
    this.tried.set(domain, count + 1);
    return count < PER_TURN;
  }

  private readonly answerSoon: () => void = onceATurn(() => {
    this.retry = undefined;
    try {
      for (const [domain, queue] of this.queues) {
        for (const [key, stray] of queue) {
          if (!this.mayTry(domain)) break;
          queue.delete(key);
          if (this.answer(stray)) continue;
          queue.set(key, stray);
          this.retry ??= scheduler.after(RETRY_MS, this.answerSoon);
          break;
        }
        if (queue.size === 0) this.queues.delete(domain);
      }
    } finally {
      if (!this.retry && this.queues.size > 0) this.answerSoon();
    }
  });
}
