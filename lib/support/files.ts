import { readFileSync, unlinkSync } from 'node:fs';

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

/** A value from /sys or /proc, or undefined if this system does not show it. */
export function readSetting(path: string): string | undefined {
  try {
    return readFileSync(path, 'utf8').trim();
  } catch (error) {
    if (isShortage(error) || isForbiddenByNode(error)) throw error;
    return undefined;
  }
}
