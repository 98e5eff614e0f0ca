import { scheduler } from '../../../../loop/scheduler';
import type { Storage } from '../shared/storage';

class Folder {
  readonly files = new Map<string, ArrayBuffer | string>();
  readonly locks = new Map<number, MemoryStorage>();
  readonly bells = new Map<number, () => void>();
}

/** By path, which is only a name. */
export const memoryFolders = new Map<string, Folder>();

/** Storage for one thread, where there is no addon. */
export class MemoryStorage implements Storage {
  private readonly folder: Folder;
  private ownBell = -1;

  constructor(readonly path: string) {
    this.folder = memoryFolders.get(path) ?? new Folder();
    memoryFolders.set(path, this.folder);
  }

  create(name: string, size: number): ArrayBuffer {
    if (!this.find(name)) this.folder.files.set(name, new ArrayBuffer(size));
    return this.find(name)!;
  }

  find(name: string): ArrayBuffer | undefined {
    return this.folder.files.get(name) as ArrayBuffer | undefined;
  }

  remove(name: string): void {
    this.folder.files.delete(name);
  }

  names(): string[] {
    return [...this.folder.files.keys()];
  }

  readText(name: string): string | undefined {
    return this.folder.files.get(name) as string | undefined;
  }

  writeText(name: string, text: string, replace: boolean): void {
    if (replace || !this.folder.files.has(name)) this.folder.files.set(name, text);
  }

  tryLock(id: number): boolean {
    if (this.isLockedByOther(id)) return false;
    this.folder.locks.set(id, this);
    return true;
  }

  unlock(id: number): void {
    if (!this.isLockedByOther(id)) this.folder.locks.delete(id);
  }

  isLockedByOther(id: number): boolean {
    return (this.folder.locks.get(id) ?? this) !== this;
  }

  listen(bell: number, onWake: () => void): void {
    this.ownBell = bell;
    this.folder.bells.set(bell, onWake);
  }

  wake(bell: number): boolean {
    scheduler.soon(() => this.folder.bells.get(bell)?.());
    return this.folder.bells.has(bell);
  }

  close(): void {
    this.folder.bells.delete(this.ownBell);
    for (const id of this.folder.locks.keys()) this.unlock(id);
  }
}
