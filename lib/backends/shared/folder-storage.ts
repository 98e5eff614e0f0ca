import {
  constants,
  fstatSync,
  ftruncateSync,
  linkSync,
  readdirSync,
  readFileSync,
  writeFileSync,
} from 'node:fs';

import { ERRNO } from '../../abi/errno';
import { ArgoError, hasCode } from '../../abi/errors';
import type { File } from '../../native/addon';
import { addon } from '../../native/load';
import { adopt, check, closing, mapFile, openFile, tryLock } from '../../native/system';
import { removeFile, unlessMissing } from '../../support/files';
import { privateFolder } from './private-folder';
import { damaged } from './state-errors';
import type { Storage } from './storage';

const { O_CREAT, O_NOFOLLOW, O_NONBLOCK, O_WRONLY } = constants;
const bellBytes = new Uint8Array(new ArrayBuffer(256));
const oneByte = bellBytes.subarray(0, 1);

/** Storage in a private folder: mapped files, byte locks, and a FIFO for each doorbell. */
export class FolderStorage implements Storage {
  readonly path: string;
  readonly shared = true;
  private readonly locks: File;
  private readonly bells = new Map<number, File>();
  private ownBell: File | undefined;

  constructor(path: string) {
    this.path = privateFolder(path);
    this.locks = openFile(this.pathOf('locks'), O_CREAT);
  }

  create(name: string, size: number): ArrayBuffer {
    return closing(openFile(this.pathOf(name), O_CREAT), (file) => {
      if (fstatSync(file.fd).size === 0) {
        ftruncateSync(file.fd, size);
        // Without its blocks, a mapped file on a full file system raises SIGBUS.
        const result = file.allocate(size);
        if (result < 0 && result !== -ERRNO.EOPNOTSUPP) {
          throw new ArgoError('ENOMEM', 'fallocate', undefined, `${this.path} has no room`);
        }
      }
      return this.mapWhole(file, name, size);
    });
  }

  find(name: string, size?: number): ArrayBuffer | undefined {
    const file = unlessMissing(() => openFile(this.pathOf(name)));
    if (!file) return undefined;
    return closing(file, () => {
      const actual = fstatSync(file.fd).size;
      return actual === 0 ? undefined : this.mapWhole(file, name, size ?? actual, actual);
    });
  }

  unmap(memory: ArrayBuffer): void {
    addon().unmap(memory);
  }

  remove(name: string): void {
    removeFile(this.pathOf(name));
  }

  names(): string[] {
    return unlessMissing(() => readdirSync(this.path)) ?? [];
  }

  readOrWrite(name: string, initial: string): string {
    const path = this.pathOf(name);
    const existing = unlessMissing(() => readFileSync(path, 'utf8'));
    if (existing !== undefined) return existing;

    // Linking makes the file appear whole, and only once.
    const draft = `${path}.${Math.random().toString(36).slice(2)}`;
    writeFileSync(draft, initial, { flag: 'wx', mode: 0o600 });
    try {
      linkSync(draft, path);
    } catch (error) {
      if (!hasCode(error, 'EEXIST')) throw error;
    } finally {
      removeFile(draft);
    }
    return readFileSync(path, 'utf8');
  }

  tryLock(id: number): boolean {
    return tryLock(this.locks, id);
  }

  unlock(id: number): void {
    this.locks.unlock(id);
  }

  isLockedByOther(id: number): boolean {
    return this.locks.testLock(id) !== 0;
  }

  listen(bell: number, onWake: () => void): void {
    const path = this.pathOf(`bell-${bell}`);
    const made = addon().makeFifo(path);
    if (made !== -ERRNO.EEXIST) check(made, 'mkfifo', path);
    // Open for writing too, or it would poll as hung up whenever nobody else has it open.
    const file = (this.ownBell = openFile(path, O_NONBLOCK));
    if (!fstatSync(file.fd).isFIFO()) throw damaged(this.path, `bell-${bell} is not a FIFO`);
    const watching = file.watch(() => {
      file.read(bellBytes);
      onWake();
    });
    check(watching, 'poll', path);
  }

  wake(bell: number): boolean {
    let file = this.bells.get(bell);
    if (!file) {
      const fd = addon().open(this.pathOf(`bell-${bell}`), O_WRONLY | O_NONBLOCK | O_NOFOLLOW);
      if (fd < 0) return fd !== -ERRNO.ENXIO;
      this.bells.set(bell, (file = adopt(fd)));
    }
    // Node ignores SIGPIPE. A full FIFO has been rung enough.
    return file.write(oneByte) !== -ERRNO.EPIPE;
  }

  forgetBells(keep: (bell: number) => boolean): void {
    for (const [bell, file] of this.bells) {
      if (keep(bell)) continue;
      file.close();
      this.bells.delete(bell);
    }
  }

  close(): void {
    this.forgetBells(() => false);
    this.ownBell?.close();
    this.locks.close();
  }

  private pathOf(name: string): string {
    return `${this.path}/${name}`;
  }

  private mapWhole(
    file: File,
    name: string,
    size: number,
    actual = fstatSync(file.fd).size,
  ): ArrayBuffer {
    if (actual !== size) throw damaged(this.path, `${name} has ${actual} bytes, not ${size}`);
    return mapFile(file, 0, size);
  }
}
