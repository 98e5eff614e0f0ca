import { readdirSync } from 'node:fs';
import { basename } from 'node:path';

import { addressKey } from '../../../../abi/address';
import { ArgoError } from '../../../../abi/errors';
import { sanitizeRx, usedBytes } from '../../../../abi/ring-math';
import type { Journal, Privcmd } from '../../../../native/addon';
import { closing } from '../../../../native/system';
import { unlessMissing } from '../../../../support/files';
import { retryFor } from '../../../../support/retry';
import type { HeldRing, RingSpec } from '../contract';
import { FIRST_FREE_LOCK } from '../shared/roster';
import type { Storage } from '../shared/storage';
import { hasMulticall } from './availability';
import { isDriverLoaded } from './detect';
import { GrantPages } from './grant-pages';
import type { RamfsPages } from './ramfs-pages';
import { PENDING, recordPrefix, REGISTER, RingRecord, UNMAP, UNREGISTER } from './record';

type RingKey = Pick<RingSpec, 'port' | 'partner'>;

/**
 * Memory for a ring. Xen writes to its frames until it is unregistered, whatever Linux has done with
 * them since. So these pages never move, and stay allocated when their process dies.
 */
export interface Allocation {
  readonly memory: ArrayBuffer;
  /** One xen_argo_gfn_t for each page. */
  readonly frames: BigUint64Array;
}

const RECORD_NAME = /^ring-(\d{1,10})-(\d{1,5})-/;

/**
 * Every ring record of this domain.
 *
 * Xen knows a ring only by port and partner, and unregisters whichever ring has them. So records
 * for one such key change only under that key's lock, and a successful registration marks all the
 * others as unregistered.
 */
export class Ledger {
  /** Set when a sweep had to leave something for later. */
  unfinished = false;

  constructor(
    readonly privcmd: Privcmd,
    readonly pages: GrantPages | RamfsPages,
    private readonly storage: Storage,
  ) {}

  /** Only in a PV domain. */
  get grants(): GrantPages | undefined {
    return this.pages instanceof GrantPages ? this.pages : undefined;
  }

  /** Returns undefined, without running `action`, if the lock cannot be had. */
  withKey<T>(key: RingKey, timeoutMs: number, action: () => T): T | undefined {
    const id = FIRST_FREE_LOCK + 1 + addressKey(key.partner, key.port);
    if (!retryFor(timeoutMs, () => this.storage.tryLock(id))) return undefined;
    try {
      return action();
    } finally {
      this.storage.unlock(id);
    }
  }

  /** After `record` has been registered. Needs the key's lock. */
  supersedeRivals(record: RingRecord): void {
    this.eachRival(record, (rival) => {
      rival.setResult(UNREGISTER, 0);
    });
  }

  journalOf(record: RingRecord): Journal {
    return this.grants?.journalOf(record) ?? record.openJournal(this.privcmd, 0);
  }

  /**
   * Seals the cleanups that undo whatever the record shows was done, unless there is no safe way.
   * Needs the key's lock.
   */
  sealCleanups(record: RingRecord): void {
    const registered = this.mayBeRegistered(record);
    if (registered === undefined) return;
    const journal = this.journalOf(record);
    if (registered) record.addUnregisterCleanup(journal);
    this.grants?.addUnmapCleanup(record, journal);
    journal.seal();
  }

  /** Releases the rings of dead owners, and returns them. `held` is a key whose lock we have. */
  sweep(held?: RingKey): HeldRing[] {
    const released: HeldRing[] = [];
    // It stays set if this throws.
    this.unfinished = true;
    const results = this.each('ring-', (record, key) => {
      if (record.ownerIsAlive) return true;
      const reclaim = (): boolean => this.reclaim(record, released);
      const isHeld = held?.port === key.port && held.partner === key.partner;
      return isHeld ? reclaim() : this.withKey(key, 0, reclaim);
    });
    this.unfinished = !results.every(Boolean);
    return released;
  }

  /** Whether a dead owner's record stands in the way of this key. */
  hasDead(spec: RingSpec): boolean {
    return this.each(recordPrefix(spec), (record) => record.ownerIsAlive).includes(false);
  }

  list(withFill: boolean): HeldRing[] {
    return this.each('ring-', (record) =>
      record.kind === 'ring' && record.isRegistered ? [this.describe(record, withFill)] : [],
    ).flat();
  }

  /** The name of a record that nobody can release, if it is all that stands for this key. */
  findObstacle(spec: RingSpec): string | undefined {
    const names = this.each(recordPrefix(spec), (record) =>
      record.ownerIsAlive || !this.isUnreadable(record) ? undefined : basename(record.path),
    );
    return names.includes(undefined) ? undefined : names[0];
  }

  /** A ramfs does not outlast its boot, so a record there that says otherwise is damaged. */
  private isUnreadable({ kind }: RingRecord): boolean {
    return kind === 'foreign' || (kind === 'outdated' && !this.grants);
  }

  private reclaim(record: RingRecord, released: HeldRing[]): boolean {
    // Asked again under the key's lock: a new record is unowned for an instant.
    if (record.ownerIsAlive || this.isUnreadable(record)) return true;
    // Without multicalls no step of a record can have been made.
    if (record.kind !== 'ring' || !hasMulticall(this.privcmd)) {
      record.discard();
      return true;
    }
    const ring = record.isRegistered && this.describe(record, false);
    if (this.grants?.predatesRestore(record)) record.setResult(UNMAP, 0);
    this.sealCleanups(record);
    if (record.settle() !== 0) return false;
    if (ring) released.push(ring);
    return true;
  }

  /** Undefined if it cannot be told, and unregistering might remove the driver's ring, or one whose record is damaged. */
  private mayBeRegistered(record: RingRecord): boolean | undefined {
    const result = record.result(REGISTER);
    const { attempted, replace } = record.header;
    if (result !== PENDING || !attempted) return result === 0;

    // Most likely the owner died just before its hypercall. But Xen may also have made the ring
    // and then been unable to write the result, so the pages cannot simply be freed.
    if (record.isUnregistered) return true;
    const isUnclear = (other: RingRecord): boolean => other.ownerIsAlive && other.kind !== 'ring';
    if (this.each(recordPrefix(record.header), isUnclear).includes(true)) return undefined;
    if (replace) return true;
    if (this.eachRival(record, (rival) => rival.isRegistered).includes(true)) return false;
    return isDriverLoaded() ? undefined : true;
  }

  private describe(record: RingRecord, withFill: boolean): HeldRing {
    const { port, partner, size, pid } = record.header;
    let used = null;
    try {
      const pointers = withFill ? this.pages.readPointers(record) : undefined;
      const rx = pointers && sanitizeRx(size, pointers.readUInt32LE(0));
      if (pointers) used = usedBytes(size, rx!, pointers.readUInt32LE(4));
    } catch (error) {
      // Looking takes a page, and there may be none to be had.
      if (!(error instanceof ArgoError)) throw error;
    }
    return { port, partner, size, pid, used, alive: record.ownerIsAlive };
  }

  private eachRival(record: RingRecord, visit: (rival: RingRecord) => unknown): unknown[] {
    return this.each(recordPrefix(record.header), (other) => {
      const isSame = basename(other.path) === basename(record.path);
      return !isSame && other.kind === 'ring' && visit(other);
    });
  }

  /** Opens each record whose name begins so, for a moment, and returns what `visit` made of them. */
  private each<T>(prefix: string, visit: (record: RingRecord, key: RingKey) => T): T[] {
    const folder = this.pages instanceof GrantPages ? this.pages.folder : this.pages.findFolder();
    if (folder === undefined) return [];
    return (unlessMissing(() => readdirSync(folder)) ?? []).flatMap((name) => {
      const parts = name.startsWith(prefix) ? RECORD_NAME.exec(name) : null;
      const record = parts && RingRecord.open(`${folder}/${name}`);
      if (!record) return [];
      const key = { port: Number(parts[1]), partner: Number(parts[2]) };
      return [closing(record.file, () => visit(record, key))];
    });
  }
}
