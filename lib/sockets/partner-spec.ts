// Whom a server or datagram socket is open to, as a user writes it.
import type { Partner } from '../abi/address';
import { domainName } from '../host/names';
import * as validate from '../support/validate';

/** A domain id; `'any'`, one ring for all; `'each'`, a ring for every domain; or whichever has a name. */
export type PartnerSpec = Partner | 'each' | { name: string };

/** A checked PartnerSpec, with `'any'` as XEN_ARGO_DOMID_ANY. */
export type Wanted = number | 'each' | { name: string };

export function wantedPartner(argument: string, value: unknown): Wanted {
  if (value === 'each') return value;
  if (typeof value === 'number' || value === 'any') return validate.partnerId(argument, value);
  if (typeof value === 'object' && value !== null && 'name' in value) {
    return { name: domainName(`${argument}.name`, value.name) };
  }
  throw validate.typeError(argument, "a domain id, 'any', 'each' or { name }", value);
}

export function wantedPartners(argument: string, value: unknown): Wanted[] {
  if (!Array.isArray(value)) return [wantedPartner(argument, value)];
  if (value.length === 0) throw validate.rangeError(argument, 'at least one domain', value);
  return [...new Set(Array.from(value, (each, i) => wantedPartner(`${argument}[${i}]`, each)))];
}
