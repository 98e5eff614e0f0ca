import { DOMID_FIRST_RESERVED, XEN_ARGO_DOMID_ANY } from '../../../../abi/constants';
import { ArgoError } from '../../../../abi/errors';
import { MAX_RINGS_PER_DOMAIN } from '../../../../abi/limits';
import { isRingSize } from '../../../../abi/ring-math';
import { LOCK_TIMEOUT_MS } from '../../../../support/retry';
import type { RingSpec } from '../contract';
import type { Roster } from '../shared/roster';
import { claimTable, damaged } from '../shared/storage';
import { ringFileSize, SharedRing } from './shared-ring';
import { WordLock } from './word-lock';

const MAGIC = 0x44677241;
const [LOCK, DESTROYED, GENERATION, LAST_SERIAL, SPENT, HAS_WAITERS] = [1, 2, 3, 4, 5, 16];
const [INCARNATION, RENAMES, RESTORED_AS] = [6, 7, 8];
const HEADER_WORDS = 32;
const ENTRY_WORDS = 8;
const [SERIAL, OWNER, PID, PORT, PARTNER, SIZE] = [0, 1, 2, 3, 4, 5];

const entryAt = (index: number): number => HEADER_WORDS + index * ENTRY_WORDS;

export const TABLE_SIZE = entryAt(MAX_RINGS_PER_DOMAIN) * 4;

export function ringPrefix(owner: number): string {
  return `ring-${owner}-`;
}

export interface RingIdentity extends RingSpec {
  readonly serial: number;
  /** The token of the member that registered it. */
  readonly owner: number;
  readonly pid: number;
}

export interface Entry extends RingIdentity {
  readonly index: number;
}

export function ringName(ring: RingIdentity): string {
  return `${ringPrefix(ring.owner)}${ring.serial}`;
}

/** A registered ring with its memory mapped. */
export interface Target extends Entry {
  readonly ring: SharedRing;
}

/**
 * One domain's rings. An entry appears and disappears with the one store of its serial number and
 * never changes in between, so looking one up takes no lock.
 */
export class RingTable {
  private readonly mutex: WordLock;
  private readonly mapped = new Map<number, Target>();
  /** What match() has found for each port, as of that generation and for that sender. */
  private readonly matches = new Map<number, Target>();
  private matchedAt = -1;
  private matchedFor = -1;

  constructor(
    readonly domain: number,
    private readonly words: Int32Array,
    private readonly roster: Roster,
  ) {
    const isSound = claimTable(words, MAGIC) && words[DESTROYED]! >>> 0 <= 1;
    if (!isSound || this.spent >>> 0 > MAX_RINGS_PER_DOMAIN) throw this.overwritten();
    this.mutex = new WordLock(roster, this.words, LOCK);
  }

  get destroyed(): boolean {
    return this.words[DESTROYED] !== 0;
  }

  markDestroyed(): void {
    Atomics.store(this.words, DESTROYED, 1);
  }

  /** Differs between two domains that have had this id. */
  get incarnation(): number {
    return Atomics.load(this.words, INCARNATION);
  }

  /** Makes this the table of a new domain. It must have no rings. */
  startAnew(): void {
    Atomics.store(this.words, SPENT, 0);
    this.restoredAs = undefined;
    Atomics.add(this.words, INCARNATION, 1);
    Atomics.store(this.words, DESTROYED, 0);
  }

  /** For a domain that was restored under another id: the one that it has now. */
  get restoredAs(): number | undefined {
    const word = Atomics.load(this.words, RESTORED_AS);
    return word > 0 && word <= DOMID_FIRST_RESERVED ? word - 1 : undefined;
  }

  set restoredAs(domain: number | undefined) {
    Atomics.store(this.words, RESTORED_AS, (domain ?? -1) + 1);
  }

  /** Changes after the domain's name has. */
  get renames(): number {
    return Atomics.load(this.words, RENAMES);
  }

  markRenamed(): void {
    Atomics.add(this.words, RENAMES, 1);
  }

  /** How many rings have been replaced or registered again. */
  get spent(): number {
    return Atomics.load(this.words, SPENT);
  }

  overwritten(): ArgoError {
    return damaged(this.roster.storage.path, `domain-${this.domain} has been overwritten`);
  }

  /** A hint that saves notify from looking at every ring. */
  markWaiters(): void {
    Atomics.store(this.words, HAS_WAITERS, 1);
  }

  takeWaitersMark(): boolean {
    const { words } = this;
    return Atomics.load(words, HAS_WAITERS) !== 0 && Atomics.exchange(words, HAS_WAITERS, 0) !== 0;
  }

  entries(): Entry[] {
    const entries = [];
    for (let index = 0; index < MAX_RINGS_PER_DOMAIN; index++) {
      const entry = this.entry(index);
      if (entry) entries.push(entry);
    }
    return entries;
  }

  find(port: number, partner: number): Entry | undefined {
    for (let index = 0; index < MAX_RINGS_PER_DOMAIN; index++) {
      if (this.words[entryAt(index) + PORT] !== (port | 0)) continue;
      const entry = this.entry(index);
      if (entry?.port === port && entry.partner === partner) return entry;
    }
    return undefined;
  }

  /** The ring that a domain reaches at a port: its own, or else the wildcard. */
  match(port: number, sender: number): Target | undefined {
    const generation = Atomics.load(this.words, GENERATION);
    if (generation !== this.matchedAt || sender !== this.matchedFor) {
      this.matches.clear();
      this.matchedAt = generation;
      this.matchedFor = sender;
    }
    const known = this.matches.get(port | 0);
    if (known && this.has(known)) return known;

    for (;;) {
      const entry = this.find(port, sender) ?? this.find(port, XEN_ARGO_DOMID_ANY);
      const target = entry && this.open(entry);
      if (target) this.matches.set(port | 0, target);
      // An entry that went as we opened it may have left another in its place.
      if (target || !entry || this.has(entry)) return target;
    }
  }

  /** Undefined if the ring has just gone. */
  open(entry: Entry): Target | undefined {
    const known = this.mapped.get(entry.index);
    if (known?.serial === entry.serial) return known;
    if (known) this.unmap(known);
    if (!isRingSize(entry.size)) throw this.overwritten();
    const memory = this.roster.storage.find(ringName(entry), ringFileSize(entry.size), false);
    // A spread would give each its own hidden class, which makes a walk over all rings slow.
    const target = memory && Object.assign(entry, { ring: new SharedRing(memory, this.roster) });
    if (target) this.mapped.set(entry.index, target);
    return target;
  }

  ringAt(index: number): SharedRing | undefined {
    const known = this.mapped.get(index);
    if (known && this.has(known)) return known.ring;
    const entry = this.entry(index);
    return entry && this.open(entry)?.ring;
  }

  /** Lets go of the memory of rings that have gone. */
  prune(): void {
    for (const target of this.mapped.values()) if (!this.has(target)) this.unmap(target);
  }

  /** Runs `change` under the lock, which the methods below need. */
  locked<T>(change: () => T): T {
    if (!this.mutex.acquire(LOCK_TIMEOUT_MS)) {
      const detail = `a stopped process holds the lock of domain ${this.domain}`;
      throw new ArgoError('EBUSY', 'lock', undefined, detail);
    }
    try {
      return change();
    } finally {
      this.mutex.release();
    }
  }

  get isFull(): boolean {
    return (this.spent >>> 0) + this.entries().length >= MAX_RINGS_PER_DOMAIN;
  }

  /** Xen counts a re-registration as one more ring, and never takes it off again. */
  spendOne(): void {
    Atomics.add(this.words, SPENT, 1);
  }

  nextSerial(): number {
    return (this.words[LAST_SERIAL] = ((this.words[LAST_SERIAL]! >>> 0) % 0x7fffffff) + 1);
  }

  /** The table must not be full. */
  add(ring: RingIdentity): void {
    let at = entryAt(0);
    while (this.words[at + SERIAL]) at += ENTRY_WORDS;
    this.words.set([ring.owner, ring.pid, ring.port, ring.partner, ring.size], at + OWNER);
    Atomics.store(this.words, at + SERIAL, ring.serial);
    Atomics.add(this.words, GENERATION, 1);
  }

  /** Needs no lock: it clears the entry only if that is still the same ring. */
  remove(entry: Entry): void {
    Atomics.compareExchange(this.words, entryAt(entry.index) + SERIAL, entry.serial, 0);
  }

  close(): void {
    for (const target of this.mapped.values()) this.unmap(target);
  }

  private has(entry: Entry): boolean {
    return Atomics.load(this.words, entryAt(entry.index) + SERIAL) === entry.serial;
  }

  private entry(index: number): Entry | undefined {
    const { words } = this;
    const at = entryAt(index);
    const serial = Atomics.load(words, at + SERIAL);
    if (serial === 0) return undefined;
    const entry = {
      index,
      serial,
      owner: words[at + OWNER]!,
      pid: words[at + PID]!,
      port: words[at + PORT]! >>> 0,
      partner: words[at + PARTNER]!,
      size: words[at + SIZE]!,
    };
    return this.has(entry) ? entry : undefined;
  }

  private unmap(target: Target): void {
    this.mapped.delete(target.index);
    this.matches.clear();
    this.roster.storage.unmap?.(target.ring.buffer);
  }
}
