import { InvalidArgumentError } from 'commander';

import { domain, integer, uint32 } from './arguments';

export type ProxyAddress =
  | { kind: 'tcp'; host: string; port: number }
  | { kind: 'unix'; path: string }
  | { kind: 'argo'; domain: number | undefined; port: number };

export const LOOPBACK = '127.0.0.1';
export const ADDRESS_FORMS = 'tcp:[HOST:]PORT, unix:PATH or argo:[DOMAIN:]PORT';
export const tcpPort = integer(0, 65535);

export function proxyAddress(text: string): ProxyAddress {
  if (/^unix:./.test(text)) return { kind: 'unix', path: text.slice('unix:'.length) };
  const [, kind, where, port = ''] = /^(tcp|argo):(?:(.+):)?([^:]+)$/.exec(text) ?? [];
  if (kind === 'tcp') {
    return { kind, host: where?.replace(/^\[(.*)\]$/, '$1') ?? LOOPBACK, port: tcpPort(port) };
  }
  if (kind === 'argo') {
    return { kind, domain: where === undefined ? where : domain(where), port: uint32(port) };
  }
  throw new InvalidArgumentError(`Use ${ADDRESS_FORMS}.`);
}
