// Kinds of error that must never be taken for "it is not there".
import { errorCode } from '../abi/errno';
import { ArgoUnavailableError, hasCode } from '../abi/errors';

const SHORTAGES = ['EMFILE', 'ENFILE', 'ENOSPC', 'EDQUOT', 'ENOMEM'];

/** Whether the system has run out of descriptors, space or memory, so that a later try may work. */
export function isShortage(error: unknown): boolean {
  return hasCode(error, ...SHORTAGES);
}

/** The same for a result that may be -errno. */
export function isShortageResult(result: number): boolean {
  return result < 0 && SHORTAGES.includes(errorCode(result));
}

/** Whether Node's permission model has refused something. */
export function isForbiddenByNode(error: unknown): boolean {
  return hasCode(error, 'ERR_ACCESS_DENIED', 'ERR_DLOPEN_DISABLED');
}

/** Says which flags would allow what Node's permission model has refused. Other errors pass. */
export function explainNodeRefusal(error: unknown): unknown {
  if (!isForbiddenByNode(error)) return error;
  const { resource } = error as { resource?: string };
  const what = hasCode(error, 'ERR_DLOPEN_DISABLED')
    ? 'the native addon'
    : `access to ${resource?.length ? resource : 'a file'}`;
  return new ArgoUnavailableError(
    'no-permission',
    'EACCES',
    `Node's permission model forbids ${what}.`,
    "Run Node with --allow-addons, and with --allow-fs-read and --allow-fs-write for Argo's files.",
  );
}

export function explainingNodeRefusal<T>(action: () => T): T {
  try {
    return action();
  } catch (error) {
    throw explainNodeRefusal(error);
  }
}

/** Undefined if `action` throws. Only for what may fail in any way and do no harm. */
export function unlessFailing<T>(action: () => T): T | undefined {
  try {
    return action();
  } catch {
    return undefined;
  }
}
