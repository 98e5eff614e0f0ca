import * as fs from 'node:fs';

import { isSameFile } from '../../support/files';

const { COPYFILE_EXCL, O_APPEND, O_CREAT, O_NOCTTY, O_NONBLOCK, O_RDWR, O_WRONLY } = fs.constants;
const PRIVATE = 0o600;

/** A file of lines that is set aside as `FILE.1` when it is full, in place of the one before. */
export class AuditFile {
  private fd: number;
  private fullAt: number;
  /** What a terminal or a FIFO has yet to take of the last line. */
  private rest = Buffer.alloc(0);

  /** @param onTrouble - Hears of housekeeping that has failed. Lines still go to the open file. */
  constructor(
    private readonly path: string,
    private readonly mostBytes: number,
    private readonly onTrouble: (what: string, cause: unknown) => void,
  ) {
    this.fd = this.open();
    this.fullAt = mostBytes;
  }

  /** Throws, having left no part of the line in a regular file. */
  write(line: string): void {
    const bytes = Buffer.from(line);
    this.followPath();
    while (this.rest.length > 0) this.rest = this.rest.subarray(fs.writeSync(this.fd, this.rest));
    let status = fs.fstatSync(this.fd);
    if (status.isFile() && status.size > 0 && status.size + bytes.length > this.fullAt) {
      this.attempt('set aside', this.setAside);
      this.followPath();
      status = fs.fstatSync(this.fd);
      // If that has failed, the file grows by as much again before the next try.
      this.fullAt = status.size + this.mostBytes;
    }
    const written = fs.writeSync(this.fd, bytes);
    if (!status.isFile()) this.rest = bytes.subarray(written);
    if (!status.isFile() || written === bytes.length) return;
    fs.ftruncateSync(this.fd, status.size);
    throw new Error('there is no room for a whole line');
  }

  close(): void {
    fs.closeSync(this.fd);
  }

  /** Opens the path again if the file was moved or removed. A removed file would swallow lines. */
  private followPath(): void {
    try {
      if (isSameFile(this.path, this.fd)) return;
      const former = this.fd;
      this.fd = this.open();
      this.fullAt = this.mostBytes;
      fs.closeSync(former);
    } catch (error) {
      if (fs.fstatSync(this.fd).nlink === 0) throw error;
    }
  }

  private readonly setAside = (): void => {
    if (!isSameFile(this.path, this.fd)) throw new Error(`${this.path} cannot be opened again`);
    const real = fs.realpathSync(this.path);
    try {
      fs.renameSync(real, `${real}.1`);
    } catch {
      // A file that is mounted by itself, as in a container, cannot be renamed.
      fs.rmSync(`${real}.1`, { force: true });
      fs.copyFileSync(real, `${real}.1`, COPYFILE_EXCL);
      fs.ftruncateSync(this.fd);
    }
  };

  private open(): number {
    // A FIFO that nobody reads, or has opened yet, must not stop the daemon.
    const access = fs.statSync(this.path, { throwIfNoEntry: false })?.isFIFO() ? O_RDWR : O_WRONLY;
    const fd = fs.openSync(this.path, access | O_APPEND | O_CREAT | O_NOCTTY | O_NONBLOCK, PRIVATE);
    this.attempt('keep others from', () => {
      const status = fs.fstatSync(fd);
      // A file that only a group may read was set up so, as by a log rotator.
      if (status.isFile() && (status.mode & 0o007) > 0) fs.fchmodSync(fd, PRIVATE);
    });
    return fd;
  }

  private attempt(what: string, action: () => void): void {
    try {
      action();
    } catch (error) {
      this.onTrouble(what, error);
    }
  }
}
