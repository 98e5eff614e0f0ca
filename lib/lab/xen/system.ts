// The system that programs are taken from: the host's own, or packages unpacked in a folder.
import { existsSync, lstatSync, readlinkSync, realpathSync, statSync } from 'node:fs';
import { basename, dirname, isAbsolute, join, relative, resolve } from 'node:path';

import { isWithin } from '../options';
import { type Elf, readElf } from './elf';
import type { Layer } from './layer';

export type Arch = 'x64' | 'arm64';

export const TRIPLES = { x64: 'x86_64-linux-gnu', arm64: 'aarch64-linux-gnu' };
const PROGRAM_FOLDERS = ['/usr/bin', '/usr/sbin', '/bin', '/sbin', '/usr/local/bin'];

export const isFile = (path: string): boolean => existsSync(path) && statSync(path).isFile();

/** A program that the host itself can run. */
export function onPath(name: string): string | undefined {
  const folders = [...(process.env.PATH ?? '').split(':').filter(isAbsolute), ...PROGRAM_FOLDERS];
  return folders.map((folder) => join(folder, name)).find(isFile);
}

export class System {
  readonly libraryFolder: string;

  /** @param privateFolders - The host's folders of libraries that come before the system's. */
  constructor(
    readonly root: string,
    readonly arch: Arch,
    private readonly privateFolders: readonly string[] = [],
  ) {
    this.libraryFolder = `/usr/lib/${TRIPLES[arch]}`;
  }

  /** The host's file for a path of the system. It follows links as if `root` were "/". */
  file(path: string): string {
    const file = join(this.root, path);
    if (!lstatSync(file, { throwIfNoEntry: false })?.isSymbolicLink()) return file;
    if (this.root === '/') return existsSync(file) ? realpathSync(file) : file;
    return this.file(resolve('/', dirname(path), readlinkSync(file)));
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
    const home = dirname(source);
    // A private library finds its neighbours through the program that loads both.
    const beside = isWithin(this.root, home) ? join('/', relative(this.root, home)) : dirname(path);
    const own = elf.folders.map((folder) => folder.replace(/\$\{?ORIGIN\}?/, beside));
    const usual = [`/lib/${TRIPLES[this.arch]}`, this.libraryFolder];
    const other = ['/lib64', '/usr/lib64', '/usr/lib', '/usr/local/lib'];
    for (const name of elf.needs) {
      const places = [...own, ...usual, beside].map((folder) => resolve('/', folder, name));
      if (places.some((each) => layer.has(each))) continue;
      const supplied = this.privateFolders.map((each) => join(each, name)).find(isFile);
      const found = places.find((each) => isFile(this.file(each)));
      const elsewhere = other.map((each) => this.file(join(each, name))).find(isFile);
      const moved = supplied ?? (found ? undefined : elsewhere);
      if (moved) this.addAs(layer, join(this.libraryFolder, basename(name)), moved);
      else if (found) this.add(layer, found);
      else throw new Error(`${source} needs the library ${name}, which is not in ${this.root}.`);
    }
    return elf;
  }
}
