import { constants } from 'node:fs';

import { ArgoError, ArgoUnavailableError } from '../../../../abi/errors';
import { PAGE_SIZE } from '../../../../abi/ring-math';
import { addon } from '../../../../native/load';
import { adopt, check, closing, mapFile } from '../../../../native/system';
import type { Allocation, GuardedRing, Pages } from './pages';
import type { RamfsMount } from './ramfs-mount';
import { BODY, type RingRecord } from './record';

const PRESENT = 1n << 63n;
const FRAME_MASK = (1n << 55n) - 1n;
const ATTEMPTS = 16;

/** Undefined if a page is not mapped just now: compaction unmaps a page to find it cannot move. */
export function readFrames(memory: ArrayBuffer): BigUint64Array | undefined {
  const entries = new BigUint64Array(memory.byteLength / PAGE_SIZE);
  const fd = check(addon().open('/proc/self/pagemap', constants.O_RDONLY), 'open', 'pagemap');
  closing(adopt(fd), () => {
    check(addon().readPagemap(fd, memory, new Uint8Array(entries.buffer)), 'read', 'pagemap');
  });
  if (!entries.every((entry) => (entry & PRESENT) !== 0n)) return undefined;

  const frames = entries.map((entry) => entry & FRAME_MASK);
  if (!frames.includes(0n)) return frames;
  throw new ArgoUnavailableError(
    'no-permission',
    'EPERM',
    'Linux hides frame numbers from this process.',
    'Run as root with CAP_SYS_ADMIN.',
  );
}

/**
 * For guests whose own frame numbers are the ones Xen wants (PVH, HVM, Arm): the body of the record
 * itself, on a ramfs. Linux cannot swap such a page, nor move it once it is dirty.
 */
export class RamfsPages implements Pages {
  readonly recordsMayOutliveBoot = false;
  readonly limit = undefined;

  constructor(private readonly ramfs: RamfsMount) {}

  prepare(): string {
    return this.ramfs.require();
  }

  findFolder(): string | undefined {
    return this.ramfs.find();
  }

  journalSize(): number {
    return 0;
  }

  allocate(record: RingRecord): Allocation {
    const size = record.pageCount * PAGE_SIZE;
    record.write(BODY, Buffer.alloc(size));
    for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
      const memory = mapFile(record.file, BODY, size, true);
      let frames;
      try {
        frames = readFrames(memory);
      } finally {
        if (!frames) addon().unmap(memory);
      }
      if (frames) return { memory, frames };
    }
    throw new ArgoError('ENOMEM', 'mmap', undefined, "the ring's pages would not stay mapped");
  }

  bequeath(): void {
    // Every will ends by emptying its file, which frees these pages.
  }

  predatesRestore(): boolean {
    return false;
  }

  /** A restore keeps these frame numbers. */
  guarded(_: GuardedRing, request: Buffer, register: (request: Uint8Array) => number): number {
    return register(request);
  }

  readPointers(record: RingRecord): Buffer {
    return record.read(BODY, 8);
  }
}
