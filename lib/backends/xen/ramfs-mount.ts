import { existsSync, fstatSync, mkdirSync, readlinkSync, statfsSync, statSync } from 'node:fs';

import { ERRNO } from '../../abi/errno';
import { ArgoUnavailableError } from '../../abi/errors';
import type { File } from '../../native/addon';
import { addon } from '../../native/load';
import { adopt, check } from '../../native/system';
import { readSetting } from '../../support/files';
import { LOCK_TIMEOUT_MS, retryFor } from '../../support/retry';
import { FIRST_FREE_LOCK } from '../shared/roster';
import type { Storage } from '../shared/storage';

const RAMFS_MAGIC = 0x858458f6;
const FIRST_PID_NAMESPACE = 'pid:[4026531836]';
const MOUNT_LOCK = FIRST_FREE_LOCK;

const NAMESPACE_REMEDY =
  'Run "xen-argo doctor" once as root outside the sandbox, before this program starts. A ' +
  "container must also share the host's pid namespace and /run/xen-argo, with its mounts.";

function unsafeMemory(problem: string, remedy = NAMESPACE_REMEDY): ArgoUnavailableError {
  return new ArgoUnavailableError('unsafe-memory', 'EPERM', problem, remedy);
}

function namespace(pid: string, kind: string): string | undefined {
  try {
    return readlinkSync(`/proc/${pid}/ns/${kind}`);
  } catch {
    return undefined;
  }
}

function seesRealInit(): boolean {
  return namespace('self', 'pid') === FIRST_PID_NAMESPACE;
}

function isMountedForInit(device: number): boolean {
  // Like every file system without a disk, a ramfs has major number 0.
  const minor = (device & 0xff) | ((device >>> 12) & 0xfff00);
  const line = new RegExp(`^\\d+ \\d+ 0:${minor} `, 'm');
  return seesRealInit() && line.test(readSetting('/proc/1/mountinfo') ?? '');
}

function isRamfsMount(path: string): boolean {
  return (
    existsSync(path) &&
    statfsSync(path).type === RAMFS_MAGIC &&
    statSync(path).dev !== statSync(`${path}/..`).dev
  );
}

function privileged(result: number, syscall: string, path: string): number {
  if (result >= 0) return result;
  throw unsafeMemory(
    `Rings in this kind of guest live on a ramfs at ${path}, and ${syscall} failed there (error ${-result}).`,
    'Run as root with CAP_SYS_ADMIN, on Linux 5.2 or later, with the mount system calls allowed.',
  );
}

/**
 * A ramfs whose files outlast every process of ours. Three things would free its pages under Xen:
 *
 * - The end of a private mount namespace. So it is used only while pid 1 has it mounted too.
 * - Deleting a file. So the files lie in a folder that a second, empty mount covers, and we reach
 *   them through a private copy of the first mount.
 * - Unmounting it. The cover makes that fail with EBUSY.
 */
export class RamfsMount {
  private readonly mountPoint: string;
  private readonly cover: string;
  /** The newest is in use. Paths through the others may still be held. */
  private readonly clones: File[] = [];

  constructor(private readonly storage: Storage) {
    this.mountPoint = `${storage.path}/pages`;
    this.cover = `${this.mountPoint}/held`;
  }

  /** The hidden folder, if the mounts are there. */
  find(): string | undefined {
    if (!this.isMounted()) return undefined;
    let clone = this.clones.at(-1);
    if (!clone || fstatSync(clone.fd).dev !== statSync(this.mountPoint).dev) {
      clone = adopt(privileged(addon().cloneMount(this.mountPoint), 'open_tree', this.mountPoint));
      this.clones.push(clone);
    }
    return `/proc/self/fd/${clone.fd}/held`;
  }

  /** The hidden folder, mounted if need be. Throws unless new files there will last. */
  require(): string {
    const folder = this.find() ?? this.mount();
    if (isMountedForInit(statSync(folder).dev)) return folder;
    throw unsafeMemory(
      `The ramfs at ${this.mountPoint} is not known to be mounted outside this process's ` +
        'namespaces, so a crash could free pages that Xen still writes to.',
    );
  }

  close(): void {
    for (const clone of this.clones) clone.close();
  }

  private isMounted(): boolean {
    return isRamfsMount(this.mountPoint) && isRamfsMount(this.cover);
  }

  private mount(): string {
    if (!seesRealInit() || namespace('self', 'mnt') !== namespace('1', 'mnt')) {
      throw unsafeMemory(
        'This process has a private mount namespace. Ring pages kept there would be freed when ' +
          'it ends, while Xen still writes to them.',
      );
    }
    const locked = retryFor(LOCK_TIMEOUT_MS, () => this.storage.tryLock(MOUNT_LOCK));
    check(locked ? 0 : -ERRNO.EBUSY, 'mount', `a stopped process is mounting ${this.mountPoint}`);
    try {
      for (const path of [this.mountPoint, this.cover]) {
        if (isRamfsMount(path)) continue;
        mkdirSync(path, { recursive: true, mode: 0o700 });
        privileged(addon().mountRamfs(path, path === this.cover), 'mount', path);
      }
    } finally {
      this.storage.unlock(MOUNT_LOCK);
    }
    const folder = this.find();
    if (folder === undefined) throw unsafeMemory(`${this.mountPoint} was unmounted at once.`);
    return folder;
  }
}
