// Whether the driver can be used, and what it can find out without a peer.
import { XEN_ARGO_DOMID_ANY } from '../../abi/constants';
import { ERRNO } from '../../abi/errno';
import type { ArgoError } from '../../abi/errors';
import { readOwnId } from '../../domains/xenstore/client';
import { addon } from '../../native/load';
import { adopt } from '../../native/system';
import { exists, readSetting } from '../../support/files';
import type { Progress } from '../rings/hypervisor/contract';
import { registerError } from '../rings/hypervisor/shared/register-error';
import { notXen, refusedByXen, requireDevice } from '../rings/hypervisor/xen/availability';
import {
  DATAGRAM_DEVICE,
  guestType,
  isXenGuest,
  STREAM_DEVICE,
} from '../rings/hypervisor/xen/detect';
import { Descriptor, encodeAddress } from './descriptor';

const BOTH = `${STREAM_DEVICE} and ${DATAGRAM_DEVICE}`;
const IF_DENIED =
  `Give one of its groups ${BOTH}, as the udev rule examples/60-xen-argo.rules does. ` +
  'In a container or sandbox, also allow those devices.';
const IF_MISSING = `Load OpenXT's argo-linux driver ("modprobe xen-argo"), and let this user open ${BOTH}.`;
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
  return Descriptor.borrow({ partner: id }, (spare) =>
    spare.send(Uint8Array.of(0), encodeAddress({ domain: id, port: spare.port })),
  );
}

/** The driver does not tell. Any user can find out whether this is domain 0, and root can ask xenstore. */
export function learnOwnId(): number {
  const isZero = isHardwareDomain() && ![-ERRNO.ECONNREFUSED, -ERRNO.ESRCH].includes(sendToSelf(0));
  return isZero ? 0 : (readOwnId() ?? UNKNOWN_ID);
}

/** Registers a ring for a moment. Returns 0 or -errno. Xen logs nothing, and no domain is woken. */
const tryRing = (partner: number): number => Descriptor.borrow({ partner }, () => 0);

export function isGone(domain: number): boolean {
  const result = tryRing(domain);
  // A domain that is being destroyed has lost its Argo.
  return result === -ERRNO.ESRCH || result === -ERRNO.ECONNREFUSED;
}

/** Throws unless the devices open and Xen has Argo. Returns what a ring for dom0 came to. */
export function reachDriver(progress: Progress): number {
  if (!exists(STREAM_DEVICE) && !isXenGuest()) throw notXen();
  progress('xen', `a ${guestType() ?? 'Xen'} guest`);
  addon();
  progress('addon', 'loaded');
  for (const path of [STREAM_DEVICE, DATAGRAM_DEVICE])
    adopt(requireDevice(path, IF_DENIED, IF_MISSING)).close();
  progress('devices', `${BOTH} open`);
  // The module loads on a Xen without Argo too.
  const result = tryRing(0);
  if (result === -ERRNO.ENOSYS || result === -ERRNO.EOPNOTSUPP || result === -ERRNO.ENODEV)
    throw refusedByXen(result);
  progress('argo', 'built in and turned on');
  return result;
}

/** For doctor, after reachDriver(). Returns its part of a Diagnosis. Throws if no ring can be registered. */
export function examineDriver(progress: Progress): object {
  progress('wake-ups', "by the driver's interrupt");
  const domain = learnOwnId();
  const refusal = (partner: number): ArgoError | undefined => {
    const errno = tryRing(partner);
    return errno < 0 ? registerError(errno, domain, { port: 0, partner }) : undefined;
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
