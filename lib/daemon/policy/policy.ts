// What a policy decides. It does no I/O.
import { XEN_ARGO_DOMID_ANY } from '../../abi/constants';
import { TRUNK_PORT } from '../../abi/limits';
import type { DomainEntry } from '../../domains/contract';
import { excludes, type Match, type Names, selects } from '../../domains/match';
import { EPHEMERAL_PORTS } from '../../support/ports';
import { remember } from '../../support/recent';
import type { Kind } from './accounts';
import { type AccountNames, type Caller, isCaller } from './caller';
import { type Action, type DomainItem, EVERY, LAST_PORT, parse } from './parse';
import type { Entry, PortRange, Problem, Rule, Showing } from './parse';

/** The domain at the other end. */
export interface Subject extends Names {
  /** XEN_ARGO_DOMID_ANY asks whether some domain could be allowed. Each peer still needs a decision. */
  readonly domain: number;
}

/** Without a caller or a port, it asks whether any could be allowed. */
type Question = [caller: Caller | undefined, Action, port: number | undefined, Subject];

export interface Decision {
  readonly action: Action;
  readonly port: number | undefined;
  readonly allowed: boolean;
  /** Of the rule that decided. Null if none matched. */
  readonly file: string | null;
  readonly line: number | null;
  /** One line for the caller, which says what was decided and why. It names no domain. */
  readonly why: string;
  /** The part of `why` that gives the reason. */
  readonly reason: string;
}

const MOST_PROBLEMS_TOLD = 20;
const MOST_PORTS_REMEMBERED = 4096;

/** A policy cannot be used. The message has a line for each mistake. */
export class PolicyError extends Error {
  override readonly name = 'PolicyError';

  constructor(readonly problems: readonly Problem[]) {
    const lines = problems
      .slice(0, MOST_PROBLEMS_TOLD)
      .map(({ file, line, message }) => `${file}${line > 0 ? `:${line}` : ''}: ${message}`);
    const [next, more] = [problems[lines.length], problems.length - lines.length];
    if (next) lines.push(`${next.file}: and ${more} more lines with errors`);
    super(lines.join('\n'));
  }
}

function anyOf<T>(items: readonly T[], test: (item: T) => Match): Match {
  let result: Match = false;
  for (const item of items) {
    const match = test(item);
    if (match) return true;
    if (match === undefined) result = undefined;
  }
  return result;
}

function isDomain(items: readonly DomainItem[], subject: Subject, isDenial = false): Match {
  if (subject.domain === XEN_ARGO_DOMID_ANY) return !isDenial || items.includes(EVERY);
  return anyOf(items, (item) => {
    if (typeof item === 'number') return item === subject.domain;
    return item === EVERY || (isDenial ? excludes : selects)({ pattern: item }, subject);
  });
}

function isWho({ who, allows }: Rule, caller: Caller | undefined): Match {
  return caller ? anyOf(who, (it) => isCaller(it, caller, !allows)) : allows || who.includes(EVERY);
}

function isPort({ ports, allows }: Rule, port: number | undefined): boolean {
  if (port === undefined)
    return allows || ports.some(([first, last]) => last - first === LAST_PORT);
  return ports.some(([first, last]) => port >= first && port <= last);
}

function nameOf(caller: Caller | undefined): string {
  if (!caller) return 'a user';
  return `user ${caller.user && /^[\w.@$-]{1,64}$/.test(caller.user) ? caller.user : caller.uid}`;
}

export class Policy {
  readonly rules: Rule[] = [];
  readonly showings: Showing[] = [];
  readonly accountNames: AccountNames;
  /** The ranges of `listen` rules that single out ports which a library could pick. */
  private readonly assigned: PortRange[];
  /** For each caller, domain and port that was asked about: a bit for each rule that may concern it. */
  private readonly byObject = new WeakMap<Caller | Subject | Policy, Int32Array>();
  private readonly byPort = new Map<number, Int32Array>();

  /** Throws a PolicyError with every line that is wrong. */
  constructor(entries: Iterable<Entry | undefined>) {
    const problems = [];
    for (const entry of entries) {
      if (!entry) continue;
      if ('message' in entry) problems.push(entry);
      else if ('shown' in entry) this.showings.push(entry);
      else this.rules.push(entry);
    }
    if (problems.length > 0) throw new PolicyError(problems);
    const accounts = this.rules.flatMap(({ who }) => who).filter((who) => who !== EVERY);
    const namesOf = (kind: Kind): string[] => [
      ...new Set(accounts.flatMap((who) => (who.kind === kind && who.spelling) || [])),
    ];
    this.accountNames = { user: namesOf('user'), group: namesOf('group') };
    const [low, high] = EPHEMERAL_PORTS;
    this.assigned = this.rules
      .flatMap(({ actions, ports }) => (actions.includes('listen') ? ports : []))
      .filter(([first, last]) => first <= high && last >= low && (first > low || last < high));
  }

  static parse(text: string, file = 'policy'): Policy {
    return new Policy(parse(text, file));
  }

  /**
   * The first rule that matches decides. Where a name cannot be known, a `deny` that needs it denies,
   * and an `allow` that needs it allows nothing.
   */
  decide(...[caller, action, port, subject]: Question): Decision {
    const verdict = (allowed: boolean, reason: string, rule?: Rule): Decision => {
      const where =
        subject.domain === XEN_ARGO_DOMID_ANY ? 'any domain' : `domain ${subject.domain}`;
      const at = port === undefined ? 'any port' : `port ${port}`;
      const what = action === 'listen' ? `listen on ${at} for` : `connect to ${at} of`;
      const why = `${nameOf(caller)} ${allowed ? 'may' : 'may not'} ${what} ${where}: ${reason}`;
      const { file = null, line = null } = rule ?? {};
      return { action, port, allowed, file, line, reason, why };
    };
    if (port === TRUNK_PORT) return verdict(false, "that port is the daemon's own");
    let doubt = '';
    for (const rule of this.candidates(caller, action, port, subject)) {
      const { file, line, allows } = rule;
      const where = isDomain(rule.domains, subject, !allows);
      const place = `line ${line} of ${file}`;
      if (where && isWho(rule, caller))
        return verdict(allows, `${place} ${allows ? 'allows' : 'denies'} it`, rule);
      const whose = where
        ? "the name of the caller's user or group"
        : `that domain's ${subject.name === undefined ? 'name' : 'UUID'}`;
      const need = `${place} needs ${whose}, which cannot be known`;
      if (!allows) return verdict(false, need, rule);
      doubt ||= need;
    }
    return verdict(false, doubt || 'no line of the policy allows it');
  }

  /** Whether a library picks such ports for itself, and no `listen` rule singles this one out. */
  isUnassigned(port: number): boolean {
    const has = ([first, last]: PortRange): boolean => port >= first && port <= last;
    return has(EPHEMERAL_PORTS) && !this.assigned.some(has);
  }

  /** Whether some `allow` is about this caller. */
  allowsAnything(caller: Caller): boolean {
    return this.rules.some((rule) => rule.allows && isWho(rule, caller));
  }

  /** The domains that a guest may look up, or undefined if no `show` line is for it. */
  shownTo(guest: DomainEntry, all: readonly DomainEntry[]): DomainEntry[] | undefined {
    const lines = this.showings.filter(({ to }) => isDomain(to, guest));
    if (lines.length === 0) return undefined;
    const isShown = (entry: DomainEntry): boolean =>
      entry.claimedName === undefined && lines.some(({ shown }) => isDomain(shown, entry));
    return all.filter(isShown);
  }

  /** The rules that match, or might if all names were known, in order. */
  private *candidates(...[caller, action, port, subject]: Question): Generator<Rule> {
    const { rules, byPort, byObject } = this;
    const bitsOf = (test: (rule: Rule) => Match): Int32Array => {
      const bits = new Int32Array(Math.ceil(rules.length / 32));
      for (let i = 0; i < rules.length; i++) if (test(rules[i]!) !== false) bits[i >> 5]! |= 1 << i;
      return bits;
    };
    const key = 2 * (port ?? -1) + Number(action === 'listen');
    if (!byPort.has(key)) {
      const bits = bitsOf((rule) => rule.actions.includes(action) && isPort(rule, port));
      remember(byPort, key, bits, MOST_PORTS_REMEMBERED);
    }
    const bitsFor = (of: Caller | Subject | Policy, test: (rule: Rule) => Match): Int32Array =>
      byObject.get(of) ?? byObject.set(of, bitsOf(test)).get(of)!;
    const ports = byPort.get(key)!;
    const callers = bitsFor(caller ?? this, (rule) => isWho(rule, caller));
    const domains = bitsFor(subject, (rule) => isDomain(rule.domains, subject, !rule.allows));
    for (let i = 0; i < ports.length; i++) {
      for (let bits = ports[i]! & callers[i]! & domains[i]!; bits !== 0; bits &= bits - 1)
        yield rules[32 * i + 31 - Math.clz32(bits & -bits)]!;
    }
  }
}
