import fs, { type Stats } from 'node:fs';

import { ERRNO } from '../../../../abi/errno';
import { ArgoError, ArgoUnavailableError, hasCode } from '../../../../abi/errors';
import type { File } from '../../../../native/addon';
import { addon } from '../../../../native/load';
import { adopt, check, closing, mapFile, openFile, tryLock } from '../../../../native/system';
import { discard, ifShown, unlessMissing } from '../../../../support/files';
import { privateFolder } from './private-folder';
import { damaged, type Storage } from './storage';

const { O_CREAT, O_NOFOLLOW, O_NONBLOCK, O_WRONLY } = fs.constants;
const LONGEST_TEXT = 65_536;
/** While these are the ones that we opened, so is the folder. */
const FIRST_FILES = ['locks', 'roster'];
const bellBytes = new Uint8Array(new ArrayBuffer(256));
const oneByte = bellBytes.subarray(0, 1);

/** Storage in a private folder: mapped files, byte locks, and a FIFO for each doorbell. */
export class FolderStorage implements Storage {
  readonly path: string;
  private readonly locks: File;
  private readonly bells = new Map<number, File>();
  /** We hold each of these files, so no other can have its inode number. */
  private readonly lasting = new Map<string, { ino: number; memory?: ArrayBuffer }>();
  /** The folder's time of change at the last two calls of verify(). */
  private verified = [NaN, NaN];

  constructor(path: string) {
    this.path = privateFolder(path);
    const { file, stats } = this.open('locks', O_CREAT);
    this.locks = file;
    this.lasting.set('locks', { ino: stats.ino });
  }

  create(name: string, size: number): ArrayBuffer {
    this.assertOurs();
    const { file, stats } = this.open(name, O_CREAT);
    return closing(file, () => {
      if (stats.size !== 0) return this.map(file, stats, name, size, true);
      // Blocks first: where that fails the file stays empty, which every release knows as new.
      const allocated = file.allocate(size);
      const { size: grown } = fs.fstatSync(file.fd);
      if (grown === 0) this.checkAllocation(allocated);
      if (grown < size) fs.ftruncateSync(file.fd, size);
      return this.map(file, fs.fstatSync(file.fd), name, size, true);
    });
  }

  find(name: string, size: number, lasting: boolean): ArrayBuffer | undefined {
    return this.peek(name, (file, stats) =>
      stats.size === 0 ? undefined : this.map(file, stats, name, size, lasting),
    );
  }

  unmap(memory: ArrayBuffer | undefined): void {
    if (memory) addon().unmap(memory);
  }

  remove(name: string): void {
    this.unmap(this.lasting.get(name)?.memory);
    this.lasting.delete(name);
    try {
      this.assertOurs();
      fs.unlinkSync(`${this.path}/${name}`);
    } catch {
      // It is gone already, is another bus's, or will only take up room.
    }
  }

  names(): string[] {
    const names = unlessMissing(() => fs.readdirSync(this.path));
    this.assertOurs();
    return names ?? [];
  }

  verify(): void {
    const changed = ifShown(() => fs.statSync(this.path))?.ctimeMs ?? NaN;
    // Twice, since two changes in a row can get the same time.
    if (this.verified.every((time) => time === changed)) return;
    this.assertOurs(this.lasting.keys());
    this.verified = [changed, this.verified[0]!];
  }

  readText(name: string): string | undefined {
    return this.peek(name, (file, { size }) => {
      if (size > LONGEST_TEXT) throw damaged(this.path, `${name} has ${size} bytes`);
      return fs.readFileSync(file.fd, 'utf8');
    });
  }

  writeText(name: string, text: string, replace: boolean): void {
    this.assertOurs();
    const draft = `${this.path}/${name}.${Math.random().toString(36).slice(2)}`;
    try {
      fs.writeFileSync(draft, text, { flag: 'wx', mode: 0o600 });
      (replace ? fs.renameSync : fs.linkSync)(draft, `${this.path}/${name}`);
    } catch (error) {
      if (hasCode(error, 'ENOSPC', 'EDQUOT')) throw this.full();
      if (replace || !hasCode(error, 'EEXIST')) throw error;
    } finally {
      discard(draft);
    }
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
    const path = `${this.path}/bell-${bell}`;
    const made = addon().makeFifo(path);
    if (made !== -ERRNO.EEXIST) check(made, 'mkfifo', path);
    // Open for writing too, or it would poll as hung up whenever nobody else has it open.
    const { file, stats } = this.open(`bell-${bell}`, 0, 'FIFO');
    this.bells.set(bell, file);
    this.lasting.set(`bell-${bell}`, { ino: stats.ino });
    const watching = file.watch(() => {
      file.read(bellBytes);
      onWake();
    });
    check(watching, 'poll', path);
  }

  wake(bell: number): boolean | undefined {
    let file = this.bells.get(bell);
    if (!file) {
      const fd = addon().open(`${this.path}/bell-${bell}`, O_WRONLY | O_NONBLOCK | O_NOFOLLOW);
      if (fd < 0) return fd === -ERRNO.ENXIO ? false : undefined;
      this.bells.set(bell, (file = adopt(fd)));
    }
    const result = file.write(oneByte);
    // Node ignores SIGPIPE. A full FIFO has been woken enough.
    if (result === -ERRNO.EPIPE) return false;
    return result > 0 || result === -ERRNO.EAGAIN ? true : undefined;
  }

  forgetBells(keep: (bell: number) => boolean): void {
    for (const [bell, file] of this.bells) {
      if (keep(bell)) continue;
      file.close();
      this.bells.delete(bell);
    }
  }

  close(): void {
    for (const { memory } of this.lasting.values()) this.unmap(memory);
    this.forgetBells(() => false);
    this.locks.close();
  }

  /** A folder that was deleted and made again has other members, whose files we must leave alone. */
  private assertOurs(names: Iterable<string> = FIRST_FILES): void {
    for (const name of names) {
      const held = this.lasting.get(name);
      if (!held) continue;
      // A process that has changed its user may no longer look, which proves nothing.
      const found = fs.lstatSync(`${this.path}/${name}`, { throwIfNoEntry: false });
      if (found?.ino === held.ino) continue;
      throw new ArgoUnavailableError(
        'state-damaged',
        'ESTALE',
        `${this.path} was deleted while in use: its file ${name} is gone.`,
        'Start the programs that use it again. If logind did it when its user logged out (RemoveIPC), ' +
          'keep the folder outside /dev/shm.',
      );
    }
  }

  private open(name: string, flags: number, kind = 'file'): { file: File; stats: Stats } {
    let file;
    try {
      // Not blocking, in case it is a FIFO.
      file = openFile(`${this.path}/${name}`, O_NONBLOCK | flags);
      const stats = fs.fstatSync(file.fd);
      if (kind === 'file' ? stats.isFile() : stats.isFIFO()) return { file, stats };
    } catch (error) {
      file?.close();
      if (hasCode(error, 'EACCES')) throw damaged(this.path, `its owner may not open ${name}`);
      if (hasCode(error, 'ENOTDIR')) this.assertOurs();
      // What opening a folder, a link or a socket gives.
      if (!hasCode(error, 'EISDIR', 'ELOOP', 'ENXIO')) throw error;
    }
    file?.close();
    throw damaged(this.path, `${name} is not a ${kind}`);
  }

  /** Has a file open for a moment. Undefined if there is none. */
  private peek<T>(name: string, use: (file: File, stats: Stats) => T): T | undefined {
    const opened = unlessMissing(() => this.open(name, 0));
    try {
      this.assertOurs();
      return opened && use(opened.file, opened.stats);
    } finally {
      opened?.file.close();
    }
  }

  private map(file: File, stats: Stats, name: string, size: number, lasting: boolean): ArrayBuffer {
    if (stats.size !== size)
      throw damaged(this.path, `${name} has ${stats.size} bytes, not ${size}`);
    // Without its blocks, a mapped file on a full file system raises SIGBUS.
    if (stats.blocks * 512 < size) this.checkAllocation(file.allocate(size));
    const memory = mapFile(file, 0, size);
    if (!lasting) return memory;
    // A table that was found damaged is asked for again.
    this.unmap(this.lasting.get(name)?.memory);
    this.lasting.set(name, { ino: stats.ino, memory });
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
