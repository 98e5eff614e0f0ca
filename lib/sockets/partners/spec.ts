// The domains that a socket is open to or sends to, as a user writes them.
import type { Partner } from '../../abi/address';
import { domainName, parseHost } from '../../domains/names';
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

export interface PartnerPlan {
  /** For 0: a free one. */
  readonly port: number;
  readonly wanted: readonly Wanted[];
  /** The user's, if they gave one. */
  readonly ringSize: number | undefined;
  /** The default where the plan has one partner. */
  readonly soleRingSize: number;
  /** In ms. 0 for none. */
  readonly handover: number;
}

export const optionalRingSize = (size: unknown): number | undefined =>
  size === undefined ? undefined : validate.ringSize('ringSize', size);

type PlanOption = 'port' | 'partner' | 'ringSize' | 'handover';

export function partnerPlan(
  { port, partner, ringSize, handover = 0 }: Partial<Record<PlanOption, unknown>>,
  soleRingSize: number,
): PartnerPlan {
  const wanted = Array.isArray(partner)
    ? Array.from(partner, (each, i) => wantedPartner(`partner[${i}]`, each))
    : [wantedPartner('partner', partner)];
  return {
    port: validate.uint32('port', port),
    wanted: [...new Set(wanted)],
    ringSize: optionalRingSize(ringSize),
    soleRingSize,
    handover: validate.milliseconds('handover', handover),
  };
}

/**
 * Where a stream or datagram is to go. A `domain` decides, since options that are meant for other code
 * often carry a `host`. The other two arguments are what an error calls those.
 */
export function destination(
  to: object,
  domainLabel = 'domain',
  hostLabel = 'host',
): number | { name: string } {
  const given = to as { domain?: unknown; host?: unknown };
  const { domain } = given;
  const host = domain === undefined ? given.host : undefined;
  if (typeof domain === 'string' && !/^\d*$/.test(domain)) {
    throw validate.typeError(domainLabel, "a number. For a name, use host: 'NAME.argo'", domain);
  }
  if (host === undefined) return validate.domainId(domainLabel, domain);
  if (typeof host !== 'string') throw validate.typeError(hostLabel, 'a string', host);
  try {
    return parseHost(host);
  } catch {
    throw validate.rangeError(hostLabel, 'NAME.argo, N.argo or 1.0.0.N', host);
  }
}
