// Xen's image and its tools.
import { existsSync, readFileSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';

import { isWithin } from '../options';
import { readElf } from './elf';
import { decompress } from './kernel';
import type { Layer } from './layer';
import { type Arch, isFile, System } from './system';

const NEEDED = ['xl', 'xenstored', 'xenconsoled', 'xen-init-dom0', 'libxl-save-helper'];
const CLIENTS = ['read', 'write', 'ls', 'rm', 'chmod'].map((verb) => `xenstore-${verb}`);
/** Where an installation of Xen has its files, below its top. */
const PREFIXES = ['', 'usr/local', 'usr'];
const PROGRAM_FOLDERS = ['', 'bin', 'sbin', 'lib/xen/bin', 'lib64/xen/bin', 'libexec/xen/bin'];

export interface XenImage {
  bytes: Buffer;
  arch: Arch;
  /** Such as "4.17", if the image tells. */
  series: string | undefined;
  hasArgo: boolean;
}

export function readXen(file: string): XenImage {
  const bytes = decompress(readFileSync(file));
  const isArm = bytes.toString('latin1', 56, 60) === 'ARMd';
  if (!bytes.includes('(XEN) ') || !(isArm || bytes.toString('latin1', 1, 4) === 'ELF')) {
    throw new Error(`${file} is not an image of Xen that QEMU can boot, such as xen or xen.gz`);
  }
  const text = bytes.toString('latin1');
  const series = /\0 ?Xen (4\.\d+)[-.]|\0(4\.\d+)\.\d+[-+]\S*deb/.exec(text);
  return {
    bytes,
    arch: isArm ? 'arm64' : 'x64',
    series: series?.[1] ?? series?.[2],
    hasArgo: text.includes(' argo: '),
  };
}

export class Tools {
  /** Such as "4.17". */
  readonly series: string | undefined;
  private readonly programs = new Map<string, string>();
  private readonly linker: System;

  /** `folder` has the programs, or is the top of an installation. */
  constructor(
    readonly folder: string,
    private readonly system: System,
  ) {
    const below = (names: string[]): string[] =>
      PREFIXES.flatMap((prefix) => names.map((name) => join(folder, prefix, name)));
    for (const name of [...NEEDED, ...CLIENTS, 'oxenstored']) {
      const own = below(PROGRAM_FOLDERS.map((each) => join(each, name))).find(isFile);
      const shared = CLIENTS.includes(name) ? system.find(name) : undefined;
      const file = own ?? (shared && system.file(shared));
      if (file) this.programs.set(name, file);
      else if (name !== 'oxenstored') throw new Error(`there is no ${name} in ${folder}`);
    }
    const libraries = below(['lib', 'lib64', '../lib', '../lib64']).filter((each) =>
      existsSync(join(each, 'libxenlight.so')),
    );
    this.linker = new System(system.root, system.arch, libraries);
    const needs = readElf(this.programs.get('xl')!)?.needs.join(' ') ?? '';
    this.series = /libxenlight\.so\.(\d+\.\d+)/.exec(needs)?.[1];
  }

  addTo(layer: Layer): void {
    for (const [name, file] of this.programs) {
      const path = CLIENTS.includes(name) ? `/usr/bin/${name}` : `/opt/xen/bin/${name}`;
      this.linker.addAs(layer, path, file);
    }
  }

  /** libxl looks for it where it was installed. */
  addHvmLoader(layer: Layer): void {
    const file = join(dirname(this.programs.get('libxl-save-helper')!), '../boot/hvmloader');
    const isUnpacked = isWithin(join(this.folder, 'usr'), file);
    layer.file(join('/', relative(isUnpacked ? this.folder : this.system.root, file)), file);
  }
}
