// Linux and its modules.
import { execFileSync } from 'node:child_process';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { gunzipSync } from 'node:zlib';

import { ifShown, readSetting } from '../../support/files';
import { setupSize } from '../hvm';
import type { Settled } from '../options';
import type { Layer } from './layer';
import { onPath } from './system';

const MODULES = ['xen-privcmd', 'xen-evtchn', 'xen-gntalloc', 'xen-gntdev', 'xenfs'];
/** In the order of loading. A kernel that lacks them makes do with a serial port. */
const VIRTIO = ['_ring', '', '_pci_modern_dev', '_pci_legacy_dev', '_pci', '_console'];
/** By the first byte of what they make: the program, and Debian's package. */
const PACKERS: Record<number, [string, string]> = {
  0xfd: ['xz', 'xz-utils'],
  0x28: ['zstd', 'zstd'],
};
const [MAGIC, VERSION, PAYLOAD_OFFSET, PAYLOAD_LENGTH] = [0x202, 0x20e, 0x248, 0x24c];

const isBzImage = (image: Buffer): boolean => image.toString('latin1', MAGIC, MAGIC + 4) === 'HdrS';

export function newest(folder: string, pattern: RegExp): string | undefined {
  const names = existsSync(folder) ? readdirSync(folder).filter((each) => pattern.test(each)) : [];
  const name = names.sort((a, b) => a.localeCompare(b, 'en', { numeric: true })).at(-1);
  return name && join(folder, name);
}

/** Bytes that are not compressed come back as they are. */
export function decompress(input: Buffer): Buffer {
  if (input[0] === 0x1f && input[1] === 0x8b) return gunzipSync(input);
  const [program, debian] = PACKERS[input[0] ?? 0] ?? [];
  if (!program) return input;
  const path = onPath(program);
  if (!path) throw new Error(`unpacking it needs ${program}, from Debian's ${debian!}`);
  return execFileSync(path, ['-dc'], { input, maxBuffer: 1 << 30 });
}

/** Unpacked here, a kernel boots several seconds sooner than if Xen's tools do it under emulation. */
function unpack(image: Buffer): Buffer {
  if (!isBzImage(image)) return decompress(image);
  const start = setupSize(image) + image.readUInt32LE(PAYLOAD_OFFSET);
  const payload = image.subarray(start, start + image.readUInt32LE(PAYLOAD_LENGTH));
  // Linux appends the unpacked size to every format but gzip, which ends with it anyway.
  const unpacked = decompress(payload[0] === 0x1f ? payload : payload.subarray(0, -4));
  return unpacked.toString('latin1', 1, 4) === 'ELF' ? unpacked : image;
}

export type Kernel = ReturnType<typeof readKernel>;

export function readKernel(file: string): { file: string; release: string; bytes: Buffer } {
  const image = readFileSync(file);
  const bytes = unpack(image);
  const [source, at] = isBzImage(image)
    ? [image, 0x200 + image.readUInt16LE(VERSION)]
    : [bytes, bytes.indexOf('Linux version ') + 'Linux version '.length];
  const release = /^\d+\.\d+\S*/.exec(source.toString('latin1', at, at + 100))?.[0];
  if (!release) throw new Error(`${file} is not a Linux kernel`);
  return { file, release, bytes };
}

/** Undefined for one that is built into the kernel. */
function readModule(folder: string, name: string): Buffer | undefined {
  const plain = (each: string): string => basename(each, '.ko').replaceAll('_', '-');
  const listedIn = (list: string): string | undefined =>
    readSetting(join(folder, list))
      ?.split('\n')
      .find((each) => plain(each) === plain(name));
  if (listedIn('modules.builtin')) return undefined;
  const entry = listedIn('modules.order');
  const files = entry ? ['', '.xz', '.zst', '.gz'].map((end) => join(folder, entry + end)) : [];
  const file = files.find((each) => existsSync(each));
  if (!file) throw new Error(`${folder} has no module ${name}`);
  return decompress(readFileSync(file));
}

/** They are beside the kernel's /boot, or else the system's. Returns their folder. */
export function addModules(base: Layer, dom0: Layer, kernel: Kernel, options: Settled): string {
  const { file, release } = kernel;
  const usual = [dirname(dirname(file)), options.root ?? '/']
    .flatMap((top) => ['lib', 'usr/lib'].map((lib) => join(top, lib, 'modules', release)))
    .find((each) => existsSync(join(each, 'modules.order')));
  const folder = options.kernelModules ?? usual;
  if (!folder) throw new Error(`none are there for ${release}: name them with --kernel-modules`);
  for (const name of [...MODULES, ...(options.modules ?? [])]) {
    const bytes = readModule(folder, name);
    if (bytes) base.bytes(`/modules/${name}.ko`, bytes);
  }
  for (const [i, part] of VIRTIO.entries()) {
    const bytes = ifShown(() => readModule(folder, `virtio${part}`));
    if (bytes) dom0.bytes(`/lab/virtio/${i}.ko`, bytes);
  }
  return folder;
}

export function addDriver(layer: Layer, kernel: Kernel | undefined, file: string): string {
  const release = /vermagic=(\S+)/.exec(readFileSync(file, 'latin1'))?.[1];
  if (!release) throw new Error(`${file} is not a kernel module`);
  if (kernel && release !== kernel.release) {
    throw new Error(`${file} is for Linux ${release}, and not ${kernel.release}`);
  }
  layer.file('/modules/xen-argo.ko', file);
  return file;
}
