// What marks a shared folder and its tables as ours.
import { damaged, tooNew } from './state-errors';
import type { Storage } from './storage';

export const FORMAT_FILE = 'format.json';

/**
 * Writes the folder's format file if it is new, and returns what the file says.
 * @param added - Keys that a file from an earlier release lacks.
 */
export function agreeFormat<T extends { kind: string; version: number }>(
  storage: Storage,
  ours: T,
  added: object = {},
): T {
  const whole = { ...ours, ...added };
  const text = storage.readOrWrite(FORMAT_FILE, `${JSON.stringify(whole)}\n`);
  let found: Partial<T> | null;
  try {
    found = JSON.parse(text) as Partial<T> | null;
  } catch {
    throw damaged(storage.path, `${FORMAT_FILE} is not JSON`);
  }
  if (found?.kind !== ours.kind) throw damaged(storage.path, `it is not a ${ours.kind}`);
  if (typeof found.version === 'number' && found.version > ours.version) {
    throw tooNew(storage.path, found.version, ours.version);
  }
  for (const key of Object.keys(whole) as (keyof T & string)[]) {
    if (key in added && !(key in found)) continue;
    const valid =
      key === 'version' ? found[key] === ours[key] : typeof found[key] === typeof whole[key];
    if (!valid) throw damaged(storage.path, `${FORMAT_FILE} has no valid "${key}"`);
  }
  return found as T;
}

/** A table is valid when all zero. Its first word then becomes `magic`. */
export function claimTable(
  storage: Storage,
  name: string,
  memory: ArrayBuffer,
  magic: number,
): Int32Array {
  const words = new Int32Array(memory);
  const before = Atomics.compareExchange(words, 0, 0, magic);
  if (before === 0 || before === magic) return words;
  storage.unmap(memory);
  throw damaged(storage.path, `${name} has been overwritten`);
}
