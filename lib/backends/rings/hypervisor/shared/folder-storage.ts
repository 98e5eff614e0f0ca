import {
  constants,
  fstatSync,
  ftruncateSync,
  linkSync,
  lstatSync,
  readdirSync,
  readFileSync,
  renameSync,
  type Stats,
  unlinkSync,
  writeFileSync,
} from 'node:fs';

import { ERRNO } from '../../../../abi/errno';
import { ArgoError, hasCode } from '../../../../abi/errors';
import type { File } from '../../../../native/addon';
import { addon } from '../../../../native/load';
import { adopt, check, closing, mapFile, tryLock } from '../../../../native/system';
import { unlessMissing } from '../../../../support/files';
import { bellName, FifoBells } from './fifo-bells';
import { privateFolder } from './private-folder';
import { damaged, deleted } from './state-errors';
import type { Storage } from './storage';

const { O_CREAT, O_NOFOLLOW, O_NONBLOCK, O_RDWR } = constants;
const LONGEST_TEXT = 65_536;
/** What opening a folder, a link or a socket as a file gives. */
const NOT_A_FILE = [-ERRNO.EISDIR, -ERRNO.ELOOP, -ERRNO.ENXIO];
/** While these are the ones that we opened, so is the folder. */
const ANCHORS = ['locks', 'roster'];

function discard(path: string): void {
  try {
    unlinkSync(path);
  } catch {
    // It is gone already, or will only take up room.
  }
}

/** Storage in a private folder: mapped files, byte locks, and a FIFO for each doorbell. */
export class FolderStorage implements Storage {
  readonly path: string;
  readonly shared = true;
  private readonly locks: File;
  private readonly bells: FifoBells;
  /** The inode of each lasting file. We hold it, so no other file can have its number. */
  private readonly inodes = new Map<string, number>();
  private readonly lastingNames = new WeakMap<ArrayBuffer, string>();
  /** The folder's time of change at the last two calls of verify(). */
  private verified = [NaN, NaN];

  constructor(path: string) {
    this.path = privateFolder(path);
    this.bells = new FifoBells(this.path);
    const { file, stats } = this.open('locks', O_CREAT);
    this.locks = file;
    this.inodes.set('locks', stats.ino);
  }

  create(name: string, size: number): ArrayBuffer {
    this.assertOurs();
    const { file, stats } = this.open(name, O_CREAT);
    return closing(file, () => {
      if (stats.size !== 0) return this.map(file, stats, name, size, true);
      // Blocks first: where that fails the file stays empty, which every release knows as new.
      const allocated = file.allocate(size);
      const { size: grown } = fstatSync(file.fd);
      if (grown === 0) this.checkAllocation(allocated);
      if (grown < size) ftruncateSync(file.fd, size);
      return this.map(file, fstatSync(file.fd), name, size, true);
    });
  }

  find(name: string, size: number, lasting = false): ArrayBuffer | undefined {
    return this.peek(name, (file, stats) =>
      stats.size === 0 ? undefined : this.map(file, stats, name, size, lasting),
    );
  }

  unmap(memory: ArrayBuffer): void {
    this.inodes.delete(this.lastingNames.get(memory) ?? '');
    addon().unmap(memory);
  }

  remove(name: string): void {
    try {
      this.assertOurs();
    } catch {
      return;
    }
    discard(this.pathOf(name));
  }

  names(): string[] {
    const names = unlessMissing(() => readdirSync(this.path));
    this.assertOurs();
    return names ?? [];
  }

  verify(): void {
    const changed = this.statOf('.')?.ctimeMs ?? NaN;
    // Twice, since two changes in a row can get the same time.
    if (this.verified.every((time) => time === changed)) return;
    this.assertOurs(this.inodes.keys());
    this.verified = [changed, this.verified[0]!];
  }

  readText(name: string): string | undefined {
    return this.peek(name, (file, { size }) => {
      if (size > LONGEST_TEXT) throw damaged(this.path, `${name} has ${size} bytes`);
      return readFileSync(file.fd, 'utf8');
    });
  }

  writeText(name: string, text: string): void {
    this.publish(name, text, renameSync);
  }

  readOrWrite(name: string, initial: string): string {
    const existing = this.readText(name);
    if (existing !== undefined) return existing;
    try {
      // Linking makes the file appear only once.
      this.publish(name, initial, linkSync);
    } catch (error) {
      if (!hasCode(error, 'EEXIST')) throw error;
    }
    return this.readText(name) ?? initial;
  }

  tryLock(id: number): boolean {
    return tryLock(this.locks, id);
  }

  unlock(id: number): void {
    // Unlocking the middle of a run of bytes splits it, for which Linux needs memory.
    if (this.locks.unlock(id) < 0) this.locks.unlock(id);
  }

  isLockedByOther(id: number): boolean {
    return this.locks.testLock(id) !== 0;
  }

  listen(bell: number, onWake: () => void): void {
    try {
      this.inodes.set(bellName(bell), this.bells.listen(bell, onWake));
    } catch (error) {
      throw this.explain(error, bellName(bell));
    }
  }

  wake(bell: number): boolean | undefined {
    return this.bells.wake(bell);
  }

  forgetBells(keep: (bell: number) => boolean): void {
    this.bells.forget(keep);
  }

  close(): void {
    this.bells.close();
    this.locks.close();
  }

  private pathOf(name: string): string {
    return `${this.path}/${name}`;
  }

  private statOf(name: string): Stats | undefined {
    try {
      return lstatSync(this.pathOf(name));
    } catch (error) {
      if (hasCode(error, 'ENOENT', 'ENOTDIR')) return undefined;
      throw error;
    }
  }

  /** A folder that was deleted and made again has other members, whose files we must leave alone. */
  private assertOurs(names: Iterable<string> = ANCHORS): void {
    for (const name of names) {
      const inode = this.inodes.get(name);
      if (inode !== undefined && this.statOf(name)?.ino !== inode) throw deleted(this.path, name);
    }
  }

  private explain(error: unknown, name: string): unknown {
    const { errno = 0 } = error as { errno?: number };
    if (NOT_A_FILE.includes(errno)) return damaged(this.path, `${name} is not a file`);
    if (errno === -ERRNO.EACCES) return damaged(this.path, `its owner may not open ${name}`);
    return error;
  }

  private open(name: string, flags: number): { file: File; stats: Stats } {
    const path = this.pathOf(name);
    let file;
    try {
      // Not blocking, in case it is a FIFO.
      const fd = addon().open(path, O_RDWR | O_NOFOLLOW | O_NONBLOCK | flags);
      file = adopt(check(fd, 'open', path));
      const stats = fstatSync(file.fd);
      if (stats.isFile()) return { file, stats };
      throw damaged(this.path, `${name} is not a file`);
    } catch (error) {
      file?.close();
      throw this.explain(error, name);
    }
  }

  /** Has a file open for a moment. Undefined if there is none. */
  private peek<T>(name: string, use: (file: File, stats: Stats) => T): T | undefined {
    let opened;
    try {
      opened = unlessMissing(() => this.open(name, 0));
    } catch (error) {
      if (hasCode(error, 'ENOTDIR')) this.assertOurs();
      throw error;
    }
    try {
      this.assertOurs();
      return opened && use(opened.file, opened.stats);
    } finally {
      opened?.file.close();
    }
  }

  /** Makes a file appear whole. */
  private publish(name: string, text: string, move: (from: string, to: string) => void): void {
    this.assertOurs();
    const draft = this.pathOf(`${name}.${Math.random().toString(36).slice(2)}`);
    try {
      writeFileSync(draft, text, { flag: 'wx', mode: 0o600 });
      move(draft, this.pathOf(name));
    } catch (error) {
      throw hasCode(error, 'ENOSPC', 'EDQUOT') ? this.full() : error;
    } finally {
      discard(draft);
    }
  }

  private map(file: File, stats: Stats, name: string, size: number, lasting: boolean): ArrayBuffer {
    if (stats.size !== size)
      throw damaged(this.path, `${name} has ${stats.size} bytes, not ${size}`);
    // Without its blocks, a mapped file on a full file system raises SIGBUS.
    if (stats.blocks * 512 < size) this.checkAllocation(file.allocate(size));
    const memory = mapFile(file, 0, size);
    if (lasting) {
      this.inodes.set(name, stats.ino);
      this.lastingNames.set(memory, name);
    }
    return memory;
  }

  private checkAllocation(result: number): void {
    if (result === -ERRNO.ENOSPC || result === -ERRNO.EDQUOT) throw this.full();
    if (result !== -ERRNO.EOPNOTSUPP) check(result, 'fallocate', this.path);
  }

  private full(): ArgoError {
    const detail = `${this.path} has no room: no space is left on its file system`;
    return new ArgoError('ENOSPC', 'fallocate', undefined, detail);
  }
}
