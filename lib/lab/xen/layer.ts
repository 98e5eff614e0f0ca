// One archive of an initramfs, in cpio's "newc" format. Linux unpacks one archive over another.
import {
  accessSync,
  constants,
  lstatSync,
  readdirSync,
  readFileSync,
  readlinkSync,
  statSync,
} from 'node:fs';
import { dirname, join, resolve } from 'node:path';

const PAGE = 4096;
const HEADER = 110;
const TRAILER = 'TRAILER!!!';

interface Entry {
  mode: number;
  size: number;
  mtimeMs?: number;
  /** The bytes, the host's file that has them, or the layers whose archives they are. */
  content?: Buffer | string | readonly Layer[];
}

const padded = (size: number, unit = 4): number => Math.ceil(size / unit) * unit;
const headerSize = (name: string): number => padded(HEADER + Buffer.byteLength(name) + 1);

function header(name: string, { mode, size, mtimeMs = 0 }: Entry): Buffer {
  const mtime = Math.max(0, Math.floor(mtimeMs / 1000)) >>> 0;
  const fields = [0, mode, 0, 0, 1, mtime, size, 0, 0, 0, 0, Buffer.byteLength(name) + 1, 0];
  const bytes = Buffer.alloc(headerSize(name));
  bytes.write(`070701${fields.map((each) => each.toString(16).padStart(8, '0')).join('')}${name}`);
  return bytes;
}

/** The bytes of these layers, in parts. */
export function* archive(layers: readonly Layer[]): Generator<Buffer> {
  for (const { entries } of layers) {
    for (const [path, entry] of entries) {
      const { size, content = [] } = entry;
      yield header(path, entry);
      const bytes = typeof content === 'string' ? readFileSync(content) : content;
      if (!Buffer.isBuffer(bytes)) yield* archive(bytes);
      else if (bytes.length >= size) yield bytes.subarray(0, size);
      else throw new Error(`${path} shrank while the lab was copying it.`);
      yield Buffer.alloc(padded(size) - size);
    }
    yield header(TRAILER, { mode: 0, size: 0 });
  }
}

/** In bytes: their archives, and the memory that their files take. */
export function sizeOf(layers: readonly Layer[]): { packed: number; unpacked: number } {
  let [packed, unpacked] = [layers.length * headerSize(TRAILER), 0];
  for (const [path, { size }] of layers.flatMap(({ entries }) => [...entries])) {
    packed += headerSize(path) + padded(size);
    unpacked += padded(size, PAGE);
  }
  return { packed, unpacked };
}

export class Layer {
  /** By absolute path, each after its folder. */
  readonly entries = new Map<string, Entry>();

  /** @param below - The layer that this one is unpacked over. */
  constructor(private readonly below?: Layer) {}

  has(path: string): boolean {
    return this.entries.has(path) || (this.below?.has(path) ?? false);
  }

  /** The host's file that is at that path. */
  sourceOf(path: string): string | undefined {
    const content = this.entries.get(path)?.content;
    return typeof content === 'string' ? content : this.below?.sourceOf(path);
  }

  /** Without a mode, one that is there already stays as it is. */
  folder(path: string, mode?: number): void {
    if (path === '/' || (mode === undefined && this.has(path))) return;
    this.set(path, { mode: constants.S_IFDIR | (mode ?? 0o755), size: 0 });
  }

  bytes(path: string, bytes: Buffer | string, mode = 0o644): void {
    const content = typeof bytes === 'string' ? Buffer.from(bytes) : bytes;
    this.set(path, { mode: constants.S_IFREG | mode, size: content.length, content });
  }

  link(path: string, target: string): void {
    const content = Buffer.from(target);
    this.set(path, { mode: constants.S_IFLNK | 0o777, size: content.length, content });
  }

  /** A file of the host's, or its first `size` bytes. */
  file(path: string, source: string, size?: number): void {
    accessSync(source, constants.R_OK);
    const stats = statSync(source);
    const { mode, mtimeMs } = stats;
    this.set(path, { mode, mtimeMs, size: size ?? stats.size, content: source });
  }

  /** A file or a folder of the host's. Links within a folder stay as they are. */
  tree(path: string, source: string, stats = statSync(source)): void {
    if (stats.isFile()) this.file(path, source);
    if (stats.isSymbolicLink()) this.link(path, readlinkSync(source));
    if (!stats.isDirectory()) return;
    this.folder(resolve(path), this.has(resolve(path)) ? undefined : stats.mode);
    for (const name of readdirSync(source)) {
      this.tree(join(path, name), join(source, name), lstatSync(join(source, name)));
    }
  }

  /** A file that is the initramfs of a guest. */
  archives(path: string, content: readonly Layer[]): void {
    this.set(path, { mode: constants.S_IFREG | 0o644, size: sizeOf(content).packed, content });
  }

  private set(path: string, entry: Entry): void {
    this.folder(dirname(resolve(path)));
    this.entries.set(resolve(path), entry);
  }
}
