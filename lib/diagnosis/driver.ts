// The diagnosis of the driver backend, once its devices have opened.
import { XEN_ARGO_DOMID_ANY } from '../abi/constants';
import { ERRNO } from '../abi/errno';
import { ArgoError } from '../abi/errors';
import { MIN_RING_SIZE } from '../abi/limits';
import type { Progress, WakeUps } from '../backends/contract';
import { registerError } from '../backends/shared/register-error';
import { tryRing } from '../transports/device/availability';
import { isDom0 } from '../transports/device/identity';

export interface DriverFindings {
  domain?: number;
  wildcard: boolean;
  wakeUps: WakeUps;
  crossProcess: boolean;
}

/** Throws if no ring can be registered. */
export function examineDriver(progress: Progress): DriverFindings {
  progress('wake-ups', "by the driver's interrupt");
  const [partnered, wildcard] = [tryRing(0), tryRing(XEN_ARGO_DOMID_ANY) === 0];
  // Some hosts have no dom0.
  if (partnered < 0 && partnered !== -ERRNO.ESRCH && !wildcard)
    throw registerError(
      partnered,
      XEN_ARGO_DOMID_ANY,
      { port: 0, partner: 0, size: MIN_RING_SIZE },
      false,
    );
  progress('rings', "are the kernel's, which releases them when their process ends");
  const forbidden = 'forbidden, so name each partner. "argo=1,mac-permissive=1" allows them';
  progress('wildcard rings', wildcard ? 'allowed' : forbidden);
  return { ...(isDom0() && { domain: 0 }), wildcard, wakeUps: 'interrupt', crossProcess: true };
}

export function cannotListRings(): ArgoError {
  const detail = 'the argo-linux driver does not list its rings';
  return new ArgoError('ENOTSUP', 'listRings', undefined, detail);
}
