import { constants, fstatSync } from 'node:fs';

import { ERRNO } from '../../abi/errno';
import { hasCode } from '../../abi/errors';
import { scheduler, type Timer } from '../../domain/scheduler';
import type { File } from '../../native/addon';
import { addon } from '../../native/load';
import { adopt, check, openFile } from '../../native/system';
import { isShortage } from '../../support/failures';
import type { SpareDescriptor } from './spare-descriptor';
import { damaged } from './state-errors';

const { O_NOFOLLOW, O_NONBLOCK, O_WRONLY } = constants;
const RETRY_MS = 10;
const bellBytes = new Uint8Array(new ArrayBuffer(256));
const oneByte = bellBytes.subarray(0, 1);

export function bellName(bell: number): string {
  return `bell-${bell}`;
}

/** Doorbells as FIFOs in a folder. A shortage delays a wake-up, and never loses it. */
export class FifoBells {
  private readonly others = new Map<number, File>();
  private own: { bell: number; file: File } | undefined;
  /** The bells that could not be woken yet. */
  private readonly owed = new Set<number>();
  private wakeTimer: Timer | undefined;
  private listenTimer: Timer | undefined;

  constructor(
    private readonly folder: string,
    private readonly spare: SpareDescriptor,
  ) {}

  /** Returns the FIFO's inode number. */
  listen(bell: number, onWake: () => void): number {
    const path = this.pathOf(bell);
    const made = addon().makeFifo(path);
    if (made !== -ERRNO.EEXIST) check(made, 'mkfifo', path);
    return this.watch(bell, onWake);
  }

  wake(bell: number): boolean {
    try {
      const file = bell === this.own?.bell ? this.own.file : this.others.get(bell);
      return file ? this.write(file) : this.spare.lend((borrowed) => this.open(bell, !borrowed));
    } catch (error) {
      if (isShortage(error)) this.owe(bell);
      return !hasCode(error, 'ENXIO');
    }
  }

  forget(keep: (bell: number) => boolean): void {
    for (const [bell, file] of this.others) {
      if (keep(bell)) continue;
      file.close();
      this.others.delete(bell);
    }
  }

  /** What is owed gets a last chance, with the descriptor that this frees. */
  close(): void {
    this.own?.file.close();
    this.own = undefined;
    this.settle();
    this.wakeTimer?.cancel();
    this.listenTimer?.cancel();
    this.forget(() => false);
  }

  private pathOf(bell: number): string {
    return `${this.folder}/${bellName(bell)}`;
  }

  private watch(bell: number, onWake: () => void): number {
    const path = this.pathOf(bell);
    // Open for writing too, or it would poll as hung up whenever nobody else has it open.
    const file = openFile(path, O_NONBLOCK);
    try {
      const stats = fstatSync(file.fd);
      if (!stats.isFIFO()) throw damaged(this.folder, `${bellName(bell)} is not a FIFO`);
      const watching = file.watch((status) => {
        if (status < 0) this.watchAgain(bell, onWake);
        else file.read(bellBytes);
        onWake();
      });
      check(watching, 'poll', path);
      // Only now, since a FIFO with no reader says that its member is dead.
      this.own?.file.close();
      this.own = { bell, file };
      return stats.ino;
    } catch (error) {
      file.close();
      throw error;
    }
  }

  /** After poll has failed, which ends a watch. Until there is a new one, the timer does the waking. */
  private watchAgain(bell: number, onWake: () => void): void {
    this.listenTimer = scheduler.after(RETRY_MS, () => {
      try {
        this.watch(bell, onWake);
      } catch {
        this.watchAgain(bell, onWake);
      }
      onWake();
    });
  }

  private open(bell: number, keep: boolean): boolean {
    const path = this.pathOf(bell);
    const file = adopt(check(addon().open(path, O_WRONLY | O_NONBLOCK | O_NOFOLLOW), 'open', path));
    if (keep) this.others.set(bell, file);
    try {
      return this.write(file);
    } finally {
      if (!keep) file.close();
    }
  }

  private write(file: File): boolean {
    const result = file.write(oneByte);
    // Node ignores SIGPIPE. A full FIFO has been woken enough.
    if (result === -ERRNO.EPIPE) return false;
    if (result !== -ERRNO.EAGAIN) check(result, 'write', this.folder);
    return true;
  }

  private owe(bell: number): void {
    this.owed.add(bell);
    this.wakeTimer ??= scheduler.after(RETRY_MS, () => {
      this.wakeTimer = undefined;
      this.settle();
    });
  }

  private settle(): void {
    const bells = [...this.owed];
    this.owed.clear();
    for (const bell of bells) this.wake(bell);
  }
}
