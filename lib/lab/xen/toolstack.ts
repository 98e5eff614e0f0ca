// Xen's image and its tools.
import { existsSync, readFileSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';

import { isWithin, type Settled } from '../options';
import { readElf } from './elf';
import { decompress } from './kernel';
import type { Layer } from './layer';
import { type Arch, isFile, System } from './system';

const NEEDED = ['xl', 'xenstored', 'xenconsoled', 'xen-init-dom0', 'libxl-save-helper'];
const CLIENTS = ['read', 'write', 'ls', 'rm', 'chmod'].map((verb) => `xenstore-${verb}`);
/** Where an installation of Xen has its files, below its top. */
const PREFIXES = ['', 'usr/local', 'usr'];
const PROGRAM_FOLDERS = ['', 'bin', 'sbin', 'lib/xen/bin', 'lib64/xen/bin', 'libexec/xen/bin'];

export type XenImage = ReturnType<typeof readXen>;
export type Tools = ReturnType<typeof addTools>;

/** Its `series` is such as "4.17", if the image tells. */
export function readXen(file: string) {
  const bytes = decompress(readFileSync(file));
  const isArm = bytes.toString('latin1', 56, 60) === 'ARMd';
  if (!bytes.includes('(XEN) ') || !(isArm || bytes.toString('latin1', 1, 4) === 'ELF')) {
    throw new Error(`${file} is not an image of Xen that QEMU can boot, such as xen or xen.gz`);
  }
  const text = bytes.toString('latin1');
  const series = /\0 ?Xen (4\.\d+)[-.]|\0(4\.\d+)\.\d+[-+]\S*deb/.exec(text);
  const arch: Arch = isArm ? 'arm64' : 'x64';
  return { bytes, arch, series: series?.[1] ?? series?.[2], hasArgo: text.includes(' argo: ') };
}

/** `folder` has the programs, or is the top of an installation. */
export function addTools(layer: Layer, folder: string, system: System) {
  const below = (names: string[]): string[] =>
    PREFIXES.flatMap((prefix) => names.map((name) => join(folder, prefix, name)));
  const own = (name: string): string | undefined =>
    below(PROGRAM_FOLDERS.map((each) => join(each, name))).find(isFile);
  const libraries = below(['lib', 'lib64', '../lib', '../lib64']).filter((each) =>
    existsSync(join(each, 'libxenlight.so')),
  );
  const linker = new System(system.root, system.arch, libraries);
  for (const name of [...NEEDED, ...CLIENTS, 'oxenstored']) {
    const isClient = CLIENTS.includes(name);
    const shared = isClient ? system.find(name) : undefined;
    const file = own(name) ?? (shared && system.file(shared));
    if (file) linker.addAs(layer, `${isClient ? '/usr/bin' : '/opt/xen/bin'}/${name}`, file);
    else if (name !== 'oxenstored') throw new Error(`there is no ${name} in ${folder}`);
  }
  const needs = readElf(own('xl')!)?.libraries.join(' ') ?? '';
  const series = /libxenlight\.so\.(\d+\.\d+)/.exec(needs)?.[1];
  // libxl looks for it where it was installed.
  const loader = join(dirname(own('libxl-save-helper')!), '../boot/hvmloader');
  const top = isWithin(join(folder, 'usr'), loader) ? folder : system.root;
  return { folder, series, hvmLoader: [join('/', relative(top, loader)), loader] as const };
}

/** Says what is wrong if these tools cannot run guests on a Xen of that series. */
export function mismatch(options: Settled, tools?: Tools, series?: string): string | undefined {
  const isUnused = options.toolstack === false && Object.keys(options.guests).length === 0;
  if (isUnused || !series || !tools?.series || series === tools.series) return undefined;
  return (
    `the image is Xen ${series}, and the tools in ${tools.folder} are for Xen ${tools.series}. ` +
    'Name the folder of the matching ones with --tools'
  );
}
