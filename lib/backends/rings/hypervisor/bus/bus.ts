import { join, resolve } from 'node:path';

import { DOMID_FIRST_RESERVED } from '../../../../abi/constants';
import { ArgoError, ArgoUnavailableError } from '../../../../abi/errors';
import { addon, findAddon, isAddonDeclined, warnOfNoAddon } from '../../../../native/load';
import { exists } from '../../../../support/files';
import { FolderStorage } from '../shared/folder-storage';
import { agreeFormat, FORMAT_FILE } from '../shared/format';
import { type Roster, wordOf } from '../shared/roster';
import { damaged } from '../shared/state-errors';
import type { Storage } from '../shared/storage';
import { Doorbell } from './doorbell';
import { hasMemoryFolder, MemoryStorage } from './memory-storage';
import { RingTable, ringPrefix, TABLE_SIZE, tableName } from './ring-table';
import { WATCHING } from './slot-words';

const FORMAT = { kind: 'xen-argo bus', version: 1 };

/** What a bus allows. Each can be as strict as on a real host. */
export interface BusRules {
  /** Whether a ring may have `'any'` as its partner. */
  readonly wildcard: boolean;
  /** Whether a domain other than 0 may read the names of domains. */
  readonly guestNames: boolean;
  /** Whether guests may talk only to domain 0 and to themselves. */
  readonly silo: boolean;
}

export const LENIENT: BusRules = { wildcard: true, guestNames: true, silo: false };

/** Stands for the host itself, which belongs to no domain. */
export const NO_DOMAIN = -1;

/** Where buses go by default. The same for every process of a user, whatever its environment. */
export function busParent(): string {
  return exists('/dev/shm') ? '/dev/shm' : process.getBuiltinModule('node:os').tmpdir();
}

export function defaultBusPath(): string {
  return join(busParent(), `xen-argo-${process.geteuid?.() ?? 'user'}`);
}

function openStorage(path: string, domain: number): Storage {
  if (findAddon()) return new FolderStorage(path);
  // A bus on disk is there to be shared: never quietly use another of the same name.
  if (!isAddonDeclined() && exists(join(path, FORMAT_FILE))) addon();
  // Tests that made their own bus expect no other process on it.
  if (domain !== NO_DOMAIN && !hasMemoryFolder(path)) warnOfNoAddon();
  return new MemoryStorage(path);
}

/** One member's view of a software host. */
export class Bus {
  readonly storage: Storage;
  readonly rules: BusRules;
  readonly doorbell: Doorbell;
  readonly roster: Roster;
  /** Set for good once the bus is found deleted or garbled. */
  failure: ArgoError | undefined;
  isClosed = false;
  private readonly tables = new Map<number, RingTable>();

  /** @param rules - They take effect only if the bus is new. */
  constructor(path: string, domain: number, rules = LENIENT) {
    this.storage = openStorage(resolve(path), domain);
    try {
      const { wildcard, ...added } = rules;
      this.rules = { ...LENIENT, ...agreeFormat(this.storage, { ...FORMAT, wildcard }, added) };
      this.doorbell = new Doorbell(this.storage, domain);
      this.roster = this.doorbell.roster;
    } catch (error) {
      this.storage.close();
      throw error;
    }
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
    const known = this.tables.get(domain);
    if (known) return known;
    const memory = this.storage.find(tableName(domain), TABLE_SIZE, true);
    return memory && this.remember(domain, memory);
  }

  table(domain: number): RingTable {
    return (
      this.tables.get(domain) ??
      this.remember(domain, this.storage.create(tableName(domain), TABLE_SIZE))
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

  /** This member is in another domain from now on. */
  moveTo(domain: number): void {
    this.roster.setDomain(domain);
    for (const table of this.tables.values()) table.forgetMatches();
  }

  /** Tells those who watch the list of domains that it has changed. False if there are none. */
  announce(): boolean {
    const { roster } = this;
    let any = false;
    for (const slot of roster.others()) {
      if (Atomics.compareExchange(roster.words, wordOf(slot, WATCHING), 1, 2) === 0) continue;
      this.storage.wake(slot);
      any = true;
    }
    return any;
  }

  /** Sets `failure` if files that this member uses have been deleted or overwritten. */
  verify(): void {
    if (this.failure) return;
    try {
      this.storage.verify();
      if (!this.roster.isIntact) throw damaged(this.storage.path, 'roster has been overwritten');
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
    if (hasReaped) this.doorbell.wakeAll();
    for (const table of this.tables.values()) table.prune();
  }

  close(): void {
    this.isClosed = true;
    for (const table of this.tables.values()) table.close();
    this.roster.leave();
    this.storage.close();
  }

  private remember(domain: number, memory: ArrayBuffer): RingTable {
    const table = new RingTable(domain, memory, this.storage, this.roster);
    this.tables.set(domain, table);
    return table;
  }
}
