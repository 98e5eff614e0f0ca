// Domains by name.
import { parseDomain } from '../abi/address';
import { ArgoError } from '../abi/errors';
import { quote as quoteName } from '../support/text';
import * as validate from '../support/validate';
import type { Directory, DomainEntry, DomainInfo } from './contract';

const SUFFIX = /\.argo\.?$/i;
const MAX_NAME_LENGTH = 255;

export function domainName(argument: string, value: unknown): string {
  if (typeof value !== 'string') throw validate.typeError(argument, "a domain's name", value);
  if (value.length > 0 && value.length <= MAX_NAME_LENGTH) return value;
  throw validate.rangeError(argument, `a name of 1 to ${MAX_NAME_LENGTH} characters`, value);
}

/** The id in `1.0.0.N`, `N` or `N.argo`, or the name in `NAME.argo`. Throws a RangeError for anything else. */
export function parseHost(host: string): number | { name: string } {
  const label = host.replace(SUFFIX, '');
  if (label === host || /^\d+$/.test(label)) return parseDomain(label);
  // A guest may read no names, but knows this one.
  if (/^dom(ain-)?0$/i.test(label)) return 0;
  return { name: domainName('host', label) };
}

/** Names match in any letter case, since a URL lowers its host's. */
export function nameKey(name: string): string {
  return name.toLowerCase();
}

/** Whether a name fits a pattern, in which `*` stands for any run of characters. Both are keys. */
export function fitsPattern(name: string, pattern: string): boolean {
  const [first = '', ...parts] = pattern.split('*');
  const last = parts.pop();
  if (last === undefined) return name === pattern;
  let from = first.length;
  for (const part of parts) {
    const at = name.indexOf(part, from);
    if (at < 0) return false;
    from = at + part.length;
  }
  return name.startsWith(first) && name.endsWith(last) && from <= name.length - last.length;
}

/** The domains that a name stands for: those with that UUID, or else those so named. */
export function allNamed(all: readonly DomainEntry[], name: string): DomainEntry[] {
  const is = (text: string | null | undefined): boolean =>
    !!text && nameKey(text) === nameKey(name);
  const byUuid = all.filter((each) => is(each.uuid));
  return byUuid.length > 0 ? byUuid : all.filter((each) => is(each.name));
}

export function ambiguity(name: string, found: readonly DomainEntry[]): ArgoError {
  const which = found.map((each) => `${each.domain} is ${quoteName(each.name ?? '')}`);
  const detail = `${quoteName(name)} is ambiguous: domain ${which.join(', and ')}. Rename one, or use its id`;
  return new ArgoError('ENOTUNIQ', 'lookup', undefined, detail);
}

/** Tells the operator why a domain's `claimedName` does not count, and how to mend that. */
export function untrustedName({ domain, claimedName = '' }: DomainEntry): ArgoError {
  const path = `/local/domain/${domain}/name`;
  const detail =
    `domain ${domain} calls itself ${quoteName(claimedName)}, but a name that the guest can write ` +
    `counts for nothing. Use its id, or in dom0 run "xenstore-chmod ${path} n0 r${domain}" and ` +
    `then "xenstore-write ${path} NAME"`;
  return new ArgoError('ENOTFOUND', 'lookup', undefined, detail);
}

export async function listDomains(directory: Directory): Promise<DomainInfo[]> {
  return (await directory.list()).map(({ domain, name }) => ({ domain, name }));
}

/** The id that this name or UUID has now. Rejects with ENOTFOUND or ENOTUNIQ unless one live domain has it. */
export async function lookup(directory: Directory, name: string): Promise<number> {
  const all = await directory.list();
  const found = allNamed(all, name);
  if (found.length === 1) return found[0]!.domain;
  if (found.length > 1) throw ambiguity(name, found);
  const claimant = all.find(({ claimedName = '' }) => nameKey(claimedName) === nameKey(name));
  if (claimant) throw untrustedName(claimant);
  const among = directory.isPartial ? ` among those that dom0's policy shows to this guest` : '';
  const detail = `no domain is named ${quoteName(name)}${among}`;
  throw new ArgoError('ENOTFOUND', 'lookup', undefined, detail);
}
