import { XEN_ARGO_DOMID_ANY as ANY } from '../../abi/constants';
import type { DomainRecord } from '../../domains/contract';
import { excludes, nameKey, type Names, selects } from '../../domains/match';
import { allNamed, ambiguity, untrustedName } from '../../domains/names';
import { type DomainTable, isListed } from '../../domains/table';
import type { Wanted } from './spec';

export interface Resolution {
  /** Who should have a ring, with what the directory says of each. */
  readonly partners: Map<number, DomainRecord | undefined>;
  /** Why a name admits nobody, or fewer than it might. */
  readonly problems: Map<string, Error>;
}

/** One call of add() or remove() that still matters. */
interface Rule {
  readonly wanted: Wanted;
  readonly allows: boolean;
  /** The domain that a name admits, or that an id keeps out. */
  entry?: DomainRecord | undefined;
}

function keyOf(wanted: Wanted): number | string {
  if (typeof wanted !== 'object') return wanted;
  return 'name' in wanted ? `=${nameKey(wanted.name)}` : `~${nameKey(wanted.pattern)}`;
}

const isId = (wanted: Wanted): wanted is number => typeof wanted === 'number' && wanted !== ANY;

const isSameDomain = (a: DomainRecord, b: DomainRecord | undefined): boolean =>
  a.incarnation === b?.incarnation;

/** Admitting takes the toolstack's word. Keeping out takes anything that the domain goes by. */
function covers(rule: Rule, domain: number, entry: DomainRecord | undefined): boolean {
  const { wanted } = rule;
  if (typeof wanted === 'number') return wanted === domain;
  if (wanted === 'each' || !entry) return entry !== undefined;
  if (!rule.allows) return !!excludes(wanted, { ...entry, ...claimOf(entry) });
  return 'name' in wanted ? isSameDomain(entry, rule.entry) : !!selects(wanted, entry);
}

/** What a guest calls itself, as if that were its name. */
const claimOf = ({ name, claimedName }: DomainRecord): Names => ({
  name: claimedName ?? name,
  claimedName: undefined,
});

/** Who may use a port. Of the calls to add() and remove() that concern a domain, the last decides. */
export class GuestList {
  /** Oldest first. */
  private readonly rules = new Map<number | string, Rule>();
  /** As of the last reading of the directory. */
  private live = new Map<number, DomainRecord>();
  private hasRead = false;

  constructor(private readonly domains: DomainTable) {}

  /** Whether it can stand for any number of rings. */
  get isOpenEnded(): boolean {
    return this.some(
      ({ wanted, allows }) =>
        allows && (wanted === 'each' || (typeof wanted === 'object' && 'pattern' in wanted)),
    );
  }

  get needsDirectory(): boolean {
    return this.some(({ wanted }) => typeof wanted !== 'number');
  }

  /** The names and patterns that admit domains, and `'each'`. */
  get followed(): string[] {
    return [...this.rules.values()].flatMap(({ wanted, allows }) => {
      if (!allows || typeof wanted === 'number') return [];
      return wanted === 'each' ? wanted : 'name' in wanted ? wanted.name : wanted.pattern;
    });
  }

  add(wanted: Wanted): void {
    const former = this.rules.get(keyOf(wanted));
    this.append({ wanted, allows: true, entry: former?.allows ? former.entry : undefined });
  }

  /** Removing `'each'` or `'any'` keeps nobody out who was also added in another way. */
  remove(wanted: Wanted): void {
    this.rules.delete(keyOf(wanted));
    if (typeof wanted === 'object') this.append({ wanted, allows: false });
    else if (isId(wanted) && this.some((rule) => rule.allows && !isId(rule.wanted))) {
      this.append({ wanted, allows: false, entry: this.domains.get(wanted) });
    }
    this.prune(false);
  }

  hasId(partner: number): boolean {
    return this.rules.get(partner)?.allows === true;
  }

  /** Whether the domain was asked for by its id or name, and not just as one of many. */
  singlesOut(domain: number): boolean {
    return this.some(
      ({ allows, wanted, entry }) => allows && (wanted === domain || entry?.domain === domain),
    );
  }

  /** An id is that one domain, so it is forgotten when the domain dies. */
  forgetId(partner: number): boolean {
    return this.hasId(partner) && this.rules.delete(partner);
  }

  /** For when the names cannot be read. If they once could, dom0's daemon is only away, and bans stay. */
  forgetRemovedNames(): void {
    if (this.hasRead) return;
    for (const [key, { wanted, allows }] of this.rules) {
      if (!allows && typeof wanted === 'object') this.rules.delete(key);
    }
  }

  /** Whether the ring for `'any'` must turn this domain away. In doubt about its name, it must. */
  bars(domain: number): boolean {
    const listed = this.live.get(domain);
    const entry = this.domains.isLive(listed) || !this.domains.get(domain) ? listed : undefined;
    let isBarred = false;
    for (const rule of this.rules.values()) {
      const isInDoubt = !rule.allows && typeof rule.wanted === 'object' && !entry;
      if (rule.wanted === ANY) isBarred = false;
      else if (isInDoubt) isBarred = true;
      else if (covers(rule, domain, entry) && !this.hasLapsed(rule)) isBarred = !rule.allows;
    }
    return isBarred;
  }

  /** @param reading - A new reading of the directory, if there is one. */
  resolve(reading?: readonly DomainRecord[]): Resolution {
    if (reading) this.live = new Map(reading.map((entry) => [entry.domain, entry]));
    this.hasRead ||= reading !== undefined;
    const problems = new Map<string, Error>();
    for (const [key, rule] of this.rules) {
      const { wanted } = rule;
      if (typeof wanted === 'object') this.reviewName(rule, wanted, problems);
      else if (this.hasLapsed(rule)) this.rules.delete(key);
    }

    const newestFirst = [...this.rules.values()].reverse();
    const ids = [...this.rules.keys()].filter((key) => typeof key === 'number');
    const partners = new Map<number, DomainRecord | undefined>();
    for (const domain of new Set([...ids, ...this.live.keys()])) {
      const entry = this.live.get(domain);
      const decides = newestFirst.find((rule) => covers(rule, domain, entry));
      if (decides?.allows) partners.set(domain, entry);
      else this.forgetId(domain);
    }
    this.prune(reading !== undefined);
    if (!this.needsDirectory) this.live.clear();
    return { partners, problems };
  }

  /** The domain that has a name keeps it when a second comes. Of two that come together, neither gets it. */
  private reviewName(
    rule: Rule,
    wanted: Extract<Wanted, object>,
    problems: Map<string, Error>,
  ): void {
    const all = [...this.live.values()];
    for (const entry of all) {
      if (entry.claimedName !== undefined && selects(wanted, claimOf(entry)))
        problems.set(`@${entry.domain}`, untrustedName(entry));
    }
    if (!rule.allows || !('name' in wanted)) return;
    const found = allNamed(all, wanted.name);
    if (found.length > 1) problems.set(`=${wanted.name}`, ambiguity(wanted.name, found));
    rule.entry = found.find((entry) => found.length === 1 || isSameDomain(entry, rule.entry));
  }

  /** Whether an id that is kept out has passed to another domain. A guest does not get back in by a kexec. */
  private hasLapsed(rule: Rule): boolean {
    if (rule.allows || typeof rule.wanted !== 'number') return false;
    const { domains } = this;
    const then = (rule.entry &&= domains.latest(rule.entry));
    const now = domains.get(rule.wanted);
    const mayBeKexec = then?.uuid !== undefined && !!now && !isListed(now);
    return !domains.isLive(then) && !mayBeKexec;
  }

  private append(rule: Rule): void {
    const key = keyOf(rule.wanted);
    this.rules.delete(key);
    this.rules.set(key, rule);
  }

  /** Drops the removals that have nothing before them to overrule. */
  private prune(idsAreSettled: boolean): void {
    let [hasIds, hasOthers] = [false, false];
    for (const [key, { wanted, allows }] of this.rules) {
      const mayNameAnId = hasIds && !idsAreSettled && typeof wanted === 'object';
      if (allows && isId(wanted)) hasIds = true;
      else if (allows) hasOthers = true;
      else if (!hasOthers && !mayNameAnId) this.rules.delete(key);
    }
  }

  private some(test: (rule: Rule) => boolean): boolean {
    return [...this.rules.values()].some(test);
  }
}
