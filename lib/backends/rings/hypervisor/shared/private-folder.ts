import { lstatSync, mkdirSync, realpathSync, statSync } from 'node:fs';
import { dirname } from 'node:path';

import { ArgoUnavailableError, hasCode } from '../../../../abi/errors';
import { isForbiddenByNode, isShortage } from '../../../../support/failures';

const STICKY = 0o1000;

function unsafe(path: string, what: string): ArgoUnavailableError {
  const problem = `${path} is not private: ${what}.`;
  const remedy = 'Use a folder that you own and that nobody else can write (chmod 700).';
  return new ArgoUnavailableError('state-unsafe', 'EACCES', problem, remedy);
}

/** Creates the folder if it is missing, refuses it unless it is private, and returns its real path. */
export function privateFolder(path: string): string {
  try {
    mkdirSync(path, { recursive: true, mode: 0o700 });
  } catch (error) {
    if (isShortage(error) || isForbiddenByNode(error)) throw error;
    if (hasCode(error, 'EEXIST', 'ENOTDIR')) throw unsafe(path, 'it is not a folder');
    throw unsafe(path, `it cannot be created (${(error as Error).message})`);
  }

  const me = process.geteuid?.();
  const real = realpathSync.native(path);
  const { uid, mode } = statSync(real);
  if (uid !== me) throw unsafe(path, `it belongs to user ${uid}`);
  if (mode & 0o022) throw unsafe(path, 'other users can write to it');
  if (![me, 0].includes(lstatSync(path).uid)) throw unsafe(path, "it is another user's link");

  for (let above = dirname(real); above !== dirname(above); above = dirname(above)) {
    if ((statSync(above).mode & (STICKY | 0o002)) === 0o002) {
      throw unsafe(path, `any user can replace it, by writing to ${above}`);
    }
  }
  return real;
}
