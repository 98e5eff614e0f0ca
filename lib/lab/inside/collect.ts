// Runs in a domain, and prints the files in the given folders that have changed since it booted.
import { lstatSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { serialize } from 'node:v8';
import { gzipSync } from 'node:zlib';

export type Collected = [path: string, mode: number, content: Buffer];

const booted = lstatSync('/lab/booted').ctimeMs;

function collect(path: string): Collected[] {
  const stats = lstatSync(path, { throwIfNoEntry: false });
  if (stats?.isDirectory()) return readdirSync(path).flatMap((name) => collect(join(path, name)));
  return stats?.isFile() && stats.ctimeMs > booted ? [[path, stats.mode, readFileSync(path)]] : [];
}

const files = process.argv.slice(2).flatMap((folder) => collect(folder || '.'));
// A guest's console is slow.
process.stdout.write(gzipSync(serialize(files)));
