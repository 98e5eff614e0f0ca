import { InvalidArgumentError } from 'commander';

import type { PartnerSpec } from '../..';
import * as settings from '../../support/settings';
import { host, integer, partner, socketPath, uint32 } from '../arguments';

/** `systemd` is the sockets that it passed: all of them, or those with this name. */
export type ProxyAddress =
  | { kind: 'tcp'; host: string | undefined; port: number }
  | { kind: 'udp'; host: string | undefined; port: number }
  | { kind: 'unix'; path: string }
  | { kind: 'systemd'; name?: string }
  | { kind: 'argo'; domain?: PartnerSpec; port?: number }
  | { kind: 'vsock-mux'; socket: ProxyAddress };

export type AddressOf<Kind> = Extract<ProxyAddress, { kind: Kind }>;

export const LOOPBACK = '127.0.0.1';
export const ADDRESS_FORMS =
  'tcp:[HOST:]PORT, udp:[HOST:]PORT, unix:PATH, argo:[DOMAIN:]PORT, vsock-mux:PATH or systemd[:NAME]';
const tcpPort = integer(0, 65535);

export function unixAddress(text: string): AddressOf<'unix'> {
  const path = socketPath(text.replace(/^\/+/, '/'));
  // Node would take a path that looks like a number for a TCP port.
  return { kind: 'unix', path: Number.isNaN(Number(path)) ? path : `./${path}` };
}

/** The addresses to try for a target. A server that binds `localhost` may have only the second. */
export function hostsOf(host = 'localhost'): string[] {
  return host.toLowerCase() === 'localhost' ? [LOOPBACK, '::1'] : [host];
}

export function tcpHost(text: string): string {
  const name = host(text);
  if (name === '*') return '0.0.0.0';
  if (!/\.argo\.?$/i.test(name)) return name;
  throw new InvalidArgumentError('That host is a Xen domain: use argo:DOMAIN:PORT.');
}

/** `[WHERE:]PORT`, also as in a URL. An empty WHERE is kept, for its reader to refuse. */
function splitPort(text: string): [where: string | undefined, port: string] {
  const clean = text.replace(/^\/\/|\/$/g, '');
  const colon = clean.lastIndexOf(':');
  return [colon < 0 ? undefined : clean.slice(0, colon), clean.slice(colon + 1)];
}

export function proxyAddress(text: string): ProxyAddress {
  const [scheme = '', ...parts] = settings.tidy(text).split(':');
  const kind = scheme.trim().toLowerCase();
  const rest = settings.tidy(parts.join(':'));
  if (kind === 'systemd' && parts.length === 0) return { kind };
  if (rest === '') throw new InvalidArgumentError(`Use ${ADDRESS_FORMS}.`);
  switch (kind) {
    case 'systemd':
      return { kind, name: rest };
    case 'unix':
      return unixAddress(rest);
    case 'vsock-mux':
      return { kind, socket: /^systemd(:|$)/i.test(rest) ? proxyAddress(rest) : unixAddress(rest) };
    case 'tcp':
    case 'udp': {
      const [where, port] = splitPort(rest);
      return { kind, host: where === undefined ? where : tcpHost(where), port: tcpPort(port) };
    }
    case 'argo': {
      const [where, port] = splitPort(rest);
      if (where !== undefined) return { kind, domain: partner(where), port: uint32(port) };
      const isPort = /^\+?(\d+|0x[\da-f]+)$/i.test(port);
      return isPort ? { kind, port: uint32(port) } : { kind, domain: partner(port) };
    }
    default:
      throw new InvalidArgumentError(`Use ${ADDRESS_FORMS}.`);
  }
}
