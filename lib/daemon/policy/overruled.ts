// Finds rules that can never decide. A `deny` below the `allow` that it was meant to narrow is the
// commonest mistake in a first-match policy.
import { fitsPattern } from '../../host/names';
import { type DomainItem, EVERY, type Rule, type Who } from './parse';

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

/** Each rule all of whose cases a single earlier rule decides the other way, with that rule's line. */
export function overruled(rules: readonly Rule[]): { line: number; by: number }[] {
  return rules.flatMap((rule) => {
    const first = rules.find((earlier) => hides(earlier, rule))!;
    return first.allows === rule.allows ? [] : [{ line: rule.line, by: first.line }];
  });
}
