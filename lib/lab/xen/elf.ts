// As much of ELF as it takes to bring a program along. Unlike ldd, it works for any architecture.
import { readFileSync } from 'node:fs';

const [PT_LOAD, PT_DYNAMIC, PT_INTERP] = [1, 2, 3];
const [DT_NEEDED, DT_STRTAB, DT_STRSZ, DT_RPATH, DT_RUNPATH] = [1, 5, 10, 15, 29];
const ARCHS: Record<number, string> = { 62: 'x64', 183: 'arm64' };

export interface Elf {
  arch: string | undefined;
  /** A library or a static program has none. */
  interpreter: string | undefined;
  libraries: string[];
  /** Where it asks for them to be looked for. */
  folders: string[];
  /** The versions of the C and C++ libraries that it needs, or that it is. */
  versions: string[];
  /** What follows this many bytes is only for debuggers. */
  loadedSize: number;
}

/** Undefined for any other kind of file, such as a script. */
export function readElf(file: string): Elf | undefined {
  const image = readFileSync(file);
  const read = (at: number, length: number): Buffer => image.subarray(at, at + length);
  if (image.toString('latin1', 0, 6) !== '\x7fELF\x02\x01') return undefined;
  const word = (bytes: Buffer, at: number): number => Number(bytes.readBigUInt64LE(at));
  const string = (at: number): string => image.toString('utf8', at, image.indexOf(0, at));
  const segments = Array.from({ length: image.readUInt16LE(56) }, (_, i) => {
    const entry = read(word(image, 32) + i * image.readUInt16LE(54), 56);
    const [offset, address, size] = [word(entry, 8), word(entry, 16), word(entry, 32)];
    return { type: entry.readUInt32LE(0), offset, address, size };
  });
  const ofType = (type: number): typeof segments => segments.filter((each) => each.type === type);
  const tags = ofType(PT_DYNAMIC).flatMap(({ offset, size }) =>
    Array.from({ length: size >> 4 }, (_, i) => read(offset + 16 * i, 16)),
  );
  const values = (...wanted: number[]): number[] =>
    tags.filter((tag) => wanted.includes(word(tag, 0))).map((tag) => word(tag, 8));
  const [[address = 0], [length = 0]] = [values(DT_STRTAB), values(DT_STRSZ)];
  const home = ofType(PT_LOAD).findLast((each) => each.address <= address);
  const table = home ? address - home.address + home.offset : 0;
  const strings = (...wanted: number[]): string[] =>
    values(...wanted).map((at) => string(table + at));
  return {
    arch: ARCHS[image.readUInt16LE(18)],
    interpreter: ofType(PT_INTERP).map(({ offset }) => string(offset))[0],
    libraries: strings(DT_NEEDED),
    folders: strings(DT_RPATH, DT_RUNPATH).flatMap((list) => list.split(':')),
    versions: String(read(table, length)).match(/GLIBC(XX)?_\d[.\d]+/g) ?? [],
    loadedSize: Math.max(...segments.map(({ offset, size }) => offset + size)),
  };
}
