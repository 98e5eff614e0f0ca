import { XEN_ARGO_DOMID_ANY } from '../../../../abi/constants';
import { type ErrorCode, errorCode } from '../../../../abi/errno';
import { ArgoError } from '../../../../abi/errors';
import { MAX_RINGS_PER_DOMAIN } from '../../../../abi/limits';
import type { RingSpec } from '../contract';

/** A refused register_ring, with its cause in words. */
export function registerError(
  errno: number,
  domain: number,
  { port, partner }: Pick<RingSpec, 'port' | 'partner'>,
  replace = false,
): ArgoError {
  const isWildcard = partner === XEN_ARGO_DOMID_ANY;
  const causes: Partial<Record<ErrorCode, string | undefined>> = {
    EPERM: isWildcard
      ? 'rings for any domain are forbidden. Name the partner domains, or boot Xen with ' +
        '"argo=1,mac-permissive=1" (the comma matters)'
      : `Xen's policy forbids a ring for domain ${partner}: under SILO, guests may talk only to dom0`,
    EACCES: isWildcard
      ? `Xen's FLASK policy does not give this domain "argo register_any_source"`
      : `Xen's FLASK policy does not give this domain "argo register_single_source" on domain ${partner}`,
    EAGAIN: 'this domain is being migrated. Try again',
    ENOSPC:
      `a domain can have ${MAX_RINGS_PER_DOMAIN} rings. Each socket, each partner of a server ` +
      'and each domain connected to takes one, and so does each re-registration, for good',
    ESRCH: `there is no domain ${partner} to be its partner`,
    ECONNREFUSED: `its partner, domain ${partner}, has no Argo`,
    EEXIST: replace ? 'a ring can be replaced only by one of the same size' : undefined,
    EBUSY: 'another process is stopped in the middle of changing a ring',
  };
  return new ArgoError(errno, 'register_ring', { domain, port }, causes[errorCode(errno)]);
}
