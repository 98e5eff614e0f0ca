import { XEN_ARGO_DOMID_ANY } from '../../abi/constants';
import { readOwnId } from '../../host/xenstore';
import { readSetting } from '../../support/files';

const XENFEAT_dom0 = 11;

/** What stands for this domain's id when it cannot be learned, as in the driver's own answers. */
export const UNKNOWN_ID = XEN_ARGO_DOMID_ANY;

function isDom0(): boolean {
  const features = readSetting('/sys/hypervisor/properties/features') ?? '';
  return ((parseInt(features.slice(-8), 16) >> XENFEAT_dom0) & 1) === 1;
}

/** The driver does not tell. Any user can see that it is in dom0, and root can ask xenstore. */
export function learnOwnId(): number {
  return isDom0() ? 0 : (readOwnId() ?? UNKNOWN_ID);
}
