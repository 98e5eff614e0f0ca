// What is valid in a policy, and yet probably not what was meant.
import { fitsPattern, nameKey, selects } from '../../domains/match';
import { isDynamic, type Kind, systemAccounts } from './accounts';
import { type DomainItem, EVERY, type Rule, type Who } from './parse';
import type { Policy, Subject } from './policy';

const isWithin = <T>(
  inner: readonly T[],
  outer: readonly T[],
  covers: (a: T, b: T) => boolean,
): boolean => inner.every((item) => outer.some((wider) => covers(wider, item)));

const coversCaller = (a: Who, b: Who): boolean =>
  a === EVERY || (b !== EVERY && a.kind === b.kind && a.is === b.is);

const coversDomain = (a: DomainItem, b: DomainItem): boolean =>
  typeof a === 'string' && typeof b === 'string' ? fitsPattern(b, a) : a === EVERY || a === b;

function hides(earlier: Rule, rule: Rule): boolean {
  return (
    isWithin(rule.actions, earlier.actions, (a, b) => a === b) &&
    isWithin(rule.ports, earlier.ports, (a, b) => a[0] <= b[0] && b[1] <= a[1]) &&
    isWithin(rule.who, earlier.who, coversCaller) &&
    isWithin(rule.domains, earlier.domains, coversDomain)
  );
}

/**
 * Each rule all of whose cases a single earlier rule decides the other way, with that rule's line. A
 * `deny` below the `allow` that it was meant to narrow is the commonest mistake in such a policy.
 */
export function overruled(rules: readonly Rule[]): { line: number; by: number }[] {
  return rules.flatMap((rule) => {
    const first = rules.find((earlier) => hides(earlier, rule))!;
    return first.allows === rule.allows ? [] : [{ line: rule.line, by: first.line }];
  });
}

/** The users and groups that the rules name and this machine lacks. A misspelt `deny` denies nobody. */
export async function unknownAccounts({
  rules,
  accountNames,
}: Policy): Promise<{ line: number; kind: Kind; name: string }[]> {
  const keysOf = async (kind: Kind): Promise<Set<number | string>> => {
    const others = await systemAccounts.withNames(kind, accountNames[kind]);
    const listed = systemAccounts.listed(kind);
    return new Set([
      ...listed.names.keys(),
      ...[...listed.ids.keys(), ...others.ids.keys()].map(nameKey),
    ]);
  };
  const known = { user: await keysOf('user'), group: await keysOf('group') };
  return rules.flatMap(({ line, who }) =>
    who
      .filter((each) => each !== EVERY)
      .filter(({ kind, is }) => !known[kind].has(is) && (typeof is === 'string' || isDynamic(is)))
      .map(({ kind, is }) => ({ line, kind, name: String(is) })),
  );
}

/** The names, patterns and UUIDs that match none of these domains. */
export function unknownDomains(
  { rules, showings }: Policy,
  all: readonly Subject[],
): { line: number; name: string }[] {
  const lines: Pick<Rule, 'line' | 'domains'>[] = [
    ...rules,
    ...showings.map(({ line, shown, to }) => ({ line, domains: [...shown, ...to] })),
  ];
  return lines.flatMap(({ line, domains }) =>
    domains
      .filter((item) => typeof item === 'string')
      .filter((pattern) => pattern !== EVERY && !all.some((each) => selects({ pattern }, each)))
      .map((name) => ({ line, name })),
  );
}
