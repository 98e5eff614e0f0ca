import { BUS_SPIN_MS } from '../../../../support/tuning';
import type { Signal } from '../contract';
import { type Roster, slotOf } from '../shared/roster';

// The bus's own words in a member's roster slot.
/** Not zero while the member wants its bell rung, and different each time it asks. */
const ARMED = 4;
const ROOM_FREED = 5;
/** 1 while the member watches the list of domains, and 2 when there is news for it. */
export const WATCHING = 6;
/** Set by others: 1 more than the id that a restore has given it, or -1 once its id is another's. */
export const HOME = 7;
/** How often its domain has been restored. It changes after HOME. */
export const RESTORES = 8;

/** The bus's stand-in for VIRQ_ARGO. It costs a system call only when the other side sleeps. */
export class Doorbell implements Signal {
  readonly kind = 'doorbell';
  readonly spinMs = BUS_SPIN_MS;
  onSignal: (() => void) | undefined;
  private epoch = 0;

  constructor(private readonly roster: Roster) {}

  listen(onSignal: () => void): void {
    this.onSignal = onSignal;
    this.arm();
  }

  arm(): void {
    this.epoch = (this.epoch % 0x3fffffff) + 1;
    Atomics.store(this.roster.own, ARMED, this.epoch);
  }

  takeRoomHint(): boolean {
    const { own } = this.roster;
    return Atomics.load(own, ROOM_FREED) !== 0 && Atomics.exchange(own, ROOM_FREED, 0) !== 0;
  }

  /** @param member - A token or a slot. False if ringing showed it to be dead. */
  wake(member: number): boolean {
    const words = this.roster.at(slotOf(member));
    // This load follows the store of tx_ptr, as the reader's load of tx_ptr follows its arm().
    const epoch = Atomics.load(words, ARMED);
    if (epoch === 0) return true;
    // Ring first: dying between the two then costs a spare ring, not a lost one.
    const hasRung = this.roster.storage.wake(slotOf(member));
    if (hasRung) Atomics.compareExchange(words, ARMED, epoch, 0);
    return hasRung !== false;
  }

  /** Tells every member of a domain to look again at the rings it waits on. */
  wakeDomain(domain: number): void {
    for (const slot of this.roster.members()) {
      if (this.roster.domainAt(slot) !== domain) continue;
      Atomics.store(this.roster.at(slot), ROOM_FREED, 1);
      this.wake(slot);
    }
  }
}
