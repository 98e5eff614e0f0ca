import { DOMID_FIRST_RESERVED, XEN_ARGO_DOMID_ANY } from './constants';

export interface Address {
  domain: number;
  port: number;
}

/** Who may send to a ring: one domain, or every domain. */
export type Partner = number | 'any';

export function toPartner(id: number): Partner {
  return id === XEN_ARGO_DOMID_ANY ? 'any' : id;
}

/** One number for each pair of a 16-bit domain and a 32-bit port. */
export function addressKey(domain: number, port: number): number {
  return domain * 0x1_0000_0000 + port;
}

/** Writes a domain as argo-linux's tools do: 5 is `1.0.0.5`, and 300 is `1.0.1.44`. */
export function formatDomain(domain: number): string {
  return `1.0.${domain >> 8}.${domain & 0xff}`;
}

/** Reads `1.0.0.N`, or a decimal or hexadecimal id. Throws a RangeError for anything else. */
export function parseDomain(text: string): number {
  const dotted = /^1\.0\.(\d{1,3})\.(\d{1,5})$/.exec(text);
  let domain = /^(\d+|0x[\da-f]+)$/i.test(text) ? Number(text) : NaN;
  if (dotted) {
    const [high, low] = [Number(dotted[1]), Number(dotted[2])];
    if (high === 0 || low < 256) domain = high * 256 + low;
  }
  if (domain < DOMID_FIRST_RESERVED) return domain;
  throw new RangeError(
    `"${text}" is not a domain: use an id from 0 to ${DOMID_FIRST_RESERVED - 1}, or 1.0.0.N`,
  );
}
