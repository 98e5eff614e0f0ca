import { retryFor } from '../../../../support/retry';
import type { Roster } from '../shared/roster';

/**
 * A lock in one shared word, which holds its owner's token. It is taken from a dead owner, so what
 * it guards must be valid after every single store. It is never taken from a stopped owner, who
 * would go on writing.
 */
export class WordLock {
  /** The owner that we last gave up on: it gets no second long wait. */
  private stuck = 0;

  constructor(
    private readonly roster: Roster,
    private readonly words: Int32Array,
    private readonly index: number,
  ) {}

  acquire(timeoutMs: number): boolean {
    const taken = this.takeFrom(0) || this.contend(timeoutMs);
    if (taken) this.stuck = 0;
    return taken;
  }

  release(): void {
    Atomics.store(this.words, this.index, 0);
  }

  private takeFrom(owner: number): boolean {
    return Atomics.compareExchange(this.words, this.index, owner, this.roster.token) === owner;
  }

  private contend(timeoutMs: number): boolean {
    let owner = Atomics.load(this.words, this.index);
    const taken = retryFor(owner !== 0 && owner === this.stuck ? 0 : timeoutMs, () => {
      owner = Atomics.load(this.words, this.index);
      // Our own token can be there only if a stack overflow skipped a release.
      const isFree = owner === 0 || owner === this.roster.token || !this.roster.isAlive(owner);
      return isFree && this.takeFrom(owner);
    });
    this.stuck = owner;
    return taken;
  }
}
