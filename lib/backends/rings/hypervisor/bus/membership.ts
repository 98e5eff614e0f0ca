import { DOMID_FIRST_RESERVED } from '../../../../abi/constants';
import { ArgoError } from '../../../../abi/errors';
import { scheduler } from '../../../../loop/scheduler';
import { wordOf } from '../shared/roster';
import { damaged } from '../shared/state-errors';
import type { Bus } from './bus';
import type { RingTable } from './ring-table';
import { HOME, RESTORES } from './slot-words';

/** Which domain a member is in. Whoever restores that domain says so in the member's roster slot. */
export class DomainMembership {
  onRestore: (() => void) | undefined;
  private current: RingTable;
  private readonly words: Int32Array;
  private readonly homeWord: number;
  private readonly restoresWord: number;
  /** The counts of restores that `current` and onRestore have caught up with. */
  private followed = 0;
  private reported = 0;

  constructor(
    private readonly bus: Bus,
    asked: number,
    private readonly isInherited: boolean,
  ) {
    const domain = (isInherited ? bus.findTable(asked)?.restoredAs : undefined) ?? asked;
    if (domain !== asked) bus.moveTo(domain);
    this.words = bus.roster.words;
    this.homeWord = wordOf(bus.roster.slot, HOME);
    this.restoresWord = wordOf(bus.roster.slot, RESTORES);
    const isNew = !bus.findTable(domain);
    this.current = bus.table(domain);
    if (this.current.destroyed) {
      throw new ArgoError('ESRCH', 'open', undefined, `domain ${domain} has been destroyed`);
    }
    if (isNew) bus.announce();
  }

  /** As of the last follow(). */
  get domain(): number {
    return this.current.domain;
  }

  get isDestroyed(): boolean {
    return this.current.destroyed || this.words[this.homeWord]! < 0;
  }

  /** How many restores there have been. A new one is reported, in the next turn. */
  countRestores(): number {
    const count = Atomics.load(this.words, this.restoresWord);
    if (count !== this.reported) {
      this.reported = count;
      scheduler.soon(this.report);
    }
    return count;
  }

  /** The table of the domain that this member is in now. */
  follow(): RingTable {
    if (this.words[this.restoresWord] === this.followed) return this.current;
    const count = this.countRestores();
    const home = Atomics.load(this.words, this.homeWord);
    if (home > DOMID_FIRST_RESERVED) throw damaged(this.bus.storage.path, 'its roster is garbled');
    if (home > 0) {
      this.current = this.bus.findTable(home - 1) ?? this.bus.table(home - 1);
      this.bus.moveTo(home - 1);
      // Our children must land here too, even if another domain takes the old id.
      if (this.isInherited) process.env.XEN_ARGO_DOMAIN = String(home - 1);
    }
    this.followed = count;
    return this.current;
  }

  private readonly report = (): void => {
    if (!this.onRestore) return;
    try {
      this.follow();
    } catch {
      // The next look at the count tries again.
      this.reported = this.followed;
      return;
    }
    this.onRestore();
  };
}
