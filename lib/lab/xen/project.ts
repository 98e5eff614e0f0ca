// Copies the project, and whatever else Node would load its packages from.
import { existsSync, readdirSync, readlinkSync, realpathSync, statSync } from 'node:fs';
import { dirname, isAbsolute, join, relative, resolve } from 'node:path';

import { isWithin, type Settled, upFrom } from '../options';
import type { Layer } from './layer';

/** The domains have their own of these. A link into one is kept, and its target is not brought. */
const SYSTEM = /^\/($|(bin|dev|etc|lib\w*|proc|run|sbin|sys|usr)(\/|$))/;
const COVERED = /^\/($|(dev|proc|run|sys)(\/|$))/;

/**
 * Files keep their paths, so the links and scripts that pnpm and workspaces make stay right. What a
 * link leads to outside the project comes too, as does every node_modules above it.
 */
export function addProject(layer: Layer, options: Settled): string {
  const { folder, folderAt = folder, filter } = options;
  if (COVERED.test(folderAt)) {
    throw new Error(`The domains cannot have a copy of ${folderAt}. Run the lab somewhere else.`);
  }
  const placeOf = (path: string): string =>
    isWithin(folder, path) ? join(folderAt, relative(folder, path)) : path;
  const seen = new Set<string>();
  const roots = [folder];

  function addLink(path: string): void {
    const text = readlinkSync(path);
    if (!existsSync(path)) {
      layer.link(placeOf(path), text);
      return;
    }
    const target = realpathSync(path);
    const isPlain = !isAbsolute(text) && resolve(dirname(path), text) === target;
    const isAsItWas = isPlain && resolve(dirname(placeOf(path)), text) === placeOf(target);
    layer.link(placeOf(path), isAsItWas ? text : placeOf(target));
    if (isWithin(folder, target)) return;
    if (!SYSTEM.test(target) || path.includes('/node_modules/')) roots.push(target);
  }

  function addFolder(path: string): void {
    layer.folder(placeOf(path), statSync(path).mode);
    for (const entry of readdirSync(path, { withFileTypes: true })) {
      const each = join(path, entry.name);
      if (entry.name === '.git' || seen.has(each)) continue;
      if (filter && !filter(relative(folder, each))) continue;
      seen.add(each);
      if (entry.isDirectory()) addFolder(each);
      else if (entry.isFile()) layer.file(placeOf(each), each);
      else if (entry.isSymbolicLink()) addLink(each);
    }
  }

  // The list grows as links are met.
  for (const root of roots) {
    if (seen.has(root) || (root !== folder && COVERED.test(root))) continue;
    if (root !== folder && filter && !filter(relative(folder, root))) continue;
    seen.add(root);
    const stats = statSync(root);
    if (stats.isFile()) layer.file(root, root);
    if (!stats.isDirectory()) continue;
    addFolder(root);
    for (const above of upFrom(root).slice(1)) {
      const packages = join(above, 'node_modules');
      if (!existsSync(packages) || seen.has(packages)) continue;
      if (realpathSync(packages) === packages) roots.push(packages);
      else addLink(packages);
    }
  }
  for (const each of options.collect) layer.folder(join(folderAt, each));
  for (const [path, source] of Object.entries(options.files ?? {})) layer.tree(path, source);
  return folder;
}
