// The driver's devices. This much is needed even by a process that does not use them.
import { existsSync } from 'node:fs';

import { ERRNO } from '../../abi/errno';
import { ArgoUnavailableError } from '../../abi/errors';

export const [STREAM_DEVICE, DATAGRAM_DEVICE] = ['/dev/argo_stream', '/dev/argo_dgram'];

export function hasDevices(): boolean {
  return existsSync(STREAM_DEVICE);
}

export function missingDevice(path = STREAM_DEVICE, errno = -ERRNO.ENOENT): ArgoUnavailableError {
  return new ArgoUnavailableError(
    'module-missing',
    errno,
    `There is no ${path}.`,
    `Load OpenXT's argo-linux driver ("modprobe xen-argo"), and let this user open ` +
      `${STREAM_DEVICE} and ${DATAGRAM_DEVICE}.`,
  );
}
