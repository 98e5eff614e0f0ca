#!/usr/bin/env node
// Turns on V8's compile cache, which serves only what is loaded afterwards, and starts the program.
import Module from 'node:module';
import { isAbsolute, join } from 'node:path';

// Node would open its debugger to every local user, and log rotation often sends this signal.
process.on('SIGUSR1', () => undefined);

/** Never Node's default, which is in /tmp: whoever can write to the cache chooses what we run. */
function cacheFolder(): string | undefined {
  if (process.geteuid?.() === 0) return '/var/cache/xen-argo';
  const { XDG_CACHE_HOME = '', HOME = '' } = process.env;
  if (isAbsolute(XDG_CACHE_HOME)) return join(XDG_CACHE_HOME, 'xen-argo');
  return isAbsolute(HOME) ? join(HOME, '.cache', 'xen-argo') : undefined;
}

// From Node 22. It does nothing if the folder cannot be made, or NODE_COMPILE_CACHE names another.
const { enableCompileCache } = Module as {
  enableCompileCache?: (folder: string) => unknown;
};
const folder = cacheFolder();
if (folder) enableCompileCache?.(folder);

module.require('./program');
