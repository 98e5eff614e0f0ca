// Whom a server or datagram socket is open to, as a user writes it.
import type { Partner } from '../../abi/address';
import { domainName } from '../../domains/names';
import * as validate from '../../support/validate';

/**
 * A domain id; `'any'`, one ring for all; `'each'`, a ring for every domain; whichever domain has a
 * name or UUID; or every domain whose name fits a pattern, in which `*` stands for any characters.
 */
export type PartnerSpec = Partner | 'each' | { name: string } | { pattern: string };

/** A checked PartnerSpec, with `'any'` as XEN_ARGO_DOMID_ANY. */
export type Wanted = number | 'each' | { name: string } | { pattern: string };

export function wantedPartner(argument: string, value: unknown): Wanted {
  if (value === 'each') return value;
  if (typeof value === 'number' || value === 'any') return validate.partnerId(argument, value);
  if (typeof value === 'object' && value !== null && 'name' in value) {
    return { name: domainName(`${argument}.name`, value.name) };
  }
  if (typeof value === 'object' && value !== null && 'pattern' in value) {
    return { pattern: domainName(`${argument}.pattern`, value.pattern) };
  }
  const forms = "a domain id, 'any', 'each', { name } or { pattern }";
  throw validate.typeError(argument, forms + rightFormOf(value), value);
}

/** For a string that is probably an id, a name or a pattern. */
function rightFormOf(value: unknown): string {
  if (typeof value !== 'string' || !/^[\w*][\w*. -]{0,39}$/.test(value)) return '';
  const label = value.replace(/\.argo$/i, '');
  if (/^\d+$/.test(label)) return `. Write an id as a number: ${Number(label)}`;
  const key = label.includes('*') ? 'pattern' : 'name';
  return `. Write a ${key} as { ${key}: '${label}' }`;
}

export function wantedPartners(argument: string, value: unknown): Wanted[] {
  if (!Array.isArray(value)) return [wantedPartner(argument, value)];
  return [...new Set(Array.from(value, (each, i) => wantedPartner(`${argument}[${i}]`, each)))];
}
