// Reaching Xen, with a different error for each thing that can stand in the way.
import { closeSync, constants, open } from 'node:fs';
import { promisify } from 'node:util';

import { HYPERVISOR_argo_op, XEN_ARGO_OP_notify } from '../../../../abi/constants';
import { ERRNO } from '../../../../abi/errno';
import { ArgoUnavailableError } from '../../../../abi/errors';
import { PAGE_SIZE } from '../../../../abi/ring-math';
import type { Privcmd } from '../../../../native/addon';
import { addon } from '../../../../native/load';
import { check, checkShortage } from '../../../../native/system';
import { readSetting } from '../../../../support/files';
import type { Progress } from '../contract';
import { guestType, isXenGuest } from './detect';
import { HYPERVISOR_multicall, HYPERVISOR_xen_version } from './hypercalls';
import { Identity } from './identity';

/** A descriptor for a device, or an error with the remedy for being denied it or for its absence. */
export function requireDevice(path: string, ifDenied: string, ifMissing: string): number {
  const fd = addon().open(path, constants.O_RDWR | constants.O_NONBLOCK);
  if (fd === -ERRNO.EACCES || fd === -ERRNO.EPERM)
    throw new ArgoUnavailableError(
      'no-permission',
      fd,
      `This user may not open ${path}.`,
      ifDenied,
    );
  if (fd === -ERRNO.ENOENT || fd === -ERRNO.ENODEV || fd === -ERRNO.ENXIO)
    throw new ArgoUnavailableError('module-missing', fd, `There is no ${path}.`, ifMissing);
  return check(fd, 'open', path);
}

export function openDevice(device: 'privcmd' | 'evtchn' | 'gntalloc'): number {
  return requireDevice(
    `/dev/xen/${device}`,
    'Run as root. In a container or sandbox, also allow the devices in /dev/xen.',
    `Load its kernel module: "modprobe xen-${device}".`,
  );
}

function blockedByLinux(): ArgoUnavailableError {
  const lockdown = /\[(\w+)\]/.exec(readSetting('/sys/kernel/security/lockdown') ?? '')?.[1];
  if (lockdown !== undefined && lockdown !== 'none') {
    return new ArgoUnavailableError(
      'kernel-lockdown',
      'EPERM',
      `Kernel lockdown (${lockdown}) keeps this guest from making hypercalls through privcmd.`,
      'Boot the guest without lockdown (Secure Boot turns it on) and with ' +
        '"xen_privcmd.unrestricted=1", which lockdown ignores.',
    );
  }
  return new ArgoUnavailableError(
    'privcmd-restricted',
    'EPERM',
    "This guest's kernel refuses hypercalls through privcmd.",
    'Add "xen_privcmd.unrestricted=1" to its kernel command line. That lets root in this guest ' +
      "change the guest's own kernel memory.",
  );
}

export function refusedByXen(errno: number): ArgoUnavailableError {
  switch (-errno) {
    case ERRNO.ENOSYS:
      return new ArgoUnavailableError(
        'not-built-in',
        errno,
        'This Xen was built without Argo.',
        'Boot a Xen that has CONFIG_ARGO, with "argo=1" on its command line. A guest in a PV shim ' +
          "sees the shim's Xen, which has none: run it as plain PV, PVH or HVM.",
      );
    case ERRNO.EOPNOTSUPP:
      return new ArgoUnavailableError(
        'not-enabled',
        errno,
        'This Xen has Argo, but it is turned off.',
        'Add "argo=1" to the command line of Xen (not of Linux) and reboot the host.',
      );
    case ERRNO.ENODEV:
      return new ArgoUnavailableError(
        'not-set-up',
        errno,
        'Xen did not set up Argo for this domain when it was created.',
        'Allow it "argo enable" in the XSM policy, then create the domain again.',
      );
    default:
      return new ArgoUnavailableError(
        'policy-denied',
        errno,
        `Xen refuses Argo to this domain (error ${-errno}).`,
        'Allow it "argo enable" in the XSM policy.',
      );
  }
}

/** x86 HVM and PVH guests have no multicall before Xen 4.15.1. */
export function hasMulticall(privcmd: Privcmd): boolean {
  return privcmd.call(HYPERVISOR_multicall, 0, 0) !== -ERRNO.ENOSYS;
}

/** Throws unless a ring would be safe here. Sending needs none of this. */
export function assertRingsAreSafe(privcmd: Privcmd): void {
  if (!['PV', 'PVH', 'HVM', 'Xen'].includes(guestType() ?? '')) {
    throw new ArgoUnavailableError(
      'unsafe-memory',
      'EINVAL',
      'The kind of guest is unknown, and with it the meaning of a frame number.',
      'Make /sys/hypervisor/guest_type readable (CONFIG_XEN_SYS_HYPERVISOR).',
    );
  }
  if (addon().pageSize !== PAGE_SIZE) {
    throw new ArgoUnavailableError(
      'unsafe-memory',
      'EINVAL',
      `Argo rings need 4 KiB pages, and this kernel's have ${addon().pageSize} bytes.`,
      'Boot one with 4 KiB pages.',
    );
  }
  if (!hasMulticall(privcmd)) {
    throw new ArgoUnavailableError(
      'xen-too-old',
      'ENOSYS',
      "This Xen gives this kind of guest no multicall, without which a crash could lose a ring's pages.",
      "Use Xen 4.15.1 or later, or a PV guest, or the argo-linux driver (backend 'driver').",
    );
  }
}

/**
 * In a restricted domU, opening privcmd waits until xenstore has answered the kernel, whatever
 * O_NONBLOCK says. This waits for that off the event loop.
 */
export async function privcmdReady(): Promise<void> {
  try {
    closeSync(await promisify(open)('/dev/xen/privcmd', constants.O_RDWR));
  } catch {
    // Opening it in earnest comes next, and explains.
  }
}

export function notXen(): ArgoUnavailableError {
  return new ArgoUnavailableError(
    'not-xen',
    'ENODEV',
    'This machine is not a Xen guest.',
    'Run in dom0 or a domU, or choose the software backend (XEN_ARGO_BACKEND=software).',
  );
}

export function reachXen(progress: Progress): { privcmd: Privcmd; identity: Identity } {
  if (!isXenGuest()) throw notXen();
  progress('xen', `a ${guestType() ?? 'Xen'} guest`);
  const { Privcmd } = addon();
  progress('addon', 'loaded');
  const privcmd = new Privcmd(openDevice('privcmd'));
  try {
    const version = privcmd.call(HYPERVISOR_xen_version, 0);
    if (version === -ERRNO.EPERM) throw blockedByLinux();
    progress('privcmd', `hypercalls reach Xen ${version >> 16}.${version & 0xffff}`);
    const answer = privcmd.call(HYPERVISOR_argo_op, XEN_ARGO_OP_notify);
    if (checkShortage(answer, 'notify', 'cannot reach Xen') < 0) throw refusedByXen(answer);
    progress('argo', 'built in and turned on');
    const identity = new Identity(privcmd);
    progress('domain', `this is domain ${identity.id}`);
    return { privcmd, identity };
  } catch (error) {
    privcmd.close();
    throw error;
  }
}
