// As much of ELF as it takes to bring a program along. Unlike ldd, it works for any architecture.
import { readFileSync } from 'node:fs';

const [PT_LOAD, PT_DYNAMIC, PT_INTERP] = [1, 2, 3];
const [DT_NEEDED, DT_STRTAB, DT_RPATH, DT_RUNPATH] = [1, 5, 15, 29];
const ARCHS: Record<number, string> = { 62: 'x64', 183: 'arm64' };
const LONGEST_NAME = 4096;

export interface Elf {
  arch: string | undefined;
  /** Its interpreter and libraries. A static program has none. */
  needs: string[];
  /** Where it asks for them to be looked for. */
  folders: string[];
  /** What follows this many bytes is only for debuggers. */
  loadedSize: number;
}

/** Undefined for any other kind of file, such as a script. */
export function readElf(file: string): Elf | undefined {
  const image = readFileSync(file);
  const read = (at: number, length: number): Buffer => image.subarray(at, at + length);
  if (image.toString('latin1', 0, 6) !== '\x7fELF\x02\x01') return undefined;
  const word = (bytes: Buffer, at: number): number => Number(bytes.readBigUInt64LE(at));
  const string = (at: number): string => read(at, LONGEST_NAME).toString().split('\0', 1)[0]!;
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
  const [table = 0] = values(DT_STRTAB);
  const home = ofType(PT_LOAD).findLast(({ address }) => address <= table);
  const strings = (...wanted: number[]): string[] =>
    values(...wanted).map((at) => string(table - home!.address + home!.offset + at));
  return {
    arch: ARCHS[image.readUInt16LE(18)],
    needs: [...ofType(PT_INTERP).map(({ offset }) => string(offset)), ...strings(DT_NEEDED)],
    folders: strings(DT_RPATH, DT_RUNPATH).flatMap((list) => list.split(':')),
    loadedSize: Math.max(...segments.map(({ offset, size }) => offset + size)),
  };
}
