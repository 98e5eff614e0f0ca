// Changes to files, as they travel to a domain.
import { chmodSync, constants, lstatSync, lutimesSync, mkdirSync, rmSync } from 'node:fs';
import { symlinkSync, writeFileSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { deserialize, serialize } from 'node:v8';
import { gunzipSync, gzipSync } from 'node:zlib';

/** Without a mode it is removed. A link's content is its target. */
export type FileChange = [path: string, mode?: number, content?: Buffer | string, mtimeMs?: number];

/** Compressed, since a guest's console is slow. */
export const pack = (changes: FileChange[]): Buffer => gzipSync(serialize(changes));
export const unpack = (patch: Buffer): FileChange[] => deserialize(gunzipSync(patch)) as never;

export function applyChanges(folder: string, changes: FileChange[]): void {
  for (const [name, mode, content = '', mtimeMs] of changes) {
    const [path, kind] = [resolve(folder, name), (mode ?? 0) & constants.S_IFMT];
    const isFolder = kind === constants.S_IFDIR;
    const stays = isFolder && lstatSync(path, { throwIfNoEntry: false })?.isDirectory();
    if (!stays) rmSync(path, { recursive: true, force: true });
    if (mode === undefined) continue;
    mkdirSync(isFolder ? path : dirname(path), { recursive: true, mode: 0o755 });
    if (kind === constants.S_IFLNK) symlinkSync(content, path);
    else if (!isFolder) writeFileSync(path, content, { mode });
    if (kind !== constants.S_IFLNK) chmodSync(path, mode);
    if (mtimeMs) lutimesSync(path, mtimeMs / 1000, mtimeMs / 1000);
  }
}
