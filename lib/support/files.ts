import { fstatSync, readFileSync, statSync, unlinkSync } from 'node:fs';

import { hasCode } from '../abi/errors';
import { isForbiddenByNode, isShortage } from './failures';

/** Undefined if `action` fails because a file is not there. */
export function unlessMissing<T>(action: () => T): T | undefined {
  try {
    return action();
  } catch (error) {
    if (hasCode(error, 'ENOENT')) return undefined;
    throw error;
  }
}

export function removeFile(path: string): void {
  unlessMissing(() => {
    unlinkSync(path);
  });
}

/** For a file that only takes up room if it stays. */
export function discard(path: string): void {
  try {
    unlinkSync(path);
  } catch {
    // It is gone already, or is not ours to remove.
  }
}

/** Undefined if the system does not show what `look` asks for. Being unable to ask is an error. */
export function ifShown<T>(look: () => T): T | undefined {
  try {
    return look();
  } catch (error) {
    if (isShortage(error) || isForbiddenByNode(error)) throw error;
    return undefined;
  }
}

/** Unlike existsSync(), it does not take a shortage for absence. */
export function exists(path: string): boolean {
  return ifShown(() => statSync(path, { throwIfNoEntry: false })) !== undefined;
}

/** A value from /sys or /proc. */
export function readSetting(path: string): string | undefined {
  return ifShown(() => readFileSync(path, 'utf8').trim());
}

/** Whether two paths or descriptors lead to one file. The first need not exist. */
export function isSameFile(file: string | number, fd: number): boolean {
  const a = typeof file === 'number' ? fstatSync(file) : statSync(file, { throwIfNoEntry: false });
  const b = fstatSync(fd);
  return a?.dev === b.dev && a.ino === b.ino;
}
