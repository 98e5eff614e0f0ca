import { XEN_ARGO_DOMID_ANY } from '../../abi/constants';
import { ERRNO } from '../../abi/errno';
import { readOwnId } from '../../domains/xenstore/client';
import { readSetting } from '../../support/files';
import { Descriptor, encodeAddress } from './descriptor';
import { DATAGRAM_DEVICE } from './paths';

const XENFEAT_dom0 = 11;

/** What stands for this domain's id when it cannot be learned, as in the driver's own answers. */
export const UNKNOWN_ID = XEN_ARGO_DOMID_ANY;

/** That is dom0 on most hosts, but it can have any id. */
function isHardwareDomain(): boolean {
  const features = readSetting('/sys/hypervisor/properties/features') ?? '';
  return ((parseInt(features.slice(-8), 16) >> XENFEAT_dom0) & 1) === 1;
}

/** Sends a byte to a new ring of ours, addressed to this id. Returns its size or -errno. */
export function sendToSelf(id: number): number {
  const spare = Descriptor.bindSpare(DATAGRAM_DEVICE, id);
  if (typeof spare === 'number') return spare;
  const sent = spare.send(Uint8Array.of(0), 0, 1, encodeAddress({ domain: id, port: spare.port }));
  spare.close();
  return sent;
}

/** The driver does not tell. Any user can find out whether this is domain 0, and root can ask xenstore. */
export function learnOwnId(): number {
  const isZero = isHardwareDomain() && ![-ERRNO.ECONNREFUSED, -ERRNO.ESRCH].includes(sendToSelf(0));
  return isZero ? 0 : (readOwnId() ?? UNKNOWN_ID);
}
