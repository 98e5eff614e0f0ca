import { exists, readSetting } from '../../../../support/files';

/** Those of OpenXT's kernel driver, argo-linux. */
export const [STREAM_DEVICE, DATAGRAM_DEVICE] = ['/dev/argo_stream', '/dev/argo_dgram'];

export function isXenGuest(): boolean {
  return exists('/dev/xen/privcmd') || readSetting('/sys/hypervisor/type') === 'xen';
}

/** "PV", "PVH", "HVM", or "Xen" on Arm. */
export function guestType(): string | undefined {
  return readSetting('/sys/hypervisor/guest_type');
}

/** Whether OpenXT's kernel driver is at work. One that failed to start stays loaded, with no devices. */
export function isDriverLoaded(): boolean {
  return exists('/sys/class/misc/argo_dgram');
}
