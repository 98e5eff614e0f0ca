// Runs in a domain, and prints the files in the given folders that have changed since it booted.
// A guest's console is slow, so all is one gzip: a line of JSON that lists them, and then their bytes.
import { lstatSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';

export interface Collected {
  path: string;
  mode: number;
  size: number;
}

const booted = lstatSync('/lab/booted').ctimeMs;
const files: Collected[] = [];
const contents: Buffer[] = [];

function collect(path: string): void {
  const stats = lstatSync(path, { throwIfNoEntry: false });
  if (stats?.isDirectory()) {
    for (const name of readdirSync(path)) collect(join(path, name));
  } else if (stats?.isFile() && stats.ctimeMs > booted) {
    const bytes = readFileSync(path);
    files.push({ path, mode: stats.mode, size: bytes.length });
    contents.push(bytes);
  }
}

for (const folder of process.argv.slice(2)) collect(folder || '.');
const list = Buffer.from(`${JSON.stringify(files)}\n`);
process.stdout.write(gzipSync(Buffer.concat([list, ...contents])));
