// As much of ELF as it takes to bring a program along. Unlike ldd, it works for any architecture.
import { closeSync, openSync, readSync } from 'node:fs';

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

function parse(read: (at: number, length: number) => Buffer): Elf | undefined {
  const header = read(0, 64);
  if (header.toString('latin1', 0, 6) !== '\x7fELF\x02\x01') return undefined;
  const word = (bytes: Buffer, at: number): number => Number(bytes.readBigUInt64LE(at));
  const string = (at: number): string => read(at, LONGEST_NAME).toString().split('\0', 1)[0]!;
  const segments = Array.from({ length: header.readUInt16LE(56) }, (_, i) => {
    const entry = read(word(header, 32) + i * header.readUInt16LE(54), 56);
    const [offset, address, size] = [word(entry, 8), word(entry, 16), word(entry, 32)];
    return { type: entry.readUInt32LE(0), offset, address, size };
  });
  const ofType = (type: number): typeof segments => segments.filter((each) => each.type === type);
  const tags = ofType(PT_DYNAMIC).flatMap(({ offset, size }) => {
    const table = read(offset, size);
    return Array.from({ length: size >> 4 }, (_, i) => [
      word(table, 16 * i),
      word(table, 16 * i + 8),
    ]);
  });
  const values = (...wanted: number[]): number[] =>
    tags.filter(([tag]) => wanted.includes(tag!)).map(([, value]) => value!);
  const [table = 0] = values(DT_STRTAB);
  const home = ofType(PT_LOAD).findLast(({ address }) => address <= table);
  const strings = (...wanted: number[]): string[] =>
    values(...wanted).map((at) => string(table - home!.address + home!.offset + at));
  return {
    arch: ARCHS[header.readUInt16LE(18)],
    needs: [...ofType(PT_INTERP).map(({ offset }) => string(offset)), ...strings(DT_NEEDED)],
    folders: strings(DT_RPATH, DT_RUNPATH).flatMap((list) => list.split(':')),
    loadedSize: Math.max(...segments.map(({ offset, size }) => offset + size)),
  };
}

/** Undefined for any other kind of file, such as a script. */
export function readElf(file: string): Elf | undefined {
  const fd = openSync(file, 'r');
  try {
    return parse((at, length) => {
      const bytes = Buffer.alloc(length);
      readSync(fd, bytes, 0, length, at);
      return bytes;
    });
  } finally {
    closeSync(fd);
  }
}
