import { parseHost } from '../../domains/names';
import * as validate from '../../support/validate';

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
