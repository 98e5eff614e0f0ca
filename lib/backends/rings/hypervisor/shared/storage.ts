// What several handles share, and what marks it as ours. docs/internals/formats.md has the formats.
import { ArgoUnavailableError } from '../../../../abi/errors';
import { unlessFailing } from '../../../../support/failures';

export const FORMAT_FILE = 'format.json';

/** Named memory, texts, locks and doorbells. One instance for each handle. */
export interface Storage {
  readonly path: string;
  /** Zeroed if it is new. It is `lasting`, as for find(). */
  create(name: string, size: number): ArrayBuffer;
  /**
   * Undefined if there is none. If `lasting`, nobody else has a right to remove it, and it stays mapped
   * until remove() or close(). If not, until unmap().
   */
  find(name: string, size: number, lasting: boolean): ArrayBuffer | undefined;
  unmap?(memory: ArrayBuffer): void;
  /** The mappings of others stay valid. Never throws: a file that is left behind only takes up room. */
  remove(name: string): void;
  names(): string[];
  /** Throws if something lasting has been deleted. Call it now and then, not often. */
  verify?(): void;

  readText(name: string): string | undefined;
  /** A reader sees the old text or the new. Without `replace`, a text that is there already stays. */
  writeText(name: string, text: string, replace: boolean): void;

  /** Never waits. A lock ends with this instance, even if its process is killed. */
  tryLock(id: number): boolean;
  unlock(id: number): void;
  isLockedByOther(id: number): boolean;

  listen(bell: number, onWake: () => void): void;
  /** False if nobody listens any more. Undefined in a shortage: its member looks each second anyway. */
  wake(bell: number): boolean | undefined;
  /** Gives back what wake() holds open for the bells that `keep` turns down. */
  forgetBells?(keep: (bell: number) => boolean): void;

  close(): void;
}

export function damaged(path: string, what: string): ArgoUnavailableError {
  const problem = `${path} is damaged: ${what}.`;
  const remedy = 'Stop the programs that use it, then remove it.';
  return new ArgoUnavailableError('state-damaged', 'EBADMSG', problem, remedy);
}

/**
 * Writes the folder's format file if it is new, and returns what the file says.
 * @param added - Keys that a file from an earlier release lacks.
 */
export function agreeFormat<T extends { kind: string; version: number }>(
  storage: Storage,
  ours: T,
  added: object = {},
): T {
  const { path } = storage;
  const whole = { ...ours, ...added };
  if (storage.readText(FORMAT_FILE) === undefined)
    storage.writeText(FORMAT_FILE, `${JSON.stringify(whole)}\n`, false);
  const text = storage.readText(FORMAT_FILE) ?? '';
  const found = unlessFailing(() => JSON.parse(text) as Partial<T> | null);
  if (found === undefined) throw damaged(path, `${FORMAT_FILE} is not JSON`);
  if (found?.kind !== ours.kind) throw damaged(path, `it is not a ${ours.kind}`);
  if (typeof found.version === 'number' && found.version > ours.version) {
    throw new ArgoUnavailableError(
      'state-too-new',
      'EPROTO',
      `${path} has format version ${found.version}, and this release of xen-argo knows ${ours.version}.`,
      'Upgrade xen-argo to the release that the other programs there use.',
    );
  }
  for (const key of Object.keys(whole) as (keyof T & string)[]) {
    if (key in added && !(key in found)) continue;
    const valid =
      key === 'version' ? found[key] === ours[key] : typeof found[key] === typeof whole[key];
    if (!valid) throw damaged(path, `${FORMAT_FILE} has no valid "${key}"`);
  }
  return found as T;
}

/** A table is valid when all zero. Its first word then becomes `magic`. False if it is another. */
export function claimTable(words: Int32Array, magic: number): boolean {
  return [0, magic].includes(Atomics.compareExchange(words, 0, 0, magic));
}
