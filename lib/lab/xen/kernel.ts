// Linux and its modules.
import { execFileSync } from 'node:child_process';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { gunzipSync } from 'node:zlib';

import { setupSize } from '../hvm';
import { cached } from './cache';
import { onPath } from './system';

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
export function unpackKernel(file: string): Buffer {
  return cached(file, (image) => {
    if (!isBzImage(image)) return decompress(image);
    const start = setupSize(image) + image.readUInt32LE(PAYLOAD_OFFSET);
    const payload = image.subarray(start, start + image.readUInt32LE(PAYLOAD_LENGTH));
    // Linux appends the unpacked size to every format but gzip, which ends with it anyway.
    const unpacked = decompress(payload[0] === 0x1f ? payload : payload.subarray(0, -4));
    return unpacked.toString('latin1', 1, 4) === 'ELF' ? unpacked : image;
  });
}

export function releaseOf(file: string, unpacked: Buffer): string {
  const image = readFileSync(file);
  const [bytes, at] = isBzImage(image)
    ? [image, 0x200 + image.readUInt16LE(VERSION)]
    : [unpacked, unpacked.indexOf('Linux version ') + 'Linux version '.length];
  const release = /^\d+\.\d+\S*/.exec(bytes.toString('latin1', at, at + 100))?.[0];
  if (!release) throw new Error(`${file} is not a Linux kernel`);
  return release;
}

/** Beside the kernel's /boot, or else the system's. */
export function findModules(file: string, release: string, root: string): string | undefined {
  return [dirname(dirname(file)), root]
    .flatMap((top) => ['lib', 'usr/lib'].map((lib) => join(top, lib, 'modules', release)))
    .find((folder) => existsSync(join(folder, 'modules.order')));
}

/** Undefined for one that is built into the kernel. */
export function readModule(folder: string, name: string): Buffer | undefined {
  const plain = (each: string): string => basename(each, '.ko').replaceAll('_', '-');
  const listedIn = (list: string): string | undefined =>
    existsSync(join(folder, list))
      ? readFileSync(join(folder, list), 'utf8')
          .split('\n')
          .find((each) => plain(each) === plain(name))
      : undefined;
  if (listedIn('modules.builtin')) return undefined;
  const entry = listedIn('modules.order');
  const files = entry ? ['', '.xz', '.zst', '.gz'].map((end) => join(folder, entry + end)) : [];
  const file = files.find((each) => existsSync(each));
  if (!file) throw new Error(`${folder} has no module ${name}`);
  return file.endsWith('.ko') ? readFileSync(file) : cached(file, decompress);
}
