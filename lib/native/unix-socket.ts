// What the command needs of sockets, and Node does not offer.
import { getSystemErrorName } from 'node:util';

import { addon } from './load';

function checked(result: number, syscall: string): number {
  if (result >= 0) return result;
  throw new Error(`${syscall} ${getSystemErrorName(result)}`);
}

/** A path that starts with a zero byte is an abstract name. */
export function sendDatagram(path: string, message: string): void {
  checked(addon().sendUnixDatagram(Buffer.from(path), Buffer.from(message)), 'sendto');
}

/** While on, the kernel closes a TCP socket with a reset, even if this process is killed. */
export function resetOnClose(fd: number, on: boolean): void {
  checked(addon().resetOnClose(fd, on ? 1 : 0), 'setsockopt');
}

/** Whether the peer of a stream socket has read all that was written to it. */
export function peerHasRead(fd: number): boolean {
  return checked(addon().unreadByPeer(fd), 'ioctl') === 0;
}
