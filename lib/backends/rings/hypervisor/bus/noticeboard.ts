import { ArgoError } from '../../../../abi/errors';
import type { DomainEntry, Noticeboard } from '../../../../domains/contract';
import type { Bus } from './bus';

const VERSION = 1;

interface Notice {
  version: number;
  /** The incarnation of the guest that it is for. */
  guest: string;
  shown: (DomainEntry & { incarnation: string })[];
}

const fileOf = (guest: number): string => `shown-${guest}`;

function isEntry(value: unknown): boolean {
  const { domain, name, uuid = '' } = Object(value) as Record<string, unknown>;
  const isName = name === null || typeof name === 'string';
  return Number.isInteger(domain) && isName && typeof uuid === 'string';
}

function parseNotice(text = ''): Notice | undefined {
  try {
    const notice = JSON.parse(text) as Notice;
    return notice.version === VERSION && notice.shown.every(isEntry) ? notice : undefined;
  } catch {
    return undefined;
  }
}

/** The names that domain 0 shows to guests, on a bus that does not let them read names. */
export class BusNoticeboard implements Noticeboard {
  constructor(private readonly bus: Bus) {}

  post(guest: DomainEntry, shown: readonly DomainEntry[] | undefined): Promise<void> {
    return this.change(() => {
      if (!shown && this.textOf(guest.domain) === undefined) return;
      const entries = (shown ?? []).map(({ domain, name, uuid, mark: incarnation }) => {
        return { domain, name, uuid, incarnation };
      });
      const notice = { version: VERSION, guest: guest.mark, shown: entries };
      this.bus.storage.writeText(fileOf(guest.domain), JSON.stringify(notice));
    });
  }

  withdraw(guest: DomainEntry): Promise<void> {
    return this.change(() => {
      this.bus.storage.remove(fileOf(guest.domain));
    });
  }

  textOf(guest: number): string | undefined {
    return this.bus.storage.readText(fileOf(guest));
  }

  /** Leaves out the domains that have ended since they were posted. Throws EACCES if nothing was. */
  read(guest: number): DomainEntry[] {
    const lives = new Map(
      this.bus.liveTables().map(({ domain, incarnation }) => [domain, String(incarnation)]),
    );
    const notice = parseNotice(this.textOf(guest));
    if (notice && notice.guest === lives.get(guest)) {
      const live = notice.shown.filter(
        ({ domain, incarnation }) => lives.get(domain) === incarnation,
      );
      return live.map(({ domain, name, uuid, incarnation: mark }) => ({
        domain,
        name,
        uuid,
        mark,
      }));
    }
    const detail =
      'this domain may not read the names of others: as on Xen, this bus lets only domain 0. ' +
      'Ids work without names, and "xen-argo daemon" in domain 0 can show names to a guest';
    throw new ArgoError('EACCES', 'xenstore', undefined, detail);
  }

  private change(action: () => void): Promise<void> {
    return new Promise((resolve) => {
      this.bus.assertUsable('domains');
      if (!this.bus.rules.guestNames) {
        action();
        this.bus.announce();
      }
      resolve();
    });
  }
}
