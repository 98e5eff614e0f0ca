import { existsSync } from 'node:fs';
import { join, resolve } from 'node:path';

import { addon, findAddon } from '../../native/load';
import { FolderStorage } from '../shared/folder-storage';
import { agreeFormat, FORMAT_FILE } from '../shared/format';
import type { Roster } from '../shared/roster';
import type { Storage } from '../shared/storage';
import { DomainTable, ringPrefix, TABLE_SIZE, tableName } from './domain-table';
import { Doorbell } from './doorbell';
import { MemoryStorage } from './memory-storage';

const FORMAT = { kind: 'xen-argo bus', version: 1 };

/** Stands for the host itself, which belongs to no domain. */
export const NO_DOMAIN = -1;

/** Where buses go by default. The same for every process of a user, whatever its environment. */
export function busParent(): string {
  return existsSync('/dev/shm') ? '/dev/shm' : process.getBuiltinModule('node:os').tmpdir();
}

export function defaultBusPath(): string {
  return join(busParent(), `xen-argo-${process.geteuid?.() ?? 'user'}`);
}

function openStorage(path: string): Storage {
  // A bus on disk is there to be shared: never quietly use another of the same name.
  if (existsSync(join(path, FORMAT_FILE)) && process.env.XEN_ARGO_ADDON !== 'none') addon();
  return findAddon() ? new FolderStorage(path) : new MemoryStorage(path);
}

/** One member's view of a software host. */
export class Bus {
  readonly storage: Storage;
  readonly wildcard: boolean;
  readonly doorbell: Doorbell;
  readonly roster: Roster;
  private readonly tables = new Map<number, DomainTable>();

  /** @param wildcard - Takes effect only if the bus is new. */
  constructor(path: string, domain: number, wildcard = true) {
    this.storage = openStorage(resolve(path));
    try {
      this.wildcard = agreeFormat(this.storage, { ...FORMAT, wildcard }).wildcard;
      this.doorbell = new Doorbell(this.storage, domain);
      this.roster = this.doorbell.roster;
    } catch (error) {
      this.storage.close();
      throw error;
    }
  }

  /** Undefined for a domain that nothing has happened to: it exists, and has no rings. */
  findTable(domain: number): DomainTable | undefined {
    const known = this.tables.get(domain);
    if (known) return known;
    const memory = this.storage.find(tableName(domain), TABLE_SIZE);
    return memory && this.remember(domain, memory);
  }

  table(domain: number): DomainTable {
    return (
      this.tables.get(domain) ??
      this.remember(domain, this.storage.create(tableName(domain), TABLE_SIZE))
    );
  }

  /** Removes the domain's rings, those partnered with it, and its waits. Wakes nobody, like Xen. */
  destroyDomain(domain: number): void {
    this.table(domain).markDestroyed();
    for (const name of this.storage.names()) {
      const id = /^domain-(\d+)$/.exec(name)?.[1];
      const table = id === undefined ? undefined : this.findTable(Number(id));
      table?.locked(() => {
        for (const entry of table.entries()) {
          if (table.domain === domain || entry.partner === domain) table.remove(entry);
          const ring = table.open(entry)?.ring;
          if (!ring?.begin()) continue;
          ring.removeWaiter(domain);
          ring.commit();
        }
      });
    }
  }

  /** Removes what dead members left, and lets go of rings that have gone. */
  tidy(): void {
    this.roster.reap((token, domain) => {
      const table = this.findTable(domain);
      for (const entry of table?.entries() ?? []) if (entry.owner === token) table?.remove(entry);
      for (const name of this.storage.names()) {
        if (name.startsWith(ringPrefix(token))) this.storage.remove(name);
      }
      // It may have died between sending a message and ringing for it.
      this.doorbell.wakeAll();
    });
    for (const table of this.tables.values()) table.prune();
  }

  close(): void {
    for (const table of this.tables.values()) table.close();
    this.roster.leave();
    this.storage.close();
  }

  private remember(domain: number, memory: ArrayBuffer): DomainTable {
    const table = new DomainTable(domain, memory, this.storage, this.roster);
    this.tables.set(domain, table);
    return table;
  }
}
