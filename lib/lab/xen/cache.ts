// Keeps what takes time to make and seldom changes: unpacked kernels and modules, and compiled helpers.
import { createHash } from 'node:crypto';
import * as fs from 'node:fs';
import { homedir } from 'node:os';
import { isAbsolute, join } from 'node:path';

const KEPT_MS = 30 * 24 * 3600 * 1000;

function cacheFolder(): string {
  const { XDG_CACHE_HOME = '' } = process.env;
  const home = isAbsolute(XDG_CACHE_HOME) ? XDG_CACHE_HOME : join(homedir(), '.cache');
  return join(home, 'xen-argo', 'lab');
}

function store(name: string, bytes: Buffer): void {
  const folder = cacheFolder();
  fs.mkdirSync(folder, { recursive: true });
  for (const each of fs.readdirSync(folder).map((other) => join(folder, other))) {
    if (Date.now() - fs.statSync(each).mtimeMs > KEPT_MS) fs.rmSync(each);
  }
  const draft = join(folder, `${name}.${process.pid}`);
  try {
    fs.writeFileSync(draft, bytes);
    fs.renameSync(draft, join(folder, name));
  } finally {
    fs.rmSync(draft, { force: true });
  }
}

/** What `make` gives for the bytes of `source`. Without a usable cache it is made each time. */
export function cached(source: string, make: (input: Buffer) => Buffer): Buffer {
  const input = fs.readFileSync(source);
  const name = `v1-${createHash('sha256').update(input).digest('hex')}`;
  try {
    return fs.readFileSync(join(cacheFolder(), name));
  } catch {
    const bytes = make(input);
    try {
      store(name, bytes);
    } catch {
      // The next run is slower, and no worse.
    }
    return bytes;
  }
}
