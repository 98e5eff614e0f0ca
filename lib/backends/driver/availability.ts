// Whether the driver can be used, and what it can find out without sending anything.
import { ERRNO } from '../../abi/errno';
import { ArgoUnavailableError } from '../../abi/errors';
import { adoptDevice, openDevice } from '../../native/device';
import { addon } from '../../native/load';
import { check } from '../../native/system';
import type { Progress } from '../rings/hypervisor/contract';
import { notXen, refusedByXen } from '../rings/hypervisor/xen/availability';
import { guestType, isXenGuest } from '../rings/hypervisor/xen/detect';
import { Descriptor } from './descriptor';
import { DATAGRAM_DEVICE, hasDevices, missingDevice, STREAM_DEVICE } from './paths';

function requireDevice(path: string): void {
  const fd = openDevice(path);
  if (fd === -ERRNO.EACCES || fd === -ERRNO.EPERM) {
    throw new ArgoUnavailableError(
      'no-permission',
      fd,
      `This user may not open ${path}.`,
      `Give one of its groups ${STREAM_DEVICE} and ${DATAGRAM_DEVICE}, as the udev rule ` +
        'examples/60-xen-argo.rules does. In a container or sandbox, also allow those devices.',
    );
  }
  if (fd === -ERRNO.ENOENT || fd === -ERRNO.ENODEV || fd === -ERRNO.ENXIO)
    throw missingDevice(path, fd);
  adoptDevice(check(fd, 'open', path)).close();
}

/** Registers a ring for a moment. Returns 0 or -errno. Xen logs nothing, and no domain is woken. */
export function tryRing(partner: number): number {
  const descriptor = Descriptor.bindSpare(DATAGRAM_DEVICE, partner);
  if (typeof descriptor === 'number') return descriptor;
  descriptor.close();
  return 0;
}

export function isGone(domain: number): boolean {
  const result = tryRing(domain);
  // A domain that is being destroyed has lost its Argo.
  return result === -ERRNO.ESRCH || result === -ERRNO.ECONNREFUSED;
}

/** Throws unless the devices open and Xen has Argo. Returns what a ring for dom0 came to. */
export function reachDriver(progress: Progress): number {
  if (!hasDevices() && !isXenGuest()) throw notXen();
  progress('xen', `a ${guestType() ?? 'Xen'} guest`);
  addon();
  progress('addon', 'loaded');
  requireDevice(STREAM_DEVICE);
  requireDevice(DATAGRAM_DEVICE);
  progress('devices', `${STREAM_DEVICE} and ${DATAGRAM_DEVICE} open`);
  // The module loads on a Xen without Argo too.
  const result = tryRing(0);
  if (result === -ERRNO.ENOSYS || result === -ERRNO.EOPNOTSUPP || result === -ERRNO.ENODEV)
    throw refusedByXen(result);
  progress('argo', 'built in and turned on');
  return result;
}
