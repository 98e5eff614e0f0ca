import { formatDomain, parseDomain } from '../abi/address';

/** `1.0.0.N`, however it is spelled, or undefined if this is no domain's address. */
export function argoAddress(host: string): string | undefined {
  const mapped = /^::ffff:100:([\da-f]{1,4})$/i.exec(host);
  const dotted = mapped ? formatDomain(parseInt(mapped[1]!, 16)) : host.replace(/^::ffff:/i, '');
  if (!dotted.startsWith('1.0.')) return undefined;
  try {
    return formatDomain(parseDomain(dotted.replace(/\.$/, '')));
  } catch {
    return undefined;
  }
}

/** Any name under `.argo` is ours, whether or not a domain has it. */
export function isArgoHost(host: unknown): host is string {
  return typeof host === 'string' && (/\.argo\.?$/i.test(host) || argoAddress(host) !== undefined);
}
