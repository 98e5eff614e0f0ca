// What the command and the daemon need of sockets, and Node does not offer.
import { closeSync, lstatSync } from 'node:fs';
import { dirname } from 'node:path';
import { getSystemErrorName } from 'node:util';

import { ERRNO } from '../abi/errno';
import { removeFile } from '../support/files';
import { addon } from './load';
import { check } from './system';
import { unixStreams } from './unix-streams';

export interface Listening {
  readonly fd: number;
  /** Removes the socket's file, if we made that and it is still ours. */
  readonly unlink?: () => void;
}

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

/** Takes the place of a socket that nothing listens on. Anything else at that path is an error. */
export function listenOnPath(path: string): Required<Listening> {
  const cannot = (why: string): Error => new Error(`cannot listen on ${path}: ${why}`);
  const found = lstatSync(path, { throwIfNoEntry: false });
  if (found) {
    if (!found.isSocket()) throw cannot('EADDRINUSE, it exists and is not a socket');
    const caller = unixStreams().connect(Buffer.from(path));
    if (caller >= 0) closeSync(caller);
    if (caller !== -ERRNO.ECONNREFUSED) throw cannot('EADDRINUSE, another process listens there');
    removeFile(path);
  }
  const fd = unixStreams().listen(Buffer.from(path));
  if (fd === -ERRNO.ENOENT) throw cannot(`ENOENT, there is no folder ${dirname(path)}`);
  check(fd, 'listen', `cannot listen on ${path}`);
  let ino: number | undefined = lstatSync(path).ino;
  const unlink = (): void => {
    if (ino && lstatSync(path, { throwIfNoEntry: false })?.ino === ino) removeFile(path);
    // The next file may get that number.
    ino = undefined;
  };
  return { fd, unlink };
}
