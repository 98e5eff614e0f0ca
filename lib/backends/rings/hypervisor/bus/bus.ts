import { accessSync, constants } from 'node:fs';
import { join, resolve } from 'node:path';

import { DOMID_FIRST_RESERVED } from '../../../../abi/constants';
import { ArgoError, ArgoUnavailableError } from '../../../../abi/errors';
import { scheduler } from '../../../../loop/scheduler';
import { addon, findAddon, isAddonDeclined, warnOfNoAddon } from '../../../../native/load';
import { exists, ifShown } from '../../../../support/files';
import { FolderStorage } from '../shared/folder-storage';
import { Roster } from '../shared/roster';
import { agreeFormat, damaged, FORMAT_FILE, type Storage } from '../shared/storage';
import { HOME, RESTORES, WATCHING } from './doorbell';
import { memoryFolders, MemoryStorage } from './memory-storage';
import { RingTable, ringPrefix, TABLE_SIZE } from './ring-table';

const FORMAT = { kind: 'xen-argo bus', version: 1 };

/** What a bus allows by default. BusOptions explains each. */
export const LENIENT = { wildcard: true, guestNames: true, silo: false };

/** Stands for the host itself, which belongs to no domain. */
export const NO_DOMAIN = -1;

/** Where buses go by default. The same for every process of a user, whatever its environment. */
export function busParent(): string {
  const isWritable = ifShown(() => (accessSync('/dev/shm', constants.W_OK), true));
  return isWritable ? '/dev/shm' : process.getBuiltinModule('node:os').tmpdir();
}

function openStorage(path: string, domain: number): Storage {
  if (findAddon()) return new FolderStorage(path);
  // A bus on disk is there to be shared: never quietly use another of the same name.
  if (!isAddonDeclined() && exists(join(path, FORMAT_FILE))) addon();
  // Tests that made their own bus expect no other process on it.
  if (domain !== NO_DOMAIN && !memoryFolders.has(path)) warnOfNoAddon();
  return new MemoryStorage(path);
}

/** One member's view of a software host, and which domain it is in. */
export class Bus {
  readonly storage: Storage;
  readonly rules: typeof LENIENT;
  readonly roster: Roster;
  /** Set for good once the bus is found deleted or garbled. */
  failure: ArgoError | undefined;
  isClosed = false;
  onWake: (() => void) | undefined;
  onRestore: (() => void) | undefined;
  private readonly tables = new Map<number, RingTable>();
  /** The table of `domain`. The host has none. */
  private home!: RingTable;
  /** The counts of restores that `home` and onRestore have caught up with. */
  private followed = 0;
  private reported = 0;

  /**
   * @param domain - As of the last follow().
   * @param isInherited - Whether `domain` is from the environment, which a restore may have outdated.
   * @param rules - They take effect only if the bus is new.
   */
  constructor(
    path: string | undefined,
    public domain: number,
    private readonly isInherited: boolean,
    rules = LENIENT,
  ) {
    path ??= join(busParent(), `xen-argo-${process.geteuid?.() ?? 'user'}`);
    this.storage = openStorage(resolve(path), domain);
    try {
      const { wildcard, ...added } = rules;
      this.rules = { ...LENIENT, ...agreeFormat(this.storage, { ...FORMAT, wildcard }, added) };
      this.roster = new Roster(this.storage, domain, () => this.onWake?.());
    } catch (error) {
      this.storage.close();
      throw error;
    }
  }

  /** Whether this member's domain is. */
  get isDestroyed(): boolean {
    return this.home.destroyed || this.roster.own[HOME]! < 0;
  }

  /** For all members but the host, before anything else. */
  enterDomain(): void {
    const restoredAs = this.isInherited ? this.findTable(this.domain)?.restoredAs : undefined;
    if (!this.moveTo(restoredAs ?? this.domain)) this.announce();
    if (this.home.destroyed)
      throw new ArgoError('ESRCH', 'open', undefined, `domain ${this.domain} has been destroyed`);
  }

  /** How many restores there have been. A new one is reported, in the next turn. */
  countRestores(): number {
    const count = Atomics.load(this.roster.own, RESTORES);
    if (count !== this.reported) scheduler.soon(this.reportRestore);
    return (this.reported = count);
  }

  /** The table of the domain that this member is in now. Whoever restores that says so in its slot. */
  follow(): RingTable {
    if (this.roster.own[RESTORES] === this.followed) return this.home;
    const count = this.countRestores();
    const home = Atomics.load(this.roster.own, HOME);
    if (home > DOMID_FIRST_RESERVED) throw damaged(this.storage.path, 'its roster is garbled');
    if (home > 0) this.moveTo(home - 1);
    // Our children must land here too, even if another domain takes the old id.
    if (home > 0 && this.isInherited) process.env.XEN_ARGO_DOMAIN = String(this.domain);
    this.followed = count;
    return this.home;
  }

  assertUsable(syscall: string): void {
    if (this.isClosed) throw new ArgoError('EBADF', syscall, undefined, 'the bus is closed');
    if (this.failure) throw this.failure;
  }

  keepsApart(a: number, b: number): boolean {
    return this.rules.silo && a !== b && a !== 0 && b !== 0;
  }

  /** Undefined for a domain that nothing has happened to: it exists, and has no rings. */
  findTable(domain: number): RingTable | undefined {
    return (
      this.tables.get(domain) ??
      this.remember(domain, this.storage.find(`domain-${domain}`, TABLE_SIZE, true))
    );
  }

  table(domain: number): RingTable {
    return (
      this.findTable(domain) ??
      this.remember(domain, this.storage.create(`domain-${domain}`, TABLE_SIZE))!
    );
  }

  liveTables(): RingTable[] {
    return this.allTables().filter((table) => !table.destroyed);
  }

  /** In order of id. */
  allTables(): RingTable[] {
    const tables = [];
    for (const name of this.storage.names()) {
      const id = Number(/^domain-(0|[1-9]\d*)$/.exec(name)?.[1]);
      const table = id < DOMID_FIRST_RESERVED ? this.findTable(id) : undefined;
      if (table) tables.push(table);
    }
    return tables.sort((a, b) => a.domain - b.domain);
  }

  /** Tells those who watch the list of domains that it has changed. False if there are none. */
  announce(): boolean {
    const watchers = this.roster
      .others()
      .filter((slot) => Atomics.compareExchange(this.roster.at(slot), WATCHING, 1, 2) !== 0);
    for (const slot of watchers) this.storage.wake(slot);
    return watchers.length > 0;
  }

  /** Sets `failure` if files that this member uses have been deleted or overwritten. */
  verify(): void {
    if (this.failure) return;
    try {
      this.storage.verify?.();
      this.roster.verify();
    } catch (error) {
      if (error instanceof ArgoUnavailableError) this.failure = error;
    }
  }

  /** Removes what dead members left, and lets go of rings that have gone. */
  tidy(): void {
    const hasReaped = this.roster.reap((token, domain) => {
      const table = this.findTable(domain);
      for (const entry of table?.entries() ?? []) if (entry.owner === token) table?.remove(entry);
      const prefix = ringPrefix(token);
      for (const name of this.storage.names())
        if (name.startsWith(prefix)) this.storage.remove(name);
    });
    // It may have died between sending a message and ringing for it.
    if (hasReaped) for (const slot of this.roster.members()) this.storage.wake(slot);
    for (const table of this.tables.values()) table.prune();
  }

  close(): void {
    this.isClosed = true;
    this.onRestore = undefined;
    for (const table of this.tables.values()) table.close();
    this.roster.leave();
    this.storage.close();
  }

  /** Returns whether the domain was listed before. */
  private moveTo(domain: number): boolean {
    const known = this.findTable(domain);
    this.home = known ?? this.table(domain);
    this.roster.setDomain((this.domain = domain));
    return known !== undefined;
  }

  private readonly reportRestore = (): void => {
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

  private remember(domain: number, memory: ArrayBuffer | undefined): RingTable | undefined {
    const table = memory && new RingTable(domain, new Int32Array(memory), this.roster);
    if (table) this.tables.set(domain, table);
    return table;
  }
}
