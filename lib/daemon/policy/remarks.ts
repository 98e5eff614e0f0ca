// What is valid in a policy, and yet probably not what was meant.
import { fitsPattern, nameKey, selects } from '../../domains/match';
import { isDynamic, type Kind, systemAccounts } from './accounts';
import { type DomainItem, EVERY, type Place, type PortRange, type Rule, type Who } from './parse';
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

/** The leading bits that all its ports share. */
const stemOf = ([first, last]: PortRange): string =>
  (2 ** 32 + first).toString(2).slice(1, 1 + Math.clz32(first ^ last));

/** For three fields, a text for each item. An item covers another only if its text begins the other's. */
const stemsOf = ({ who, ports, domains }: Rule): string[][] => [
  who.map((each) => (each === EVERY ? '' : `${each.kind} ${each.is}`)),
  ports.map(stemOf),
  domains.map((item) => String(item).split(EVERY)[0]!),
];

/** A longer list is filed as if it were `*`. */
const MOST_STEMS = 8;

/**
 * Each rule all of whose cases a single earlier rule decides the other way, with that rule. A `deny`
 * below the `allow` that it was meant to narrow is the commonest mistake in such a policy.
 */
export function overruled(rules: readonly Rule[]): (Place & { by: number; byFile: string })[] {
  // Comparing all pairs would take minutes. So each rule is filed under its stems, field by field.
  const filed = new Map<string, number[]>();
  const extend = (keys: string[], stems: string[]): string[] =>
    keys.flatMap((key) => stems.map((stem) => `${key}${stem}\n`));
  return rules.flatMap((rule, index) => {
    let [own, wider] = [[''], ['']];
    for (const stems of stemsOf(rule)) {
      own = extend(own, stems.length > MOST_STEMS ? [''] : stems);
      for (const key of own) if (!filed.get(key)?.push(index)) filed.set(key, [index]);
      const starts = Array.from({ length: stems[0]!.length + 1 }, (_, i) => stems[0]!.slice(0, i));
      wider = extend(wider, starts).filter((key) => filed.has(key));
    }
    const firsts = wider.map((key) => filed.get(key)!.find((i) => hides(rules[i]!, rule)) ?? index);
    const { allows, file: byFile, line: by } = rules[Math.min(...firsts)]!;
    return allows === rule.allows ? [] : [{ file: rule.file, line: rule.line, by, byFile }];
  });
}

/** The users and groups that the rules name and this machine lacks. A misspelt `deny` denies nobody. */
export async function unknownAccounts({
  rules,
  accountNames,
}: Policy): Promise<(Place & { kind: Kind; name: string })[]> {
  const keysOf = async (kind: Kind): Promise<Set<number | string>> => {
    const others = await systemAccounts.withNames(kind, accountNames[kind]);
    const listed = systemAccounts.listed(kind);
    return new Set([
      ...listed.names.keys(),
      ...[...listed.ids.keys(), ...others.ids.keys()].map(nameKey),
    ]);
  };
  const known = { user: await keysOf('user'), group: await keysOf('group') };
  return rules.flatMap(({ file, line, who }) =>
    who
      .filter((each) => each !== EVERY)
      .filter(({ kind, is }) => !known[kind].has(is) && (typeof is === 'string' || isDynamic(is)))
      .map(({ kind, is }) => ({ file, line, kind, name: String(is) })),
  );
}

/** The names, patterns and UUIDs that match none of these domains. */
export function unknownDomains(
  { rules, showings }: Policy,
  all: readonly Subject[],
): (Place & { name: string })[] {
  return [...rules, ...showings].flatMap(({ file, line, ...rest }) =>
    ('domains' in rest ? rest.domains : [...rest.shown, ...rest.to])
      .filter((item) => typeof item === 'string')
      .filter((pattern) => pattern !== EVERY && !all.some((each) => selects({ pattern }, each)))
      .map((name) => ({ file, line, name })),
  );
}
