import { ArgoError } from '../../../../abi/errors';
import type { Directory, DomainEntry, Noticeboard, Probe } from '../../../../domains/contract';
import type { Bus } from './bus';
import { WATCHING } from './doorbell';
import type { RingTable } from './ring-table';

const NOTICE_VERSION = 1;

/** What a domain goes by. Each is a file. */
export const LABELS = ['name', 'uuid'] as const;
export type Labels = Record<(typeof LABELS)[number], string | undefined>;

/** The names that domain 0 shows to a guest, on a bus that does not let guests read names. */
interface Notice {
  version: number;
  /** The incarnation of the guest that it is for. */
  guest: string;
  shown: (DomainEntry & { incarnation: string })[];
}

export function readLabels({ storage }: Bus, domain: number): Labels {
  return { name: storage.readText(`name-${domain}`), uuid: storage.readText(`uuid-${domain}`) };
}

function isEntry(value: unknown): boolean {
  const { domain, name, uuid = '' } = Object(value) as Record<string, unknown>;
  const isName = name === null || typeof name === 'string';
  return Number.isInteger(domain) && isName && typeof uuid === 'string';
}

function parseNotice(text = ''): Notice | undefined {
  try {
    const notice = JSON.parse(text) as Notice;
    return notice.version === NOTICE_VERSION && notice.shown.every(isEntry) ? notice : undefined;
  } catch {
    return undefined;
  }
}

/** The bus's stand-in for xenstore. A domain is listed from when it has a table until it is destroyed. */
export class BusDirectory implements Directory, Probe, Noticeboard {
  readonly trustMs = 0;
  readonly noticeboard: Noticeboard = this;
  private onChange: (() => void) | undefined;
  private readonly labels = new WeakMap<RingTable, Labels & { renames: number }>();

  constructor(private readonly bus: Bus) {}

  get isPartial(): boolean {
    return !this.bus.rules.guestNames && this.bus.domain !== 0;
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
    if (this.isPartial) return this.readNotice();
    return this.bus.liveTables().map((table) => {
      const { domain, incarnation, renames } = table;
      if (this.labels.get(table)?.renames !== renames)
        this.labels.set(table, { ...readLabels(this.bus, domain), renames });
      const { name = null, uuid } = this.labels.get(table)!;
      return { domain, mark: String(incarnation), name, uuid };
    });
  }

  watch(onChange: (() => void) | undefined): void {
    this.onChange = onChange;
    Atomics.store(this.bus.roster.own, WATCHING, onChange ? 1 : 0);
  }

  /** Call it whenever the doorbell rings. */
  takeNews(): void {
    if (this.onChange && Atomics.compareExchange(this.bus.roster.own, WATCHING, 2, 1) === 2)
      this.onChange();
  }

  post(guest: DomainEntry, entries: readonly DomainEntry[] | undefined): Promise<void> {
    return this.changeNotice(guest, (file) => {
      if (!entries && this.bus.storage.readText(file) === undefined) return;
      const shown = (entries ?? []).map(({ domain, name, uuid, mark: incarnation }) => {
        return { domain, name, uuid, incarnation };
      });
      const notice = { version: NOTICE_VERSION, guest: guest.mark, shown };
      this.bus.storage.writeText(file, JSON.stringify(notice), true);
    });
  }

  withdraw(guest: DomainEntry): Promise<void> {
    return this.changeNotice(guest, (file) => {
      this.bus.storage.remove(file);
    });
  }

  /** Leaves out the domains that have ended since they were posted. Throws EACCES if nothing was. */
  private readNotice(): DomainEntry[] {
    const { bus } = this;
    const lives = new Map(bus.liveTables().map((each) => [each.domain, String(each.incarnation)]));
    const notice = parseNotice(bus.storage.readText(`shown-${bus.domain}`));
    if (notice && notice.guest === lives.get(bus.domain)) {
      return notice.shown
        .filter(({ domain, incarnation }) => lives.get(domain) === incarnation)
        .map(({ domain, name, uuid, incarnation: mark }) => ({ domain, name, uuid, mark }));
    }
    const detail =
      'this domain may not read the names of others: as on Xen, this bus lets only domain 0. ' +
      'Ids work without names, and "xen-argo daemon" in domain 0 can show names to a guest';
    throw new ArgoError('EACCES', 'xenstore', undefined, detail);
  }

  private changeNotice(guest: DomainEntry, change: (file: string) => void): Promise<void> {
    return new Promise((resolve) => {
      this.bus.assertUsable('domains');
      if (!this.bus.rules.guestNames) {
        change(`shown-${guest.domain}`);
        this.bus.announce();
      }
      resolve();
    });
  }
}
