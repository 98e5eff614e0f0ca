import type { Directory, DomainEntry, Probe } from '../../../../domains/contract';
import { wordOf } from '../shared/roster';
import type { Bus } from './bus';
import type { DomainMembership } from './membership';
import { BusNoticeboard } from './noticeboard';
import type { RingTable } from './ring-table';
import { WATCHING } from './slot-words';

/** What a domain goes by. Each is a file. */
export const LABELS = ['name', 'uuid'] as const;
export type Labels = Record<(typeof LABELS)[number], string | undefined>;

export function readLabels({ storage }: Bus, domain: number): Labels {
  return { name: storage.readText(`name-${domain}`), uuid: storage.readText(`uuid-${domain}`) };
}

/** The bus's stand-in for xenstore. A domain is listed from when it has a table until it is destroyed. */
export class BusDirectory implements Directory, Probe {
  readonly trustMs = 0;
  readonly noticeboard: BusNoticeboard;
  private onChange: (() => void) | undefined;
  private readonly labels = new WeakMap<RingTable, Labels & { renames: number }>();
  private readonly word: number;

  constructor(
    private readonly bus: Bus,
    private readonly membership: DomainMembership,
  ) {
    this.word = wordOf(bus.roster.slot, WATCHING);
    this.noticeboard = new BusNoticeboard(bus);
  }

  get isPartial(): boolean {
    return !this.bus.rules.guestNames && this.membership.domain !== 0;
  }

  probe(domain: number): number | undefined {
    try {
      const table = this.bus.findTable(domain);
      return table?.destroyed ? 0 : 1 + (table?.incarnation ?? 0);
    } catch {
      // Using a table that cannot be opened says why.
      return undefined;
    }
  }

  list(): DomainEntry[] {
    this.bus.assertUsable('domains');
    if (this.isPartial) return this.noticeboard.read(this.membership.domain);
    return this.bus.liveTables().map((table) => {
      const { name = null, uuid } = this.labelsOf(table);
      return { domain: table.domain, mark: String(table.incarnation), name, uuid };
    });
  }

  watch(onChange: (() => void) | undefined): void {
    this.onChange = onChange;
    Atomics.store(this.bus.roster.words, this.word, onChange ? 1 : 0);
  }

  /** Call it whenever the doorbell rings. */
  takeNews(): void {
    if (this.onChange && Atomics.compareExchange(this.bus.roster.words, this.word, 2, 1) === 2)
      this.onChange();
  }

  private labelsOf(table: RingTable): Labels {
    const { renames } = table;
    const known = this.labels.get(table);
    if (known?.renames === renames) return known;
    const labels = { ...readLabels(this.bus, table.domain), renames };
    this.labels.set(table, labels);
    return labels;
  }
}
