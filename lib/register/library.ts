import type * as bundle from '../bundle';

/** The library is loaded by the first use of Argo, so a program that makes none does not pay for it. */
export function library(): typeof bundle.preload {
  // eslint-disable-next-line @typescript-eslint/no-require-imports -- it must be lazy and synchronous
  return (require('../bundle') as typeof bundle).preload;
}
