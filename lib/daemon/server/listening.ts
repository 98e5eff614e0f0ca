// The daemon's own socket.
import { chmodSync, closeSync, lstatSync, mkdirSync } from 'node:fs';
import { dirname } from 'node:path';

import { ERRNO } from '../../abi/errno';
import { ArgoError } from '../../abi/errors';
import { check } from '../../native/system';
import { unixStreams } from '../../native/unix-streams';
import { removeFile } from '../../support/files';

export interface Listening {
  readonly fd: number;
  /** Removes the socket's file, if we made that and it is still ours. */
  readonly unlink?: () => void;
}

/** Removes what a killed daemon has left. Anything else at that path is left alone. */
function removeIfDead(path: string): void {
  const found = lstatSync(path, { throwIfNoEntry: false });
  if (!found) return;
  const fd = found.isSocket() ? unixStreams().connect(Buffer.from(path)) : undefined;
  if (fd !== undefined && fd >= 0) closeSync(fd);
  if (fd === -ERRNO.ECONNREFUSED) removeFile(path);
  else {
    const what = fd === undefined ? 'is there, and is not a socket' : 'has a listener already';
    throw new ArgoError('EADDRINUSE', 'listen', undefined, `${path} ${what}`);
  }
}

/** Anyone may connect: the policy says what each may do. */
export function listenAt(path: string): Listening {
  const folder = dirname(path);
  if (mkdirSync(folder, { recursive: true }) !== undefined) chmodSync(folder, 0o755);
  removeIfDead(path);
  const fd = check(unixStreams().listen(Buffer.from(path)), 'listen', `cannot listen on ${path}`);
  chmodSync(path, 0o666);
  let ino: number | undefined = lstatSync(path).ino;
  const unlink = (): void => {
    if (ino && lstatSync(path, { throwIfNoEntry: false })?.ino === ino) removeFile(path);
    // The next file may get that number.
    ino = undefined;
  };
  return { fd, unlink };
}

/** Only on a Unix socket does Linux say who the caller is. */
export function listenOnPassed(fd: number): Listening {
  if (unixStreams().isListener(fd) !== 1) {
    const detail =
      `descriptor ${fd} is not a Unix stream socket that listens. ` +
      'Its unit needs a path in ListenStream=, and Accept=no';
    throw new ArgoError('EINVAL', 'listen', undefined, detail);
  }
  check(unixStreams().takeOver(fd), 'fcntl', `cannot use descriptor ${fd}`);
  return { fd };
}
