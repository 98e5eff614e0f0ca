// Finds the files of the project, and whatever else Node would load its packages from.
import {
  existsSync,
  lstatSync,
  readdirSync,
  readlinkSync,
  realpathSync,
  type Stats,
} from 'node:fs';
import { dirname, isAbsolute, join, relative, resolve } from 'node:path';

import { unlessMissing } from '../../support/files';
import { isWithin, placeOf, type Settled, upFrom } from '../options';
import { PACKAGE } from '../policy';
import type { Layer } from './layer';

/** The domains have their own of these. A link into one is kept, and its target is not brought. */
const SYSTEM = /^\/($|(bin|dev|etc|lib\w*|proc|run|sbin|sys|usr)(\/|$))/;
const COVERED = /^\/($|(dev|proc|run|sys)(\/|$))/;

/** `link` is the target that a link has in the domains. */
export type Item = Stats & { link?: string };

/**
 * By path, each after its folder. What a link leads to outside the project comes too, as does every
 * node_modules above it. `onFolder` is called before a folder is read.
 */
export function listProject(
  options: Settled,
  onFolder?: (path: string) => void,
): Map<string, Item> {
  const { folder, filter, policies } = options;
  const items = new Map<string, Item>();
  const roots = [folder];
  // The domains need this package for a daemon, and to free rings.
  const isNeeded = !options.software && (options.watch || policies.length > 0);
  if (isNeeded && !isWithin(folder, PACKAGE)) roots.push(PACKAGE);

  function follow(path: string): string {
    const text = readlinkSync(path);
    if (!existsSync(path)) return text;
    const target = realpathSync(path);
    const isForeign = SYSTEM.test(target) && !path.includes('/node_modules/');
    if (!isWithin(folder, target) && !isForeign && !COVERED.test(target)) roots.push(target);
    const [from, to] = [placeOf(options, path), placeOf(options, target)];
    const isPlain = !isAbsolute(text) && resolve(dirname(path), text) === target;
    return isPlain && resolve(dirname(from), text) === to ? text : to;
  }

  function add(path: string): void {
    if (items.has(path) || (path !== folder && filter && !filter(relative(folder, path)))) return;
    // An editor or a build may remove it meanwhile.
    unlessMissing(() => {
      const item: Item = lstatSync(path);
      if (item.isSymbolicLink()) item.link = follow(path);
      if (item.link || item.isFile() || item.isDirectory()) items.set(path, item);
      if (!item.isDirectory()) return;
      onFolder?.(path);
      for (const name of readdirSync(path)) if (name !== '.git') add(join(path, name));
    });
  }

  // The list grows as links are met.
  for (const root of roots) {
    add(root);
    if (!items.get(root)?.isDirectory()) continue;
    for (const above of upFrom(root).slice(1)) add(join(above, 'node_modules'));
  }
  return items;
}

/** Files keep their paths, so the links and scripts that pnpm and workspaces make stay right. */
export function addProject(layer: Layer, options: Settled): string {
  const { folder, folderAt = folder } = options;
  if (COVERED.test(folderAt)) {
    throw new Error(`The domains cannot have a copy of ${folderAt}. Run the lab somewhere else.`);
  }
  for (const [path, item] of listProject(options)) {
    if (item.link) layer.link(placeOf(options, path), item.link);
    else if (item.isFile()) layer.file(placeOf(options, path), path);
    else layer.folder(placeOf(options, path), item.mode);
  }
  for (const each of options.collect) layer.folder(join(folderAt, each));
  for (const [path, source] of Object.entries(options.files ?? {})) layer.tree(path, source);
  return folder;
}
