import { ArgoError } from '../../../../abi/errors';
import { claimTable, damaged, type Storage } from './storage';

const SLOTS = 1024;
const SLOT_WORDS = 32;
const MAGIC = 0x52677241;
const SLOTS_EVER_USED = 1;
/** A slot's words from 4 up are the hypervisor's own. They are zero on joining. */
const [TOKEN, INCARNATION, DOMAIN, PID] = [0, 1, 2, 3];

const INCARNATIONS = 0x1fffff;
/** How many members one reap() asks about, so that its cost does not grow with their number. */
const REAPED_AT_ONCE = 16;

/** How often a handle looks for dead members. */
export const HOUSEKEEPING_MS = 1000;

// Two locks guard each slot. Whoever may change the slot holds the first: its member, or the
// one cleaning up after it. Only a member holds the second, so that is what proves it alive.
const claimLock = (slot: number): number => 2 * slot;
const lifeLock = (slot: number): number => 2 * slot + 1;

/** Lock ids from here up are free for other uses. */
export const FIRST_FREE_LOCK = 2 * SLOTS;

export function slotOf(token: number): number {
  return token & (SLOTS - 1);
}

/**
 * The open handles that share a folder, in any process or thread. Each has a slot and a doorbell,
 * and is known by a token that the slot's next member will not have. Life is judged by a lock that
 * the kernel drops, never by a pid.
 */
export class Roster {
  readonly token: number;
  readonly slot: number;
  /** The words of this member's slot. */
  readonly own: Int32Array;
  private readonly words: Int32Array;
  private readonly slots: Int32Array[] = [];
  private lastReaped: number;

  /** If this throws, close the storage. */
  constructor(
    readonly storage: Storage,
    domain: number,
    onBell: () => void,
  ) {
    const words = new Int32Array(storage.create('roster', (SLOTS + 1) * SLOT_WORDS * 4));
    if (!claimTable(words, MAGIC)) throw damaged(storage.path, 'roster has been overwritten');
    this.words = words;
    const slot = (this.slot = this.lastReaped = this.claimEmptySlot());
    storage.listen(slot, onBell);

    const own = (this.own = this.at(slot));
    // A random start keeps tokens apart from those of a folder that was deleted while in use.
    const last = own[INCARNATION]! >>> 0 || Math.random() * INCARNATIONS;
    const incarnation = (Math.floor(last) % INCARNATIONS) + 1;
    this.token = incarnation * SLOTS + slot;
    own.fill(0).set([incarnation, domain, process.pid], INCARNATION);
    for (let used; (used = Atomics.load(words, SLOTS_EVER_USED)) <= slot;) {
      Atomics.compareExchange(words, SLOTS_EVER_USED, used, slot + 1);
    }
    Atomics.store(own, TOKEN, this.token);
  }

  /** The words of a slot. */
  at(slot: number): Int32Array {
    const start = (slot + 1) * SLOT_WORDS;
    return (this.slots[slot] ??= this.words.subarray(start, start + SLOT_WORDS));
  }

  /** Zero if the slot is empty. */
  tokenAt(slot: number): number {
    return Atomics.load(this.at(slot), TOKEN);
  }

  domainAt(slot: number): number {
    return this.at(slot)[DOMAIN]!;
  }

  pidAt(slot: number): number {
    return this.at(slot)[PID]!;
  }

  setDomain(domain: number): void {
    Atomics.store(this.own, DOMAIN, domain);
  }

  /** Throws if something has written over this member's token, so that others take it for dead. */
  verify(): void {
    if (this.words[0] !== MAGIC || this.tokenAt(this.slot) !== this.token)
      throw damaged(this.storage.path, 'roster has been overwritten');
  }

  /** The slots that have a member, dead or alive. */
  members(): number[] {
    const slots = [];
    for (let slot = 0, end = this.end; slot < end; slot++) if (this.tokenAt(slot)) slots.push(slot);
    return slots;
  }

  others(): number[] {
    return this.members().filter((slot) => slot !== this.slot);
  }

  isAlive(token: number): boolean {
    if (token === this.token) return true;
    const slot = slotOf(token);
    return this.tokenAt(slot) === token && this.storage.isLockedByOther(lifeLock(slot));
  }

  /**
   * Asks about the next few members, and empties each dead one's slot once `cleanUp` has returned.
   * True if there was one.
   */
  reap(cleanUp?: (token: number, domain: number) => void): boolean {
    let found = false;
    const { end } = this;
    for (let looked = 0, living = 0; looked < end && living < REAPED_AT_ONCE; looked++) {
      const slot = (this.lastReaped = (this.lastReaped + 1) % end);
      if (slot === this.slot || this.tokenAt(slot) === 0) continue;
      living++;
      if (!this.storage.tryLock(claimLock(slot))) continue;
      try {
        const token = this.tokenAt(slot);
        // A garbled token could be that of a live member elsewhere.
        if (token !== 0 && slotOf(token) === slot) cleanUp?.(token, this.domainAt(slot));
        found ||= token !== 0;
        living--;
        Atomics.store(this.at(slot), TOKEN, 0);
      } finally {
        this.storage.unlock(claimLock(slot));
      }
    }
    this.storage.forgetBells?.((slot) => slot === this.slot || this.tokenAt(slot) !== 0);
    return found;
  }

  /** Close the storage next, which drops the locks. */
  leave(): void {
    Atomics.store(this.own, TOKEN, 0);
  }

  /** No member has a slot at or above this. */
  private get end(): number {
    return Math.min(Atomics.load(this.words, SLOTS_EVER_USED), SLOTS);
  }

  private claimEmptySlot(): number {
    for (let slot = 0; slot < SLOTS; slot++) {
      if (this.tokenAt(slot) !== 0 || !this.storage.tryLock(claimLock(slot))) continue;
      if (this.tokenAt(slot) === 0 && this.storage.tryLock(lifeLock(slot))) return slot;
      this.storage.unlock(claimLock(slot));
    }
    throw new ArgoError('EMFILE', 'open', undefined, `${this.storage.path} has ${SLOTS} handles`);
  }
}
