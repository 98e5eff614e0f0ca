// How `connections` and `capture` reach a handle: each listens on a Unix socket, its door.
import { chmodSync, closeSync, constants, openSync, readdirSync } from 'node:fs';

import { ERRNO } from '../abi/errno';
import type { Backend } from '../backends/contract';
import { scheduler, type Timer } from '../loop/scheduler';
import type { File } from '../native/addon';
import { addon } from '../native/load';
import { adopt, check } from '../native/system';
import { unixStreams } from '../native/unix-streams';
import { isShortage } from '../support/failures';
import { discard } from '../support/files';

const O_PATH = 0o10000000;
const RETRY_MS = 1000;

/** The state folder. On the driver a user has none, and takes the first of the others that will do. */
export function doorFolders({ place }: Backend): string[] {
  return place === undefined ? ['/run/xen-argo', '/dev/shm', '/tmp'] : [place];
}

/** A door's name goes on with a pid and a random number. A real domain is a whole machine. */
function doorPrefix({ place, domain }: Backend): string {
  return `xen-argo-door.${place === undefined ? 'xen' : domain}.`;
}

export const pidOfDoor = (path: string): number => Number(path.split('.').at(-2));

/** Who is at the other end of a Unix socket. */
export function peerOf(fd: number): { pid: number; uid: number } {
  const ids = new Uint32Array(3);
  check(unixStreams().peerIds(fd, new Uint8Array(ids.buffer)), 'getsockopt', 'a door');
  return { pid: ids[0]!, uid: ids[1]! };
}

/** A socket's address has at most 107 bytes, so this gives a file a short path. It follows no link. */
export function withShortPath<T>(path: string, use: (short: string) => T): T {
  const fd = openSync(path, O_PATH | constants.O_NOFOLLOW);
  try {
    return use(`/proc/self/fd/${fd}`);
  } finally {
    closeSync(fd);
  }
}

/** The paths of this domain's doors in a folder. It removes those that killed processes have left. */
export function sweepDoors(backend: Backend, folder: string): string[] {
  const prefix = doorPrefix(backend);
  const names = readdirSync(folder, { withFileTypes: true })
    .filter((entry) => entry.name.startsWith(prefix) && entry.isSocket())
    .map(({ name }) => name);
  return withShortPath(`${folder}/.`, (short) =>
    names.flatMap((name) => {
      // A live door answers a datagram with EPROTOTYPE, and its process is not woken.
      const result = addon().sendUnixDatagram(Buffer.from(`${short}/${name}`), Buffer.alloc(0));
      if (result !== -ERRNO.ECONNREFUSED) return [`${folder}/${name}`];
      discard(`${folder}/${name}`);
      return [];
    }),
  );
}

/** It never throws: a handle that can have no door works all the same. */
export class Door {
  private path: string | undefined;
  private file: File | undefined;
  private retry: Timer | undefined;

  /** @param onKnock - Accepts a connection from the descriptor that it is given. */
  constructor(
    private readonly backend: Backend,
    private readonly onKnock: (fd: number) => void,
  ) {}

  /** Call it again after a restore, since the name can have the domain's id. */
  readonly open = (): void => {
    for (const folder of doorFolders(this.backend)) {
      this.close();
      try {
        this.listenIn(folder);
        return;
      } catch (error) {
        if (!isShortage(error)) continue;
        this.openLater();
        return;
      }
    }
    this.close();
  };

  close(): void {
    this.retry?.cancel();
    if (this.path) discard(this.path);
    this.file?.close();
    this.path = this.file = undefined;
  }

  private openLater(): void {
    this.close();
    this.retry = scheduler.after(RETRY_MS, this.open);
  }

  private listenIn(folder: string): void {
    sweepDoors(this.backend, folder);
    const name = `${doorPrefix(this.backend)}${process.pid}.${Math.floor(Math.random() * 2 ** 48)}`;
    const path = (this.path = `${folder}/${name}`);
    withShortPath(`${folder}/.`, (short) => {
      const fd = unixStreams().listen(Buffer.from(`${short}/${name}`));
      this.file = adopt(check(fd, 'listen', path));
    });
    chmodSync(path, 0o600);
    const watching = this.file!.watch((status) => {
      try {
        check(status, 'poll', path);
        this.onKnock(this.file!.fd);
      } catch {
        // A caller that cannot be accepted would wake us without end.
        this.openLater();
      }
    });
    check(watching, 'poll', path);
  }
}
