import { closeSync, constants, fchmodSync, fstatSync, ftruncateSync, openSync } from 'node:fs';
import { realpathSync, renameSync, writeSync } from 'node:fs';

import { unlessMissing } from '../../support/files';

const { O_APPEND, O_CREAT, O_NONBLOCK, O_WRONLY } = constants;

/** A file of lines that is set aside as `FILE.1` when it is full, in place of the one before. */
export class AuditFile {
  private fd: number;

  constructor(
    private readonly path: string,
    private readonly mostBytes: number,
  ) {
    this.fd = this.open();
  }

  /** Throws, having left no part of the line in a regular file. */
  write(line: string): void {
    const bytes = Buffer.from(line);
    let status = fstatSync(this.fd);
    if (status.isFile() && status.size > 0 && status.size + bytes.length > this.mostBytes) {
      unlessMissing(() => {
        const real = realpathSync(this.path);
        renameSync(real, `${real}.1`);
      });
      this.reopen();
      status = fstatSync(this.fd);
    }
    if (writeSync(this.fd, bytes) === bytes.length) return;
    if (status.isFile()) ftruncateSync(this.fd, status.size);
    throw new Error('there is no room for a whole line');
  }

  /** If it throws, the file that was open stays so. */
  reopen(): void {
    const former = this.fd;
    this.fd = this.open();
    closeSync(former);
  }

  close(): void {
    closeSync(this.fd);
  }

  private open(): number {
    // A FIFO that nobody reads must not stop the daemon.
    const fd = openSync(this.path, O_WRONLY | O_APPEND | O_CREAT | O_NONBLOCK, 0o600);
    const found = fstatSync(fd);
    try {
      // Its group stays as the operator has set it.
      if (found.isFile() && found.mode & 0o007) fchmodSync(fd, found.mode & 0o770);
    } catch {
      // A file that is append-only, or another user's, still takes the trail.
    }
    return fd;
  }
}
