/** Named memory, locks and doorbells that several handles share. One instance for each handle. */
export interface Storage {
  readonly path: string;
  /** Whether other processes and threads see it. */
  readonly shared: boolean;
  /** Zeroed if it is new. */
  create(name: string, size: number): ArrayBuffer;
  /** Undefined if there is none. Without a size, all of it. */
  find(name: string, size?: number): ArrayBuffer | undefined;
  unmap(memory: ArrayBuffer): void;
  /** Existing mappings stay valid. */
  remove(name: string): void;
  names(): string[];
  /** The text of a file, which is `initial` if this call is the first. */
  readOrWrite(name: string, initial: string): string;

  /** Never waits. A lock ends with this instance, even if its process is killed. */
  tryLock(id: number): boolean;
  unlock(id: number): void;
  isLockedByOther(id: number): boolean;

  listen(bell: number, onWake: () => void): void;
  /** False if nobody listens any more. */
  wake(bell: number): boolean;
  /** Gives back what wake() holds open for the bells that `keep` turns down. */
  forgetBells(keep: (bell: number) => boolean): void;

  close(): void;
}
