// The daemon's own socket.
import { chmodSync, mkdirSync } from 'node:fs';
import { dirname } from 'node:path';

import { ArgoError } from '../../abi/errors';
import { check } from '../../native/system';
import { type Listening, listenOnPath } from '../../native/unix-socket';
import { unixStreams } from '../../native/unix-streams';

/** Anyone may connect: the policy says what each may do. */
export function listenAt(path: string): Listening {
  const folder = dirname(path);
  if (mkdirSync(folder, { recursive: true }) !== undefined) chmodSync(folder, 0o755);
  const listening = listenOnPath(path);
  chmodSync(path, 0o666);
  return listening;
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
