// Finding other processes' files through /proc. Those processes may be another user's, and are not trusted.
import { closeSync, constants, fstatSync, openSync, readdirSync, readlinkSync } from 'node:fs';

import type { File } from '../../native/addon';
import { addon } from '../../native/load';
import { adopt } from '../../native/system';
import { ifShown, readSetting } from '../../support/files';

/** Opens a name without opening what it names. */
const O_PATH = 0o10000000;

export interface OpenFile {
  readonly pid: number;
  /** Its link in /proc. */
  readonly link: string;
  /** The path that the link shows. */
  readonly target: string;
}

export function allPids(): number[] {
  return readdirSync('/proc')
    .map(Number)
    .filter((pid) => pid > 0 && pid !== process.pid);
}

export function targetOf(link: string): string | undefined {
  return ifShown(() => readlinkSync(link));
}

/** None for a process that has ended, or that this user may not look into. */
export function filesOf(pid: number): OpenFile[] {
  const folder = `/proc/${pid}/fd`;
  return (ifShown(() => readdirSync(folder)) ?? []).flatMap((fd) => {
    const link = `${folder}/${fd}`;
    const target = targetOf(link);
    return target === undefined ? [] : [{ pid, link, target }];
  });
}

/** The file's name, if it has been deleted. */
export function deletedName({ target }: OpenFile): string | undefined {
  return /([^/]+) \(deleted\)$/.exec(target)?.[1];
}

/**
 * Opens another process's deleted file for writing. That process can put any file under the descriptor
 * at any time, so we take hold of it first, and open it only if it is still what we found.
 */
export function openDeleted({ link, target }: OpenFile, kind: 'FIFO' | 'File'): File | undefined {
  const held = ifShown(() => openSync(link, O_PATH));
  if (held === undefined) return undefined;
  try {
    const [path, stats] = [`/proc/self/fd/${held}`, fstatSync(held)];
    if (!stats[`is${kind}`]() || stats.nlink > 0 || readlinkSync(path) !== target) return undefined;
    const fd = addon().open(path, constants.O_RDWR | constants.O_NONBLOCK);
    return fd < 0 ? undefined : adopt(fd);
  } finally {
    closeSync(held);
  }
}

/** `gone` also stands for a process that only waits for its parent. */
export function stateOf(pid: number): 'running' | 'stopped' | 'gone' {
  const letter = /\) (\S) [^)]*$/.exec(readSetting(`/proc/${pid}/stat`) ?? '')?.[1] ?? 'X';
  return 'XZ'.includes(letter) ? 'gone' : 'Tt'.includes(letter) ? 'stopped' : 'running';
}

export function commandOf(pid: number): string {
  return readSetting(`/proc/${pid}/comm`) ?? '';
}

/** The pid by which a process knows itself, which differs in a container. */
export function innerPidOf(pid: number): number {
  return Number(/^NSpid:.*\b(\d+)$/m.exec(readSetting(`/proc/${pid}/status`) ?? '')?.[1] ?? pid);
}
