// Runs in a domain, and prints the files in the given folders that have changed since it booted.
import { lstatSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';

import { encode } from '../wire';

export interface Collected {
  path: string;
  mode: number;
  /** Gzip in base64. */
  data: string;
}

const booted = lstatSync('/lab/booted').ctimeMs;

function collect(path: string): void {
  const stats = lstatSync(path, { throwIfNoEntry: false });
  if (stats?.isDirectory()) {
    for (const name of readdirSync(path)) collect(join(path, name));
  } else if (stats?.isFile() && stats.ctimeMs > booted) {
    const data = gzipSync(readFileSync(path)).toString('base64');
    process.stdout.write(encode({ path, mode: stats.mode & 0o777, data } satisfies Collected));
  }
}

for (const folder of process.argv.slice(2)) collect(folder || '.');
