import { scheduler, type Timer } from '../../domain/scheduler';
import type { Directory, DomainEntry } from '../../host/contract';
import { wordOf } from '../shared/roster';
import type { Bus } from './bus';
import type { DomainTable } from './domain-table';
import type { Residence } from './residence';
import { BusNoticeboard } from './noticeboard';
import { WATCHING } from './slot-words';

/** Release 0.0.1 opens and destroys domains without a word, so a watcher also looks this often. */
const LOOK_MS = 500;

/** What a domain goes by. Each is a file. */
export const LABELS = ['name', 'uuid'] as const;
export type Labels = Record<(typeof LABELS)[number], string | undefined>;

export function readLabels({ storage }: Bus, domain: number): Labels {
  return { name: storage.readText(`name-${domain}`), uuid: storage.readText(`uuid-${domain}`) };
}

/** The bus's stand-in for xenstore. A domain is listed from when it has a table until it is destroyed. */
export class BusDirectory implements Directory {
  readonly noticeboard: BusNoticeboard;
  private readonly watchers = new Set<{ onChange: () => void }>();
  private readonly labels = new WeakMap<DomainTable, Labels & { renames: number }>();
  private readonly word: number;
  private timer: Timer | undefined;
  private lastSeen: string | undefined;

  constructor(
    private readonly bus: Bus,
    private readonly residence: Residence,
  ) {
    this.word = wordOf(bus.roster.slot, WATCHING);
    this.noticeboard = new BusNoticeboard(bus);
  }

  get isPartial(): boolean {
    return !this.bus.rules.guestNames && this.residence.domain !== 0;
  }

  list(): Promise<DomainEntry[]> {
    return new Promise((resolve) => {
      this.bus.assertUsable('domains');
      if (this.isPartial) {
        resolve(this.noticeboard.read(this.residence.domain));
        return;
      }
      const entries = this.bus.liveTables().map((table) => {
        const { name = null, uuid } = this.labelsOf(table);
        return { domain: table.domain, incarnation: String(table.incarnation), name, uuid };
      });
      resolve(entries);
    });
  }

  watch(onChange: () => void): () => void {
    const watcher = { onChange };
    if (this.bus.isClosed) return () => undefined;
    if (this.watchers.size === 0) {
      Atomics.store(this.bus.roster.words, this.word, 1);
      this.lastSeen = this.summary();
      this.timer = scheduler.onSlowClock(LOOK_MS, this.look);
    }
    this.watchers.add(watcher);
    return () => {
      if (this.watchers.delete(watcher) && this.watchers.size === 0) this.close();
    };
  }

  /** Call it whenever the doorbell rings. */
  takeNews(): void {
    if (this.watchers.size === 0) return;
    if (Atomics.compareExchange(this.bus.roster.words, this.word, 2, 1) === 2) this.look();
  }

  close(): void {
    this.watchers.clear();
    this.timer?.cancel();
    Atomics.store(this.bus.roster.words, this.word, 0);
  }

  private labelsOf(table: DomainTable): Labels {
    const { renames } = table;
    const known = this.labels.get(table);
    if (known?.renames === renames) return known;
    const labels = { ...readLabels(this.bus, table.domain), renames };
    this.labels.set(table, labels);
    return labels;
  }

  /** Undefined if the bus cannot be read, which list() then explains. */
  private summary(): string | undefined {
    try {
      const tables = this.bus.liveTables();
      const shown = this.isPartial ? this.noticeboard.textOf(this.residence.domain) : '';
      return [
        shown,
        ...tables.map((table) => `${table.domain}.${table.incarnation}.${table.renames}`),
      ].join();
    } catch {
      return undefined;
    }
  }

  private readonly look = (): void => {
    const summary = this.summary();
    if (summary === this.lastSeen) return;
    this.lastSeen = summary;
    for (const watcher of [...this.watchers]) if (this.watchers.has(watcher)) watcher.onChange();
  };
}
