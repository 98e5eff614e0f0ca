import { constants, mkdirSync, readdirSync, readlinkSync, statfsSync, statSync } from 'node:fs';

import { ERRNO } from '../../../../abi/errno';
import { ArgoError, ArgoUnavailableError } from '../../../../abi/errors';
import { PAGE_SIZE } from '../../../../abi/ring-math';
import type { File } from '../../../../native/addon';
import { addon } from '../../../../native/load';
import { adopt, check, checkShortage, closing, mapFile } from '../../../../native/system';
import { exists, ifShown, readSetting, unlessMissing } from '../../../../support/files';
import { LOCK_TIMEOUT_MS, retryFor } from '../../../../support/retry';
import { FIRST_FREE_LOCK } from '../shared/roster';
import type { Storage } from '../shared/storage';
import type { Allocation } from './ledger';
import { BODY, type RingRecord } from './record';

const RAMFS_MAGIC = 0x858458f6;
const FIRST_PID_NAMESPACE = 'pid:[4026531836]';
const MOUNT_LOCK = FIRST_FREE_LOCK;
const ANCHORS = '/dev/xen-argo';
const HELD = 'held';

const NAMESPACE_REMEDY =
  'Run "xen-argo doctor" once as root outside the sandbox, before this program starts. A ' +
  "container must also share the host's pid namespace and /run/xen-argo, with its mounts.";

function unsafeMemory(problem: string, remedy = NAMESPACE_REMEDY): ArgoUnavailableError {
  return new ArgoUnavailableError('unsafe-memory', 'EPERM', problem, remedy);
}

function namespace(pid: string, kind: string): string | undefined {
  return ifShown(() => readlinkSync(`/proc/${pid}/ns/${kind}`));
}

function seesRealInit(): boolean {
  return namespace('self', 'pid') === FIRST_PID_NAMESPACE;
}

/** Like every file system without a disk, a ramfs has major number 0. */
function minorOf(path: string): number {
  const { dev } = statSync(path);
  return (dev & 0xff) | ((dev >>> 12) & 0xfff00);
}

function isAnchoredForInit(minor: number): boolean {
  const line = new RegExp(`^\\d+ \\d+ 0:${minor} / ${ANCHORS}/${minor} `, 'm');
  return seesRealInit() && line.test(readSetting('/proc/1/mountinfo') ?? '');
}

function findAnchor(): string | undefined {
  const names = unlessMissing(() => readdirSync(ANCHORS)) ?? [];
  return names.map((name) => `${ANCHORS}/${name}`).find(isCovered);
}

function isCovered(path: string): boolean {
  return isRamfsMount(path) && isRamfsMount(`${path}/${HELD}`);
}

function isRamfsMount(path: string): boolean {
  return (
    exists(path) &&
    statfsSync(path).type === RAMFS_MAGIC &&
    statSync(path).dev !== statSync(`${path}/..`).dev
  );
}

function privileged(result: number, syscall: string, path: string): number {
  if (checkShortage(result, syscall, path) >= 0) return result;
  throw unsafeMemory(
    `Rings in this kind of guest live on a ramfs at ${path}, and ${syscall} failed there (error ${-result}).`,
    'Run as root with CAP_SYS_ADMIN, on Linux 5.2 or later, with the mount system calls allowed.',
  );
}

function bind(from: string, to: string): void {
  mkdirSync(to, { recursive: true, mode: 0o700 });
  privileged(addon().bindMount(from, to), 'mount', to);
}

const PRESENT = 1n << 63n;
const FRAME_MASK = (1n << 55n) - 1n;
const ATTEMPTS = 16;

/** Undefined if a page is not mapped just now: compaction unmaps a page to find it cannot move. */
function readFrames(memory: ArrayBuffer): BigUint64Array | undefined {
  const entries = new BigUint64Array(memory.byteLength / PAGE_SIZE);
  const fd = check(addon().open('/proc/self/pagemap', constants.O_RDONLY), 'open', 'pagemap');
  closing(adopt(fd), () => {
    check(addon().readPagemap(fd, memory, new Uint8Array(entries.buffer)), 'read', 'pagemap');
  });
  if (!entries.every((entry) => (entry & PRESENT) !== 0n)) return undefined;

  const frames = entries.map((entry) => entry & FRAME_MASK);
  if (!frames.includes(0n)) return frames;
  throw new ArgoUnavailableError(
    'no-permission',
    'EPERM',
    'Linux hides frame numbers from this process.',
    'Run as root with CAP_SYS_ADMIN.',
  );
}

/**
 * Ring memory for guests whose own frame numbers are the ones Xen wants (PVH, HVM, Arm), which a restore
 * keeps: the body of the record itself, on a ramfs. Linux cannot swap such a page, nor move it once it is
 * dirty, and it outlasts every process of ours. Four things would free it under Xen:
 *
 * - The end of a private mount namespace. So it is used only while pid 1 has it mounted too.
 * - Deleting a file. So the files lie in a folder that a second, empty mount covers, and we reach
 *   them through a private copy of the first mount.
 * - Unmounting it. The cover makes that fail with EBUSY.
 * - Shutdown and soft-reboot, when systemd detaches all that is under /run. So it has a second place,
 *   its anchor, under /dev, which systemd leaves alone. The first stays, since a service can have
 *   a /dev of its own.
 */
export class RamfsPages {
  private readonly mountPoint: string;
  /** By minor number. A copy keeps its file system, and so that number, from being reused. */
  private readonly clones = new Map<number, File>();

  constructor(private readonly storage: Storage) {
    this.mountPoint = `${storage.path}/pages`;
  }

  /** The hidden folder, if there is one. After a soft-reboot only the anchor shows it. */
  findFolder(): string | undefined {
    const place = isCovered(this.mountPoint) ? this.mountPoint : findAnchor();
    return place && this.reach(place);
  }

  /** The hidden folder, mounted if need be. Throws unless new files there will last. */
  prepareFolder(): string {
    if (!this.isSafe()) this.mount();
    if (this.isSafe()) return this.reach(this.mountPoint);
    throw unsafeMemory(
      `The ramfs at ${this.mountPoint} is not known to be mounted under ${ANCHORS} outside this ` +
        "process's namespaces, so a crash or a shutdown could free pages that Xen still writes to.",
    );
  }

  /** Zeroed pages. Emptying the record frees them. */
  allocate(record: RingRecord): Allocation {
    const size = record.pageCount * PAGE_SIZE;
    record.write(BODY, Buffer.alloc(size));
    for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
      const memory = mapFile(record.file, BODY, size, true);
      let frames;
      try {
        frames = readFrames(memory);
      } finally {
        if (!frames) addon().unmap(memory);
      }
      if (frames) return { memory, frames };
    }
    throw new ArgoError('ENOMEM', 'mmap', undefined, "the ring's pages would not stay mapped");
  }

  /** The first 8 bytes of any process's ring. */
  readPointers(record: RingRecord): Buffer {
    return record.read(BODY, 8);
  }

  close(): void {
    for (const clone of this.clones.values()) clone.close();
  }

  private isSafe(): boolean {
    return isCovered(this.mountPoint) && isAnchoredForInit(minorOf(this.mountPoint));
  }

  private reach(place: string): string {
    const minor = minorOf(place);
    let clone = this.clones.get(minor);
    if (!clone) {
      clone = adopt(privileged(addon().cloneMount(place), 'open_tree', place));
      this.clones.set(minor, clone);
    }
    return `/proc/self/fd/${clone.fd}/${HELD}`;
  }

  private mount(): void {
    const { mountPoint } = this;
    if (!seesRealInit() || namespace('self', 'mnt') !== namespace('1', 'mnt')) {
      if (isCovered(mountPoint)) return;
      throw unsafeMemory(
        'This process has a private mount namespace. Ring pages kept there would be freed when ' +
          'it ends, while Xen still writes to them.',
      );
    }
    const locked = retryFor(LOCK_TIMEOUT_MS, () => this.storage.tryLock(MOUNT_LOCK));
    check(locked ? 0 : -ERRNO.EBUSY, 'mount', `a stopped process is mounting ${mountPoint}`);
    try {
      const survivor = findAnchor();
      if (survivor !== undefined && !isRamfsMount(mountPoint)) bind(survivor, mountPoint);
      for (const path of [mountPoint, `${mountPoint}/${HELD}`]) {
        if (isRamfsMount(path)) continue;
        mkdirSync(path, { recursive: true, mode: 0o700 });
        privileged(addon().mountRamfs(path, path !== mountPoint), 'mount', path);
      }
      const anchor = `${ANCHORS}/${minorOf(mountPoint)}`;
      if (!isRamfsMount(anchor)) bind(mountPoint, anchor);
    } finally {
      this.storage.unlock(MOUNT_LOCK);
    }
  }
}
