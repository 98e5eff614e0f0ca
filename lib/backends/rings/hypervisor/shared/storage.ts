/** Named memory, locks and doorbells that several handles share. One instance for each handle. */
export interface Storage {
  readonly path: string;
  /** Whether other processes and threads see it. */
  readonly shared: boolean;
  /** Zeroed if it is new. It is `lasting`, as for find(). */
  create(name: string, size: number): ArrayBuffer;
  /** Undefined if there is none. If `lasting`, nobody has a right to remove it while it is mapped. */
  find(name: string, size: number, lasting?: boolean): ArrayBuffer | undefined;
  unmap(memory: ArrayBuffer): void;
  /** Existing mappings stay valid. Never throws: a file that is left behind only takes up room. */
  remove(name: string): void;
  names(): string[];
  /** Throws if something lasting has been deleted. Call it now and then, not often. */
  verify(): void;

  readText(name: string): string | undefined;
  /** A reader sees the old text or the new. */
  writeText(name: string, text: string): void;
  /** The text of a file, which is `initial` if this call is the first. */
  readOrWrite(name: string, initial: string): string;

  /** Never waits. A lock ends with this instance, even if its process is killed. */
  tryLock(id: number): boolean;
  unlock(id: number): void;
  isLockedByOther(id: number): boolean;

  listen(bell: number, onWake: () => void): void;
  /** False if nobody listens any more. Undefined in a shortage: its member looks each second anyway. */
  wake(bell: number): boolean | undefined;
  /** Gives back what wake() holds open for the bells that `keep` turns down. */
  forgetBells(keep: (bell: number) => boolean): void;

  close(): void;
}
