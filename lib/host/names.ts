// Domains by name.
import { parseDomain } from '../abi/address';
import { ArgoError } from '../abi/errors';
import * as validate from '../support/validate';
import type { Directory, DomainInfo } from './contract';

const SUFFIX = /\.argo\.?$/i;
const MAX_NAME_LENGTH = 255;

/** Quoted, with nothing in it that a terminal would act on. */
export function quoteName(name: string): string {
  return JSON.stringify(name).replace(
    /[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu,
    (character) => `\\u{${character.codePointAt(0)!.toString(16)}}`,
  );
}

export function domainName(argument: string, value: unknown): string {
  if (typeof value !== 'string') throw validate.typeError(argument, "a domain's name", value);
  if (value.length > 0 && value.length <= MAX_NAME_LENGTH) return value;
  throw validate.rangeError(argument, `a name of 1 to ${MAX_NAME_LENGTH} characters`, value);
}

/** The id in `1.0.0.N`, `N` or `N.argo`, or the name in `NAME.argo`. Throws a RangeError for anything else. */
export function parseHost(host: string): number | { name: string } {
  const label = host.replace(SUFFIX, '');
  if (label === host || /^\d+$/.test(label)) return parseDomain(label);
  return { name: domainName('host', label) };
}

/** Names match in any letter case, since a URL lowers its host's. */
export function nameKey(name: string): string {
  return name.toLowerCase();
}

/** The one domain with this name, if any. Throws ENOTUNIQ if there are several. */
export function findByName<T extends DomainInfo>(all: readonly T[], name: string): T | undefined {
  const key = nameKey(name);
  const found = all.filter((each) => each.name !== null && nameKey(each.name) === key);
  if (found.length <= 1) return found[0];
  const which = found.map((each) => `${each.domain} is ${quoteName(each.name!)}`).join(', and ');
  const detail = `${quoteName(name)} is ambiguous: domain ${which}. Rename one, or use its id`;
  throw new ArgoError('ENOTUNIQ', 'lookup', undefined, detail);
}

export async function listDomains(directory: Directory): Promise<DomainInfo[]> {
  return (await directory.list()).map(({ domain, name }) => ({ domain, name }));
}

/** The id that this name has now. Rejects with ENOTFOUND if no live domain has it. */
export async function lookup(directory: Directory, name: string): Promise<number> {
  const found = findByName(await directory.list(), name);
  if (found) return found.domain;
  throw new ArgoError('ENOTFOUND', 'lookup', undefined, `no domain is named ${quoteName(name)}`);
}
