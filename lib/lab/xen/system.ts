// The system that programs are taken from: the host's own, or packages unpacked in a folder.
import { existsSync, lstatSync, readlinkSync, realpathSync, statSync } from 'node:fs';
import { basename, dirname, isAbsolute, join, relative, resolve } from 'node:path';

import { type Elf, readElf } from './elf';
import type { Layer } from './layer';

export type Arch = 'x64' | 'arm64';

const TRIPLES = { x64: 'x86_64-linux-gnu', arm64: 'aarch64-linux-gnu' };
const PROGRAM_FOLDERS = ['/usr/bin', '/usr/sbin', '/bin', '/sbin', '/usr/local/bin'];
const LIBRARY_FOLDERS = ['/lib64', '/usr/lib64', '/usr/lib', '/lib', '/usr/local/lib'];
/** Where the domains have all their libraries. */
const LIBRARIES = '/usr/lib';
/** With these links every distribution's loader finds those, and systemd has the one /usr that it demands. */
const LINKS = {
  '/bin': '/usr/bin',
  '/sbin': '/usr/sbin',
  '/lib': LIBRARIES,
  '/lib64': LIBRARIES,
  '/usr/lib64': LIBRARIES,
};

export const isFile = (path: string): boolean => existsSync(path) && statSync(path).isFile();

/** A program that the host itself can run. */
export function onPath(name: string): string | undefined {
  const folders = [...(process.env.PATH ?? '').split(':').filter(isAbsolute), ...PROGRAM_FOLDERS];
  return folders.map((folder) => join(folder, name)).find(isFile);
}

export function addSkeleton(layer: Layer): void {
  for (const [path, target] of Object.entries(LINKS)) {
    layer.folder(target);
    layer.link(path, relative(dirname(path), target));
  }
}

export class System {
  /** @param privateFolders - The host's folders of libraries that come before the system's. */
  constructor(
    readonly root: string,
    readonly arch: Arch,
    private readonly privateFolders: readonly string[] = [],
  ) {}

  /** The host's file for a path of the system. It follows links as if `root` were "/". */
  file(path: string): string {
    const look = (file: string) => lstatSync(file, { throwIfNoEntry: false });
    // Packages that are unpacked in a folder lack the links that lead from /lib and /bin into /usr.
    const places = [join(this.root, path), join(this.root, 'usr', path)];
    const file = places.find(look) ?? places[0]!;
    if (!look(file)?.isSymbolicLink()) return file;
    if (this.root === '/') return existsSync(file) ? realpathSync(file) : file;
    return this.file(resolve('/', relative(this.root, dirname(file)), readlinkSync(file)));
  }

  /** The path in the system of a program of that name. */
  find(name: string): string | undefined {
    if (this.root === '/') return onPath(name);
    return PROGRAM_FOLDERS.map((each) => join(each, name)).find((each) => isFile(this.file(each)));
  }

  /** Adds a program of the system under the same path. */
  add(layer: Layer, path: string): void {
    this.addAs(layer, path, this.file(path));
  }

  /** Adds the host's file `source`, with the libraries that it is linked with. */
  addAs(layer: Layer, path: string, source: string): Elf | undefined {
    layer.file(path, source);
    const elf = readElf(source);
    if (!elf) return undefined;
    if (elf.arch !== this.arch) throw new Error(`${source} is not a program for ${this.arch}.`);
    const libraries = elf.libraries.map((name) => this.addLibrary(layer, name, source, elf));
    if (!elf.interpreter || /\.so\b/.test(basename(path))) return elf;
    if (!layer.has(elf.interpreter)) layer.file(elf.interpreter, this.file(elf.interpreter));
    // The domains have one copy of each library, which may have come from another system.
    const offered = libraries.flatMap((file) => readElf(file)?.versions ?? []);
    const lacking = elf.versions.find((version) => !offered.includes(version));
    if (!lacking) return elf;
    throw new Error(`${source} needs ${lacking}, and the libraries of the domains are older.`);
  }

  /** Returns the host's file that the domains have under that name. */
  private addLibrary(layer: Layer, name: string, user: string, { folders }: Elf): string {
    const path = join(LIBRARIES, basename(name));
    const known = layer.sourceOf(path);
    if (known) return known;
    // A private library finds its neighbours through the program that loads both.
    const own = folders.filter((folder) => folder.includes('ORIGIN'));
    const near = [...own, '$ORIGIN'].map((each) => each.replace(/\$\{?ORIGIN\}?/, dirname(user)));
    const usual = [
      `/lib/${TRIPLES[this.arch]}`,
      `/usr/lib/${TRIPLES[this.arch]}`,
      ...LIBRARY_FOLDERS,
    ];
    const inSystem = (folder: string): string => this.file(join(folder, name));
    const source = [
      ...[...this.privateFolders, ...near].map((folder) => join(folder, name)),
      ...[...folders, ...usual].map(inSystem),
    ].find(isFile);
    if (!source)
      throw new Error(`${user} needs the library ${name}, which is not in ${this.root}.`);
    this.addAs(layer, path, source);
    return source;
  }
}
