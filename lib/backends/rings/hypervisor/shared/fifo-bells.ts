import { constants, fstatSync } from 'node:fs';

import { ERRNO } from '../../../../abi/errno';
import type { File } from '../../../../native/addon';
import { addon } from '../../../../native/load';
import { adopt, check, openFile } from '../../../../native/system';
import { damaged } from './state-errors';

const { O_NOFOLLOW, O_NONBLOCK, O_WRONLY } = constants;
const bellBytes = new Uint8Array(new ArrayBuffer(256));
const oneByte = bellBytes.subarray(0, 1);

export function bellName(bell: number): string {
  return `bell-${bell}`;
}

/** Doorbells as FIFOs in a folder. */
export class FifoBells {
  private readonly files = new Map<number, File>();
  private own: number | undefined;

  constructor(private readonly folder: string) {}

  /** Returns the FIFO's inode number. */
  listen(bell: number, onWake: () => void): number {
    const path = this.pathOf(bell);
    const made = addon().makeFifo(path);
    if (made !== -ERRNO.EEXIST) check(made, 'mkfifo', path);
    // Open for writing too, or it would poll as hung up whenever nobody else has it open.
    const file = openFile(path, O_NONBLOCK);
    this.files.set(bell, file);
    const stats = fstatSync(file.fd);
    if (!stats.isFIFO()) throw damaged(this.folder, `${bellName(bell)} is not a FIFO`);
    const watching = file.watch(() => {
      file.read(bellBytes);
      onWake();
    });
    check(watching, 'poll', path);
    this.own = bell;
    return stats.ino;
  }

  wake(bell: number): boolean | undefined {
    let file = this.files.get(bell);
    if (!file) {
      const fd = addon().open(this.pathOf(bell), O_WRONLY | O_NONBLOCK | O_NOFOLLOW);
      if (fd < 0) return fd === -ERRNO.ENXIO ? false : undefined;
      this.files.set(bell, (file = adopt(fd)));
    }
    const result = file.write(oneByte);
    // Node ignores SIGPIPE. A full FIFO has been woken enough.
    if (result === -ERRNO.EPIPE) return false;
    return result > 0 || result === -ERRNO.EAGAIN ? true : undefined;
  }

  forget(keep: (bell: number) => boolean): void {
    for (const [bell, file] of this.files) {
      if (bell === this.own || keep(bell)) continue;
      file.close();
      this.files.delete(bell);
    }
  }

  close(): void {
    this.own = undefined;
    this.forget(() => false);
  }

  private pathOf(bell: number): string {
    return `${this.folder}/${bellName(bell)}`;
  }
}
