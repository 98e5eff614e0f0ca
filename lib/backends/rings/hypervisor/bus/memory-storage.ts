import { scheduler } from '../../../../loop/scheduler';
import type { Storage } from '../shared/storage';

class Folder {
  readonly memories = new Map<string, ArrayBuffer>();
  readonly texts = new Map<string, string>();
  readonly locks = new Map<number, MemoryStorage>();
  readonly bells = new Map<number, () => void>();
}

const folders = new Map<string, Folder>();

export function hasMemoryFolder(path: string): boolean {
  return folders.has(path);
}

export function removeMemoryFolder(path: string): void {
  folders.delete(path);
}

/** Storage for one thread, where there is no addon. The path is only a name. */
export class MemoryStorage implements Storage {
  readonly shared = false;
  private readonly folder: Folder;
  private ownBell = -1;

  constructor(readonly path: string) {
    this.folder = folders.get(path) ?? new Folder();
    folders.set(path, this.folder);
  }

  create(name: string, size: number): ArrayBuffer {
    const memory = this.find(name) ?? new ArrayBuffer(size);
    this.folder.memories.set(name, memory);
    return memory;
  }

  find(name: string): ArrayBuffer | undefined {
    return this.folder.memories.get(name);
  }

  unmap(): void {
    // The garbage collector frees it.
  }

  remove(name: string): void {
    this.folder.memories.delete(name);
    this.folder.texts.delete(name);
  }

  names(): string[] {
    return [...this.folder.memories.keys()];
  }

  verify(): void {
    // Nobody else can delete anything.
  }

  readText(name: string): string | undefined {
    return this.folder.texts.get(name);
  }

  writeText(name: string, text: string): void {
    this.folder.texts.set(name, text);
  }

  readOrWrite(name: string, initial: string): string {
    const text = this.folder.texts.get(name) ?? initial;
    this.folder.texts.set(name, text);
    return text;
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

  forgetBells(): void {
    // Ringing holds nothing open.
  }

  close(): void {
    this.folder.bells.delete(this.ownBell);
    for (const id of this.folder.locks.keys()) this.unlock(id);
  }
}
