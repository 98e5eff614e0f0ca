import { InvalidArgumentError } from 'commander';

import type { PartnerSpec } from '../..';
import * as settings from '../../support/settings';
import { host, integer, partner, socketPath, uint32 } from '../arguments';

export interface TcpAddress {
  kind: 'tcp';
  /** Missing for loopback. */
  host: string | undefined;
  port: number;
}

export interface UdpAddress extends Omit<TcpAddress, 'kind'> {
  kind: 'udp';
}

export interface UnixAddress {
  kind: 'unix';
  path: string;
}

/** The sockets that systemd passed: all of them, or those with this name. */
export interface PassedAddress {
  kind: 'systemd';
  name: string | undefined;
}

export interface ArgoAddress {
  kind: 'argo';
  domain: PartnerSpec | undefined;
  port: number;
}

/** `argo:NAME` or `argo:1.0.0.N`: a domain with no port. */
export interface GuestAddress {
  kind: 'guest';
  domain: PartnerSpec;
}

export interface MuxAddress {
  kind: 'vsock-mux';
  socket: UnixAddress | PassedAddress;
}

export type LocalAddress = TcpAddress | UnixAddress | PassedAddress;
export type ProxyAddress = LocalAddress | UdpAddress | ArgoAddress | GuestAddress | MuxAddress;

export const LOOPBACK = '127.0.0.1';
export const ADDRESS_FORMS =
  'tcp:[HOST:]PORT, udp:[HOST:]PORT, unix:PATH, argo:[DOMAIN:]PORT, vsock-mux:PATH or systemd[:NAME]';
const tcpPort = integer(0, 65535);

export function unixAddress(text: string): UnixAddress {
  const path = socketPath(text.replace(/^\/+/, '/'));
  // Node would take a path that looks like a number for a TCP port.
  return { kind: 'unix', path: Number.isNaN(Number(path)) ? path : `./${path}` };
}

/** The addresses to try for a target. A server that binds `localhost` may have only the second. */
export function hostsOf({ host = 'localhost' }: TcpAddress | UdpAddress): [string, string?] {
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
  if (kind === 'systemd' && parts.length === 0) return { kind, name: undefined };
  if (rest === '') throw new InvalidArgumentError(`Use ${ADDRESS_FORMS}.`);
  switch (kind) {
    case 'systemd':
      return { kind, name: rest };
    case 'unix':
      return unixAddress(rest);
    case 'vsock-mux': {
      const passed = /^systemd(:|$)/i.test(rest);
      return { kind, socket: passed ? (proxyAddress(rest) as PassedAddress) : unixAddress(rest) };
    }
    case 'tcp':
    case 'udp': {
      const [where, port] = splitPort(rest);
      return { kind, host: where === undefined ? where : tcpHost(where), port: tcpPort(port) };
    }
    case 'argo': {
      const [where, port] = splitPort(rest);
      if (where !== undefined) return { kind, domain: partner(where), port: uint32(port) };
      if (/^\+?(\d+|0x[\da-f]+)$/i.test(port))
        return { kind, domain: undefined, port: uint32(port) };
      return { kind: 'guest', domain: partner(port) };
    }
    default:
      throw new InvalidArgumentError(`Use ${ADDRESS_FORMS}.`);
  }
}
