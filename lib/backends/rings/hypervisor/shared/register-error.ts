import { XEN_ARGO_DOMID_ANY } from '../../../../abi/constants';
import { ERRNO } from '../../../../abi/errno';
import { ArgoError } from '../../../../abi/errors';
import { MAX_RINGS_PER_DOMAIN } from '../../../../abi/limits';
import type { RingSpec } from '../contract';

type Key = Pick<RingSpec, 'port' | 'partner'>;

function explain(errno: number, spec: Key, replace: boolean): string | undefined {
  switch (errno) {
    case ERRNO.EPERM:
      return spec.partner === XEN_ARGO_DOMID_ANY
        ? 'rings for any domain are forbidden. Name the partner domains, or boot Xen with ' +
            '"argo=1,mac-permissive=1" (the comma matters)'
        : `Xen's policy forbids a ring for domain ${spec.partner}: under SILO, guests may talk only to dom0`;
    case ERRNO.EACCES:
      return spec.partner === XEN_ARGO_DOMID_ANY
        ? `Xen's FLASK policy does not give this domain "argo register_any_source"`
        : `Xen's FLASK policy does not give this domain "argo register_single_source" on domain ${spec.partner}`;
    case ERRNO.EAGAIN:
      return 'this domain is being migrated. Try again';
    case ERRNO.ENOSPC:
      return (
        `a domain can have ${MAX_RINGS_PER_DOMAIN} rings. Each socket, each partner of a server ` +
        'and each domain connected to takes one, and so does each re-registration, for good'
      );
    case ERRNO.ESRCH:
      return `there is no domain ${spec.partner} to be its partner`;
    case ERRNO.ECONNREFUSED:
      return `its partner, domain ${spec.partner}, has no Argo`;
    case ERRNO.EEXIST:
      return replace ? 'a ring can be replaced only by one of the same size' : undefined;
    case ERRNO.EBUSY:
      return 'another process is stopped in the middle of changing a ring';
    default:
      return undefined;
  }
}

/** A refused register_ring, with its cause in words. */
export function registerError(
  errno: number,
  domain: number,
  spec: Key,
  replace = false,
): ArgoError {
  const detail = explain(Math.abs(errno), spec, replace);
  return new ArgoError(errno, 'register_ring', { domain, port: spec.port }, detail);
}
