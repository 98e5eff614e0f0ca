// The one answer to "who is domain N?". Whatever concerns another domain holds its record, and not its
// id, which passes to another domain when that one dies.
//
// Two things feed the table. A probe tells at once whether an id is in use, and the directory tells
// names a little later. A name is given only to the incarnation that it was read for.
import { isPromise } from 'node:util/types';

import type { Address } from '../abi/address';
import { ArgoError, hasCode } from '../abi/errors';
import { nextTick, scheduler, type Timer } from '../loop/scheduler';
import { addon } from '../native/load';
import { now } from '../support/clock';
import type { Directory, DomainEntry, DomainRecord, Probe } from './contract';
import { PERMANENT } from './contract';

/** How soon a directory that has failed is read again. */
const RETRY_MS = 1000;
/** A guest that may read no names asks again after so long, since dom0 may have begun to show it some. */
const FORBIDDEN_MS = 10_000;

/** What is known of one id. */
interface Slot {
  record: DomainRecord;
  /** The probe's last answer. With 0 the record is that of the last domain that had the id. */
  answer: number | undefined;
  probedAt: number;
  /** The first reading that can speak for this incarnation. */
  readonly firstReading: number;
  isRead: boolean;
}

/** Gets the records that have been renamed or have died, as they were. */
export type DomainsListener = (former: readonly DomainRecord[]) => void;

const FIELDS = ['name', 'uuid', 'claimedName', 'mark'] as const;

/** Whether the directory had it. If not, its name cannot be known. */
export function isListed(record: DomainRecord): record is DomainRecord & DomainEntry {
  return record.name !== undefined;
}

const nameless = ({ domain, incarnation }: DomainRecord): DomainRecord => ({ domain, incarnation });

export class DomainTable {
  /** Goes up with each change. */
  version = 0;
  /** Why the last reading gave no names. */
  failure: Error | undefined;

  private readonly slots = new Map<number, Slot>();
  private incarnations = 0;
  private readonly listeners = new Set<DomainsListener>();
  /** What the listeners have yet to hear of. Undefined if they have heard all. */
  private former: DomainRecord[] | undefined;
  /** How many listeners need the names also while they are forbidden. */
  private followers = 0;
  private isWatching = false;
  private isStale = true;
  private failedAt = 0;
  private retry: Timer | undefined;
  private readings = 0;
  /** One that was only asked for leaves the table current while it lasts. */
  private reading: 'for news' | 'on request' | undefined;
  /** Those who wait for the reading that is under way, and for the one after it. */
  private waiting: (() => void)[] = [];
  private waitingForNext: (() => void)[] = [];
  /** How many callers of whenKnown() have yet to get their task. */
  private released = 0;
  private isClosed = false;

  constructor(
    readonly directory: Directory,
    private readonly prober: Probe,
  ) {}

  /** The domain that has this id now. It is cheap, and never waits for a name. */
  get(domain: number): DomainRecord | undefined {
    const slot = this.slots.get(domain);
    const { trustMs } = this.prober;
    if (slot?.answer === PERMANENT) return slot.record;
    if (trustMs > 0 && slot?.answer && addon().coarseTime() - slot.probedAt < trustMs)
      return slot.record;
    return this.probe(domain);
  }

  /** As get(), but it trusts no earlier probe. */
  probe(domain: number): DomainRecord | undefined {
    let slot = this.slots.get(domain);
    const before = slot?.answer;
    const answer = this.isClosed ? before : this.prober.probe(domain);
    if (answer === 0) {
      if (slot && before !== 0) this.noteChange(slot.record);
      if (slot) slot.answer = 0;
      return undefined;
    }
    const isAnother = before === 0 || (!!before && !!answer && before !== answer);
    this.isStale ||= isAnother && this.isWatching && !this.reading;
    if (!slot || isAnother) slot = this.begin(domain, isAnother ? this.readings + 1 : 0);
    slot.answer = answer ?? slot.answer;
    if (this.prober.trustMs > 0) slot.probedAt = addon().coarseTime();
    return slot.record;
  }

  /** As get(), or else the last domain that had the id, whose messages may still be unread. */
  last(domain: number): DomainRecord | undefined {
    return this.get(domain) ?? this.slots.get(domain)?.record;
  }

  isLive(record: DomainRecord | undefined): boolean {
    return !!record && this.get(record.domain)?.incarnation === record.incarnation;
  }

  /** The same domain as it is listed now, also after a kexec. One that is not listed stays as it was. */
  latest(record: DomainRecord): DomainRecord {
    const found = this.get(record.domain);
    if (!found || !isListed(found)) return record;
    const isSameMachine = record.uuid !== undefined && record.uuid === found.uuid;
    return isSameMachine || found.incarnation === record.incarnation ? found : record;
  }

  /** The live domains of the last reading, in order of id. */
  listed(): (DomainRecord & DomainEntry)[] {
    const live = [...this.slots.values()].filter(({ answer }) => answer !== 0);
    const records = live.map(({ record }) => record).filter(isListed);
    return records.sort((a, b) => a.domain - b.domain);
  }

  /** Every record, and whether it was live when last probed. */
  all(): { record: DomainRecord; isLive: boolean }[] {
    return Array.from(this.slots.values(), ({ record, answer }) => ({
      record,
      isLive: answer !== 0,
    }));
  }

  /** Whether a reading would tell nothing new, of this domain or at all. If one would, it begins. */
  isCurrent(record?: DomainRecord): boolean {
    this.directory.takeNews?.();
    if (this.failure && !this.isWatching && now() - this.failedAt > FORBIDDEN_MS)
      this.isStale = true;
    const slot = record && this.slots.get(record.domain);
    const isUnread = !!slot && slot.record === record && !slot.isRead;
    if (isUnread && this.isWatching) this.isStale = true;
    if (this.isStale) this.read();
    return this.isClosed || !(this.isStale || this.reading === 'for news');
  }

  /**
   * Calls back with the domain's latest record once the table is current: nearly always at once, and
   * otherwise in a task of its own, in order. If that takes too long, the record has no name.
   */
  whenKnown<T extends DomainRecord | undefined>(
    record: T,
    patienceMs: number,
    then: (record: T | DomainRecord) => void,
  ): void {
    const isCurrent = this.isCurrent(record);
    if (isCurrent && this.released === 0) {
      then(record && this.latest(record));
      return;
    }
    let isOver = false;
    const release = (isLate = false): void => {
      if (isOver) return;
      isOver = true;
      timer.cancel();
      this.released++;
      scheduler.soon(() => {
        this.released--;
        then(record && (isLate ? nameless(record) : this.latest(record)));
      });
    };
    const timer = scheduler.after(patienceMs, release.bind(undefined, true));
    if (isCurrent) release();
    else (this.isStale ? this.waitingForNext : this.waiting).push(release);
  }

  /** Reads afresh, and rejects if that fails. */
  async list(): Promise<(DomainRecord & DomainEntry)[]> {
    await this.directory.refresh?.();
    await new Promise<void>((resolve) => {
      this.waitingForNext.push(resolve);
      this.read();
    });
    if (this.failure) throw this.failure;
    return this.listed();
  }

  /** The listener is called in a tick of a later turn than the change. Returns what stops the calls. */
  onChange(listener: DomainsListener): () => void {
    this.listeners.add(listener);
    return () => this.listeners.delete(listener);
  }

  /** Keeps the table current, also in a guest that is shown no names yet. Returns what ends that. */
  follow(): () => void {
    this.followers++;
    if (!this.isWatching) this.isStale = true;
    this.isCurrent();
    return () => this.followers--;
  }

  /** Tells the listeners, though no record has changed: the daemon's policy may now admit other domains. */
  announce(): void {
    this.noteChange();
  }

  /** For when the probe's earlier answers mean nothing any more, as after a restore. */
  forgetProbes(): void {
    for (const slot of this.slots.values()) if (slot.answer !== 0) slot.answer = undefined;
    if (this.readings > 0) this.onNews();
  }

  close(): void {
    this.isClosed = true;
    this.retry?.cancel();
    this.listeners.clear();
    this.directory.watch(undefined);
  }

  /** Throws ESRCH unless this is the domain that has its id. */
  assertLive(record: DomainRecord | undefined, syscall: string, to?: Address): void {
    if (!this.isLive(record))
      throw new ArgoError('ESRCH', syscall, to, 'it died while this waited');
  }

  private begin(domain: number, firstReading: number): Slot {
    const old = this.slots.get(domain);
    this.noteChange(old?.answer === 0 ? undefined : old?.record);
    const record = { domain, incarnation: ++this.incarnations };
    const slot = {
      record,
      answer: old?.answer || undefined,
      probedAt: 0,
      firstReading,
      isRead: false,
    };
    this.slots.set(domain, slot);
    return slot;
  }

  private readonly onNews = (): void => {
    this.isStale = true;
    this.read();
  };

  private read(): void {
    if (this.reading) return;
    this.waiting.push(...this.waitingForNext.splice(0));
    this.reading = this.isStale ? 'for news' : 'on request';
    this.isStale = false;
    this.readings++;
    const finish = (result: unknown): void => {
      const isComplete = this.take(result as DomainEntry[] | Error);
      this.reading = undefined;
      if (isComplete) for (const then of this.waiting.splice(0)) then();
      else this.isStale = true;
      if (this.waitingForNext.length > 0 || this.isStale) this.read();
    };
    let result;
    try {
      if (!this.isWatching && !this.isClosed) this.directory.watch(this.onNews);
      this.isWatching = true;
      result = this.directory.list();
    } catch (error) {
      result = error;
    }
    if (isPromise(result)) result.then(finish, finish);
    else finish(result);
  }

  /** False if an id has passed on during the reading, so that its entry could be either domain's. */
  private take(result: DomainEntry[] | Error): boolean {
    const entries = new Map(Array.isArray(result) ? result.map((each) => [each.domain, each]) : []);
    const failure = Array.isArray(result) ? undefined : result;
    if (failure?.message !== this.failure?.message || this.readings === 1) this.noteChange();
    this.failure = failure;
    let isComplete = true;
    for (const domain of new Set([...entries.keys(), ...this.slots.keys()])) {
      const isDead = this.slots.get(domain)?.answer === 0 && !entries.has(domain);
      const slot = !isDead && this.get(domain) && this.slots.get(domain);
      if (slot && slot.firstReading > this.readings) isComplete = false;
      else if (slot) this.update(slot, entries.get(domain));
    }
    this.retry?.cancel();
    if (failure && !this.isClosed) this.recover(failure);
    return isComplete;
  }

  private recover(failure: Error): void {
    this.failedAt = now();
    if (!hasCode(failure, 'EACCES', 'EPERM')) this.retry = scheduler.after(RETRY_MS, this.onNews);
    else if (this.followers === 0) {
      // A guest has few watches, and its drivers need them.
      this.directory.watch(undefined);
      this.isWatching = false;
    }
  }

  private update(known: Slot, entry: DomainEntry | undefined): void {
    const { domain, mark: oldMark } = known.record;
    const hasRestarted = !!oldMark && !!entry?.mark && oldMark !== entry.mark;
    const slot = hasRestarted && known.answer !== PERMANENT ? this.begin(domain, 0) : known;
    const old = slot.record;
    const { name, uuid, claimedName, mark = old.mark } = entry ?? {};
    const record = { domain, incarnation: old.incarnation, name, uuid, claimedName, mark };
    slot.isRead = true;
    if (FIELDS.every((field) => record[field] === old[field])) return;
    slot.record = record;
    this.noteChange(old);
  }

  private noteChange(former?: DomainRecord): void {
    this.version++;
    // Two turns, so that a domain's last messages are read before the news of its death.
    if (!this.former) scheduler.soon(this.tellSoon);
    this.former ??= [];
    if (former) this.former.push(former);
  }

  private readonly tellSoon = (): void => {
    scheduler.soon(this.tell);
  };

  private readonly tell = (): void => {
    if (this.isStale && this.isWatching) this.read();
    const former = this.former!;
    this.former = undefined;
    for (const listener of this.listeners) {
      nextTick(() => {
        if (this.listeners.has(listener)) listener(former);
      });
    }
  };
}
