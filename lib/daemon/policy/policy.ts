// What a policy decides. It does no I/O.
import { XEN_ARGO_DOMID_ANY } from '../../abi/constants';
import type { DomainEntry } from '../../domains/contract';
import { excludes, type Match, type Names, selects } from '../../domains/match';
import type { Kind } from './accounts';
import { type AccountNames, type Caller, isCaller } from './caller';
import { type Action, type DomainItem, EVERY, parse } from './parse';
import type { Entry, Problem, Rule, Showing } from './parse';

/** The domain at the other end. */
export interface Subject extends Names {
  /** XEN_ARGO_DOMID_ANY asks whether some domain could be allowed. Each peer still needs a decision. */
  readonly domain: number;
}

export interface Decision {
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

function describe({ user, uid }: Caller, action: Action, port: number, domain: number): string[] {
  const who = user && /^[\w.@$-]{1,64}$/.test(user) ? `user ${user}` : `user ${uid}`;
  const where = domain === XEN_ARGO_DOMID_ANY ? 'any domain' : `domain ${domain}`;
  const isListen = action === 'listen';
  return [
    who,
    isListen ? `listen on port ${port} for ${where}` : `connect to port ${port} of ${where}`,
  ];
}

export class Policy {
  readonly rules: Rule[] = [];
  readonly showings: Showing[] = [];
  readonly accountNames: AccountNames;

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
  }

  static parse(text: string, file = 'policy'): Policy {
    return new Policy(parse(text, file));
  }

  /**
   * The first rule that matches decides. Where a name cannot be known, a `deny` that needs it denies,
   * and an `allow` that needs it allows nothing.
   */
  decide(caller: Caller, action: Action, port: number, subject: Subject): Decision {
    const verdict = (allowed: boolean, rule: Rule | undefined, reason: string): Decision => {
      const words = describe(caller, action, port, subject.domain);
      return {
        allowed,
        file: rule?.file ?? null,
        line: rule?.line ?? null,
        reason,
        why: `${words.join(allowed ? ' may ' : ' may not ')}: ${reason}`,
      };
    };
    let doubt = '';
    for (const rule of this.rules) {
      const { file, line, allows } = rule;
      if (!rule.actions.includes(action)) continue;
      if (!rule.ports.some(([first, last]) => port >= first && port <= last)) continue;
      const who = anyOf(rule.who, (each) => isCaller(each, caller, !allows));
      const where = who === false ? false : isDomain(rule.domains, subject, !allows);
      if (where === false) continue;
      if (who && where) {
        return verdict(allows, rule, `line ${line} of ${file} ${allows ? 'allows' : 'denies'} it`);
      }
      const whose = where
        ? "the name of the caller's user or group"
        : `that domain's ${subject.name === undefined ? 'name' : 'UUID'}`;
      const need = `line ${line} of ${file} needs ${whose}, which cannot be known`;
      if (!allows) return verdict(false, rule, need);
      doubt ||= need;
    }
    return verdict(false, undefined, doubt || 'no line of the policy allows it');
  }

  /** Whether some `allow` is about this caller. */
  allowsAnything(caller: Caller): boolean {
    return this.rules.some(
      ({ allows, who }) => allows && who.some((one) => isCaller(one, caller, false)),
    );
  }

  /** The domains that a guest may look up, or undefined if no `show` line is for it. */
  shownTo(guest: DomainEntry, all: readonly DomainEntry[]): DomainEntry[] | undefined {
    const lines = this.showings.filter(({ to }) => isDomain(to, guest));
    if (lines.length === 0) return undefined;
    const isShown = (entry: DomainEntry): boolean =>
      entry.claimedName === undefined && lines.some(({ shown }) => isDomain(shown, entry));
    return all.filter(isShown);
  }
}
