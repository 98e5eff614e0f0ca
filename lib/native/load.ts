import { join, resolve } from 'node:path';

import { ArgoUnavailableError } from '../abi/errors';
import type { Addon } from './addon';

const INTERFACE_VERSION = 2;
const REMEDY =
  'On 64-bit Linux, install g++, make and python3 and run "npm rebuild xen-argo". In a bundle, ' +
  'set XEN_ARGO_ADDON to the path of the .node file.';

let loaded: Addon | undefined;

function locate(): string | undefined {
  const override = process.env.XEN_ARGO_ADDON;
  if (override) return override === 'none' ? undefined : resolve(override);
  if (process.platform !== 'linux') return undefined;
  try {
    const find = module.require('node-gyp-build') as { path(root: string): string };
    // This runs as part of dist/bundle.js.
    return find.path(join(__dirname, '..'));
  } catch {
    return undefined;
  }
}

function unusable(problem: string): ArgoUnavailableError {
  return new ArgoUnavailableError('addon-missing', 'ENOENT', problem, REMEDY);
}

/** Loads the addon on first use. Undefined if there is none; throws if there is a broken one. */
export function findAddon(): Addon | undefined {
  if (loaded) return loaded;
  const path = locate();
  if (path === undefined) return undefined;

  const holder = { exports: {} as Addon };
  try {
    process.dlopen(holder, path);
  } catch (error) {
    throw unusable(`The native addon did not load: ${(error as Error).message}.`);
  }
  if (holder.exports.interfaceVersion !== INTERFACE_VERSION) {
    throw unusable(`${path} is not the addon of this release of xen-argo.`);
  }
  return (loaded = holder.exports);
}

export function addon(): Addon {
  const found = findAddon();
  if (found) return found;
  throw unusable(`There is no native addon for ${process.platform}-${process.arch}.`);
}
