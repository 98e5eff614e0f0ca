// What the addon's File offers for the argo-linux driver's devices. A negative number is -errno.
import { constants } from 'node:fs';

import type { File } from './addon';
import { addon } from './load';
import { adopt } from './system';

export const [NOTHING, READABLE, WRITABLE] = [0, 1, 2];

export interface DeviceFile extends File {
  /** The SEND ioctl. `to` is an 8-byte address. A part that is not within `from` gives EFAULT. */
  send(
    from: Uint8Array,
    flags: number,
    to: Uint8Array | undefined,
    offset: number,
    length: number,
  ): number;
  /** The RECV ioctl. It writes the sender's address to `from`. */
  receive(into: Uint8Array, flags: number, from?: Uint8Array): number;
  setNonBlocking(): number;
  /** After watch(): takes the file out of epoll, and adds it anew for these events, if any. */
  watchFor(events: number): number;
}

export function adoptDevice(fd: number): DeviceFile {
  return adopt(fd) as DeviceFile;
}

/** A descriptor, or -errno. */
export function openDevice(path: string): number {
  return addon().open(path, constants.O_RDWR);
}
