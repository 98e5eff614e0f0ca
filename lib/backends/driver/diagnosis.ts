// The diagnosis of the driver backend, once its devices have opened.
import { XEN_ARGO_DOMID_ANY } from '../../abi/constants';
import type { ArgoError } from '../../abi/errors';
import { MIN_RING_SIZE } from '../../abi/limits';
import type { Progress, WakeUps } from '../rings/hypervisor/contract';
import { registerError } from '../rings/hypervisor/shared/register-error';
import { tryRing } from './availability';
import { learnOwnId, UNKNOWN_ID } from './identity';

export interface DriverFindings {
  domain?: number;
  wildcard: boolean;
  wakeUps: WakeUps;
  crossProcess: boolean;
}

/** Throws if no ring can be registered. */
export function examineDriver(progress: Progress): DriverFindings {
  progress('wake-ups', "by the driver's interrupt");
  const domain = learnOwnId();
  const refusal = (partner: number): ArgoError | undefined => {
    const errno = tryRing(partner);
    const spec = { port: 0, partner, size: MIN_RING_SIZE };
    return errno < 0 ? registerError(errno, domain, spec, false) : undefined;
  };
  const [partnered, anyone] = [refusal(0), refusal(XEN_ARGO_DOMID_ANY)];
  // Some hosts have no dom0.
  if (partnered && partnered.code !== 'ESRCH' && anyone) throw partnered;
  progress('rings', "are the kernel's, which releases them when their process ends");
  progress('wildcard rings', anyone?.message.replace(/^.*?: /, '') ?? 'allowed');
  const unknown =
    'its id is not known, since only root can ask xenstore. Peers see it all the same';
  progress('domain', domain === UNKNOWN_ID ? unknown : `this is domain ${domain}`);
  return {
    ...(domain !== UNKNOWN_ID && { domain }),
    wildcard: !anyone,
    wakeUps: 'interrupt',
    crossProcess: true,
  };
}
