import { XEN_ARGO_DOMID_ANY as ANY } from '../../abi/constants';
import type { DomainRecord } from '../../domains/contract';
import { excludes, nameKey, type Selector, selects } from '../../domains/match';
import { allNamed, ambiguity, untrustedName } from '../../domains/names';
import { type DomainTable, isListed } from '../../domains/table';
import type { Wanted } from './spec';

/** Hears why a partner or a name admits nobody, or fewer than it might. */
export type Note = (subject: number | string, error: Error) => void;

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

/** Admitting takes the toolstack's word. Keeping out takes anything that the domain goes by. */
function covers(rule: Rule, domain: number, entry: DomainRecord | undefined): boolean {
  const { wanted } = rule;
  if (typeof wanted === 'number') return wanted === domain;
  if (wanted === 'each' || !entry) return entry !== undefined;
  const { uuid, name, claimedName = name } = entry;
  if (!rule.allows) return !!excludes(wanted, { uuid, name: claimedName });
  return 'name' in wanted
    ? entry.incarnation === rule.entry?.incarnation
    : !!selects(wanted, entry);
}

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
    return this.following.some((wanted) => wanted === 'each' || 'pattern' in wanted);
  }

  get needsDirectory(): boolean {
    return this.some(({ wanted }) => typeof wanted !== 'number');
  }

  /** The names and patterns that admit domains, and `'each'`. */
  get following(): Exclude<Wanted, number>[] {
    const allowed = [...this.rules.values()].flatMap(({ wanted, allows }) =>
      allows ? wanted : [],
    );
    return allowed.filter((wanted) => typeof wanted !== 'number');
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
    this.prune();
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

  /** Who should have a ring. `reading` is a new reading of the directory, if there is one. */
  resolve(reading?: readonly DomainRecord[], note?: Note): Set<number> {
    if (reading) this.live = new Map(reading.map((entry) => [entry.domain, entry]));
    this.hasRead ||= reading !== undefined;
    for (const [key, rule] of this.rules) {
      const { wanted } = rule;
      if (typeof wanted === 'object') this.reviewName(rule, wanted, note);
      else if (this.hasLapsed(rule)) this.rules.delete(key);
    }

    const newestFirst = [...this.rules.values()].reverse();
    const ids = [...this.rules.keys()].filter((key) => typeof key === 'number');
    const partners = new Set<number>();
    for (const domain of new Set([...ids, ...this.live.keys()])) {
      const decides = newestFirst.find((rule) => covers(rule, domain, this.live.get(domain)));
      if (decides?.allows) partners.add(domain);
      else this.forgetId(domain);
    }
    this.prune();
    if (!this.needsDirectory) this.live.clear();
    return partners;
  }

  /** The domain that has a name keeps it when a second comes. Of two that come together, neither gets it. */
  private reviewName(rule: Rule, wanted: Selector, note?: Note): void {
    const all = [...this.live.values()];
    for (const entry of all) {
      if (entry.claimedName !== undefined && selects(wanted, { name: entry.claimedName }))
        note?.(`@${entry.domain}`, untrustedName(entry));
    }
    if (!rule.allows || !('name' in wanted)) return;
    const found = allNamed(all, wanted.name);
    if (found.length > 1) note?.(`=${wanted.name}`, ambiguity(wanted.name, found));
    rule.entry = found.find(
      (entry) => found.length === 1 || entry.incarnation === rule.entry?.incarnation,
    );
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
  private prune(): void {
    for (const [key, { allows }] of this.rules) {
      if (allows) return;
      this.rules.delete(key);
    }
  }

  private some(test: (rule: Rule) => boolean): boolean {
    return [...this.rules.values()].some(test);
  }
}
