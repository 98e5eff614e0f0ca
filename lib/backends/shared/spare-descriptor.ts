import { constants } from 'node:fs';

import { hasCode } from '../../abi/errors';
import type { File } from '../../native/addon';
import { addon } from '../../native/load';
import { adopt } from '../../native/system';

/** One descriptor kept in reserve, so that a process that has none free can still answer a peer. */
export class SpareDescriptor {
  private file: File | undefined;

  /** @param path - Anything that can be opened for reading. */
  constructor(private readonly path: string) {}

  /** Takes a descriptor, unless it has one or there is none. */
  refill(): void {
    if (this.file) return;
    const fd = addon().open(this.path, constants.O_RDONLY | constants.O_NONBLOCK);
    if (fd >= 0) this.file = adopt(fd);
  }

  /** Runs `action`, and if it lacks a descriptor, again with the spare one, which it must close. */
  lend<T>(action: (borrowed: boolean) => T): T {
    try {
      return action(false);
    } catch (error) {
      if (!this.file || !hasCode(error, 'EMFILE', 'ENFILE')) throw error;
    }
    this.close();
    try {
      return action(true);
    } finally {
      this.refill();
    }
  }

  close(): void {
    this.file?.close();
    this.file = undefined;
  }
}
