// Runs in a domain, and prints the files in the given folders that have changed since it got the project.
import { lstatSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';

import { type FileChange, pack } from '../patch';

const booted = lstatSync('/lab/booted').ctimeMs;

function collect(path: string): FileChange[] {
  const stats = lstatSync(path, { throwIfNoEntry: false });
  if (stats?.isDirectory()) return readdirSync(path).flatMap((name) => collect(join(path, name)));
  return stats?.isFile() && stats.ctimeMs > booted ? [[path, stats.mode, readFileSync(path)]] : [];
}

process.stdout.write(pack(process.argv.slice(2).flatMap((folder) => collect(folder || '.'))));
