// Domains by name.
import { parseDomain } from '../abi/address';
import { ArgoError } from '../abi/errors';
import { quote as quoteName } from '../support/text';
import * as validate from '../support/validate';
import type { DomainInfo, DomainRecord } from './contract';
import { nameKey, selects } from './match';
import type { DomainTable } from './table';

const SUFFIX = /\.argo\.?$/i;
const MAX_NAME_LENGTH = 255;
/** A directory that takes longer than this holds up no stream or datagram. Its peer then has no name. */
export const NAME_PATIENCE_MS = 2000;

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

export function allNamed(all: readonly DomainRecord[], name: string): DomainRecord[] {
  return all.filter((each) => selects({ name }, each));
}

export function ambiguity(name: string, found: readonly DomainRecord[]): ArgoError {
  const which = found.map((each) => `${each.domain} is ${quoteName(each.name ?? '')}`);
  const detail = `${quoteName(name)} is ambiguous: domain ${which.join(', and ')}. Rename one, or use its id`;
  return new ArgoError('ENOTUNIQ', 'lookup', undefined, detail);
}

/** Tells the operator why a domain's `claimedName` does not count, and how to mend that. */
export function untrustedName({ domain, claimedName = '' }: DomainRecord): ArgoError {
  const path = `/local/domain/${domain}/name`;
  const detail =
    `domain ${domain} calls itself ${quoteName(claimedName)}, but a name that the guest can write ` +
    `counts for nothing. Use its id, or in dom0 run "xenstore-chmod ${path} n0 r${domain}" and ` +
    `then "xenstore-write ${path} NAME"`;
  return new ArgoError('ENOTFOUND', 'lookup', undefined, detail);
}

export function toInfo({ domain, name = null }: DomainRecord): DomainInfo {
  return { domain, name };
}

/** Throws ENOTFOUND or ENOTUNIQ unless one domain of the last reading has this name or UUID. */
export function findNamed(table: DomainTable, name: string): DomainRecord {
  if (table.failure) throw table.failure;
  const all = table.listed();
  const found = allNamed(all, name).filter((each) => table.isLive(each));
  if (found.length === 1) return found[0]!;
  if (found.length > 1) throw ambiguity(name, found);
  const claimant = all.find(({ claimedName = '' }) => nameKey(claimedName) === nameKey(name));
  if (claimant) throw untrustedName(claimant);
  const { isPartial } = table.directory;
  const among = isPartial ? ` among those that dom0's policy shows to this guest` : '';
  const detail = `no domain is named ${quoteName(name)}${among}`;
  throw new ArgoError('ENOTFOUND', 'lookup', undefined, detail);
}

/** The domain with this name or UUID, if the table is current and has just one. */
export function knownAs(table: DomainTable, name: string): DomainRecord | undefined {
  const found = table.isCurrent() ? allNamed(table.listed(), name) : [];
  return found.length === 1 && table.isLive(found[0]) ? found[0] : undefined;
}

/** As findNamed(), after a fresh reading. */
export async function lookup(table: DomainTable, name: string): Promise<DomainRecord> {
  await table.list();
  return findNamed(table, name);
}
