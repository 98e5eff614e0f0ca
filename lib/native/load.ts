import { dirname, join, resolve } from 'node:path';

import { ArgoError, ArgoUnavailableError } from '../abi/errors';
import { explainNodeRefusal, isForbiddenByNode, isShortage } from '../support/failures';
import { exists } from '../support/files';
import * as settings from '../support/settings';
import type { Addon } from './addon';

const INTERFACE_VERSION = 6;
const ABSENCE = `There is no native addon for ${process.platform}-${process.arch}`;
const REMEDY =
  'On 64-bit Linux, install g++, make and python3 and run "npm rebuild xen-argo". In a bundle, ' +
  'set XEN_ARGO_ADDON to the path of the .node file.';
/** The first Electron whose V8 keeps every buffer inside its own memory. */
const CAGED_ELECTRON = 21;
/** dlopen gives no error number, only words. */
const SHORTAGES = [
  ['ENFILE', /too many open files in system/i],
  ['EMFILE', /too many open files|no file descriptors/i],
  ['ENOSPC', /no space left/i],
  ['ENOMEM', /cannot allocate|out of memory|failed to map segment|cannot map zero-fill/i],
] as const;

let loaded: Addon | undefined;
let hasWarned = false;

/** Whether the user has asked to do without the addon. */
export function isAddonDeclined(): boolean {
  return settings.variable('XEN_ARGO_ADDON')?.toLowerCase() === 'none';
}

/** The way there from the file that scripts/build.js puts this in, unless a bundler has moved it. */
declare const PACKAGE_FOLDER: string;
const ownRoot = (): string => join(__dirname, PACKAGE_FOLDER);

/** Where a program that we are bundled into has the package installed, if it has. */
function installedRoot(): string {
  const from = typeof __dirname === 'string' ? __dirname : dirname(resolve(process.argv[1] ?? ''));
  const nearby = process.getBuiltinModule('node:module').createRequire(join(from, 'index.js'));
  return dirname(nearby.resolve('xen-argo/package.json'));
}

/** Where node-gyp and `npm pack` put the addon. The prebuilt one needs glibc, which Alpine lacks. */
function buildIn(root: string): string | undefined {
  const builds = ['Release', 'Debug'].map((kind) => `${root}/build/${kind}/xen_argo.node`);
  const built = builds.find(exists);
  if (built) return built;
  const prebuilt = `${root}/prebuilds/linux-${process.arch}/xen-argo.glibc.node`;
  return exists(prebuilt) && !exists('/etc/alpine-release') ? prebuilt : undefined;
}

function locate(): string | undefined {
  if (isAddonDeclined()) return undefined;
  const override = settings.variable('XEN_ARGO_ADDON');
  if (override) return resolve(settings.path('XEN_ARGO_ADDON', override));
  if (process.platform !== 'linux') return undefined;
  for (const root of [ownRoot, installedRoot]) {
    try {
      const path = buildIn(root());
      if (path) return path;
    } catch (error) {
      if (isShortage(error) || isForbiddenByNode(error)) throw explainNodeRefusal(error);
    }
  }
  return undefined;
}

function unusable(problem: string): ArgoUnavailableError {
  return new ArgoUnavailableError('addon-missing', 'ENOENT', problem, REMEDY);
}

function loadFailure(error: unknown): unknown {
  if (isForbiddenByNode(error)) return explainNodeRefusal(error);
  const { message } = error as Error;
  const shortage = SHORTAGES.find(([, words]) => words.test(message));
  if (shortage) return new ArgoError(shortage[0], 'dlopen', undefined, message);
  return unusable(`The native addon did not load: ${message}.`);
}

export function noExternalBuffers(): ArgoUnavailableError {
  return new ArgoUnavailableError(
    'addon-missing',
    'EOPNOTSUPP',
    `Rings are external buffers, which Electron ${CAGED_ELECTRON} and later forbid.`,
    'Use xen-argo in a process of plain Node.js, and talk to that.',
  );
}

/** Loads the addon on first use. Undefined if there is none; throws if there is a broken one. */
export function findAddon(): Addon | undefined {
  if (loaded) return loaded;
  const path = locate();
  if (path === undefined) return undefined;
  if (parseInt(process.versions.electron ?? '') >= CAGED_ELECTRON) throw noExternalBuffers();

  const holder = { exports: {} as Addon };
  try {
    process.dlopen(holder, path);
  } catch (error) {
    throw loadFailure(error);
  }
  if (holder.exports.interfaceVersion !== INTERFACE_VERSION) {
    throw unusable(`${path} is not the addon of this release of xen-argo.`);
  }
  return (loaded = holder.exports);
}

/** For what can do without it, and must not be the first to load it. */
export function loadedAddon(): Addon | undefined {
  return loaded;
}

export function addon(): Addon {
  const found = findAddon();
  if (found) return found;
  throw unusable(`${ABSENCE}.`);
}

/** Says once that a program is cut off from other processes, unless it has asked for that. */
export function warnOfNoAddon(): void {
  if (hasWarned || isAddonDeclined()) return;
  hasWarned = true;
  process.emitWarning(`${ABSENCE}, so xen-argo reaches no other process or thread.`, {
    code: 'XEN_ARGO_NO_ADDON',
    detail: `${REMEDY} XEN_ARGO_ADDON=none says that one thread is enough.`,
  });
}
