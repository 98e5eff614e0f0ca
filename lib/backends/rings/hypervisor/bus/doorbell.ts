import { BUS_SPIN_MS, BUS_WAKE_UP_MS } from '../../../../support/tuning';
import type { Signal } from '../contract';
import { Roster, slotOf, wordOf } from '../shared/roster';
import type { Storage } from '../shared/storage';
import { ARMED, ROOM_FREED } from './slot-words';

/** The bus's stand-in for VIRQ_ARGO. It costs a system call only when the other side sleeps. */
export class Doorbell implements Signal {
  readonly kind = 'doorbell';
  readonly tellsOfRoom = true;
  readonly wakeUpMs = BUS_WAKE_UP_MS;
  readonly spinMs = BUS_SPIN_MS;
  readonly roster: Roster;
  /** Hears of each wake-up before the listener does. */
  onWake: (() => void) | undefined;
  private readonly words: Int32Array;
  private onSignal: (() => void) | undefined;
  private epoch = 0;

  constructor(
    private readonly storage: Storage,
    domain: number,
  ) {
    this.roster = new Roster(storage, domain, this.look);
    this.words = this.roster.words;
  }

  /** Acts as if woken. A sender that could not reach the bell may have left a message. */
  readonly look = (): void => {
    this.onWake?.();
    this.onSignal?.();
  };

  listen(onSignal: () => void): void {
    this.onSignal = onSignal;
    this.arm();
  }

  arm(): void {
    this.epoch = (this.epoch % 0x3fffffff) + 1;
    Atomics.store(this.words, wordOf(this.roster.slot, ARMED), this.epoch);
  }

  takeRoomHint(): boolean {
    const word = wordOf(this.roster.slot, ROOM_FREED);
    return Atomics.load(this.words, word) !== 0 && Atomics.exchange(this.words, word, 0) !== 0;
  }

  /** False if ringing showed the member to be dead. */
  wake(token: number): boolean {
    const slot = slotOf(token);
    // This load follows the store of tx_ptr, as the reader's load of tx_ptr follows its arm().
    const epoch = Atomics.load(this.words, wordOf(slot, ARMED));
    if (epoch === 0) return true;
    // Ring first: dying between the two then costs a spare ring, not a lost one.
    const hasRung = this.storage.wake(slot);
    if (hasRung) Atomics.compareExchange(this.words, wordOf(slot, ARMED), epoch, 0);
    return hasRung !== false;
  }

  wakeAll(): void {
    for (const slot of [this.roster.slot, ...this.roster.others()]) {
      this.wake(this.roster.tokenAt(slot));
    }
  }

  /** Tells every member of a domain to look again at the rings it waits on. */
  wakeDomain(domain: number): void {
    for (let slot = 0, end = this.roster.end; slot < end; slot++) {
      const token = this.roster.tokenAt(slot);
      if (token === 0 || this.roster.domainAt(slot) !== domain) continue;
      Atomics.store(this.words, wordOf(slot, ROOM_FREED), 1);
      this.wake(token);
    }
  }
}
