import { constants, fstatSync, ftruncateSync, readSync, writeSync } from 'node:fs';

import { HYPERVISOR_argo_op, XEN_ARGO_OP_unregister_ring } from '../../../../abi/constants';
import { ERRNO } from '../../../../abi/errno';
import { MAX_RING_SIZE } from '../../../../abi/limits';
import { PAGE_SIZE, ringPages } from '../../../../abi/ring-math';
import { bytes, struct, u32 } from '../../../../abi/struct';
import { xen_argo_unregister_ring } from '../../../../abi/structs';
import type { File, Journal, Privcmd } from '../../../../native/addon';
import { addon } from '../../../../native/load';
import { check, openFile, tryLock } from '../../../../native/system';
import { readSetting, removeFile, unlessMissing } from '../../../../support/files';
import type { RingSpec } from '../contract';

const MAGIC = 0x67725841;
const VERSION = 1;
const OWNER_LOCK = 0;

const header = struct({
  magic: u32,
  version: u32,
  port: u32,
  partner: u32,
  size: u32,
  pid: u32,
  replace: u32,
  /** Set just before register_ring. */
  attempted: u32,
  unregister: bytes(xen_argo_unregister_ring.size),
  /** The kernel's boot id, or zeros in a record that cannot outlive its boot. */
  boot: bytes(16),
});

/** Offsets of the journal's entries, in the order of their use. */
export const [MAP, REGISTER, UNREGISTER, UNMAP] = [64, 128, 192, 256];
/** An entry whose result says nothing of the ring, and room for the arguments of the call before it. */
export const [REREGISTER, SCRATCH] = [384, 448];
/** Room for a grant map operation that is undone at once. */
export const PROBE = 512;
const RESULT = 8;
const MAX_ERRNO = 4095;
/** A debug Xen fills an entry with 0xAA while its call is under way. */
const UNDER_WAY = 0xaaaaaaaa | 0;

/** The result of a call that has not been made. Xen's own are 0 or negative. */
export const PENDING = 1;

/** Where the ring's pages, or what is known of them, begin. */
export const BODY = PAGE_SIZE;

/** For a journal. ENOENT counts as done: Xen removed the ring when its partner died. */
const UNREGISTER_CALL = [
  UNREGISTER,
  -ERRNO.ENOENT,
  HYPERVISOR_argo_op,
  XEN_ARGO_OP_unregister_ring,
  [header.offsets.unregister, xen_argo_unregister_ring.size],
] as const;

const NO_BOOT = Buffer.alloc(16);
let bootId: Buffer | undefined;

function thisBoot(): Buffer {
  if (bootId) return bootId;
  const text = readSetting('/proc/sys/kernel/random/boot_id');
  return (bootId = text ? Buffer.from(text.replaceAll('-', ''), 'hex') : NO_BOOT);
}

export function recordPrefix(spec: RingSpec): string {
  return `ring-${spec.port}-${spec.partner}-`;
}

/**
 * - `blank`: its owner has yet to write it, or has released it.
 * - `outdated`: from an earlier boot, by its own word.
 * - `foreign`: damaged, or from a newer release. It is never touched.
 */
export type Kind = 'blank' | 'outdated' | 'foreign' | 'ring';

/**
 * A ring's crash record: a file that says what has been done for the ring so far, so that any
 * process can undo it. Its owner holds a lock on it. docs/internals/formats.md has the layout.
 */
export class RingRecord {
  private journal: Journal | undefined;

  private constructor(
    readonly path: string,
    readonly file: File,
  ) {}

  static create(folder: string, spec: RingSpec, replace: boolean, stampBoot: boolean): RingRecord {
    const path = `${folder}/${recordPrefix(spec)}${Math.random().toString(36).slice(2)}`;
    const record = new RingRecord(path, openFile(path, constants.O_CREAT | constants.O_EXCL));
    try {
      tryLock(record.file, OWNER_LOCK);
      const page = header.encode(
        {
          ...spec,
          magic: MAGIC,
          version: VERSION,
          pid: process.pid,
          replace: Number(replace),
          unregister: xen_argo_unregister_ring.encode({
            aport: spec.port,
            partner_id: spec.partner,
          }),
          boot: stampBoot ? thisBoot() : NO_BOOT,
        },
        Buffer.alloc(BODY),
      );
      for (const entry of [MAP, REGISTER, UNREGISTER, UNMAP]) page[entry + RESULT] = PENDING;
      record.write(0, page);
      return record;
    } catch (error) {
      record.discard();
      throw error;
    }
  }

  /** Undefined if it has just been removed. */
  static open(path: string): RingRecord | undefined {
    return unlessMissing(() => new RingRecord(path, openFile(path)));
  }

  get header(): ReturnType<typeof header.decode> {
    return header.decode(this.read(0, header.size));
  }

  get kind(): Kind {
    const page = Buffer.alloc(BODY + 1);
    const length = readSync(this.file.fd, page, 0, page.length, 0);
    if (length <= BODY && page.every((byte) => byte === 0)) return 'blank';
    const { magic, version, size, boot } = header.decode(page);
    if (magic !== MAGIC || version !== VERSION || size > MAX_RING_SIZE) return 'foreign';
    if (length < BODY || !this.isConsistent(page)) return 'foreign';
    if (NO_BOOT.equals(boot) || thisBoot().equals(boot)) return 'ring';
    return NO_BOOT.equals(thisBoot()) ? 'foreign' : 'outdated';
  }

  get pageCount(): number {
    return ringPages(this.header.size);
  }

  /** Meaningful for a record that this object did not create. */
  get ownerIsAlive(): boolean {
    return this.file.testLock(OWNER_LOCK) !== 0;
  }

  /** Whether, as far as we know, Xen has this record's pages as the ring for its address. */
  get isRegistered(): boolean {
    return this.result(REGISTER) === 0 && !this.isUnregistered;
  }

  get isUnregistered(): boolean {
    return [0, -ERRNO.ENOENT].includes(this.result(UNREGISTER));
  }

  result(entry: number): number {
    const result = this.read(entry + RESULT, 4).readInt32LE();
    return result <= 0 && result >= -MAX_ERRNO ? result : PENDING;
  }

  setResult(entry: number, result: number): void {
    const value = Buffer.alloc(8);
    value.writeBigInt64LE(BigInt(result));
    this.write(entry + RESULT, value);
  }

  /** From now on, a fatal signal unregisters the ring if Xen has registered it. */
  markAttempted(): void {
    this.journal?.undoOnSignal(REGISTER, ...UNREGISTER_CALL);
    this.write(header.offsets.attempted, Buffer.of(1));
  }

  /** Past the end of the file, zeros. */
  read(offset: number, length: number): Buffer {
    const data = Buffer.alloc(length);
    readSync(this.file.fd, data, 0, length, offset);
    return data;
  }

  write(offset: number, data: Buffer): void {
    for (let done = 0; done < data.length;) {
      done += writeSync(this.file.fd, data, done, data.length - done, offset + done);
    }
  }

  /** The journal covers the first page and `bodySize` bytes more. */
  openJournal(privcmd: Privcmd, bodySize: number): Journal {
    if (this.journal) return this.journal;
    const size = BODY + bodySize;
    if (fstatSync(this.file.fd).size < size) ftruncateSync(this.file.fd, size);
    const journal = new (addon().Journal)();
    check(journal.open(privcmd.fd, this.file.fd, size), 'mmap', this.path);
    return (this.journal = journal);
  }

  addUnregisterCleanup(journal: Journal): void {
    journal.addCleanup(...UNREGISTER_CALL);
  }

  /** Runs the cleanups, if they are sealed, and removes the file if they succeed. */
  settle(): number {
    const result = this.journal?.settle() ?? -ERRNO.ECANCELED;
    if (result === 0) removeFile(this.path);
    this.file.close();
    return result;
  }

  /** Only for a record that holds nothing. */
  discard(): void {
    removeFile(this.path);
    this.file.close();
  }

  /** The name, the header and the request each give the ring's address. A wrong one is another's ring. */
  private isConsistent(page: Buffer): boolean {
    const { port, partner, size, replace, attempted, unregister } = header.decode(page);
    const { aport, partner_id } = xen_argo_unregister_ring.decode(Buffer.from(unregister));
    const results = [REGISTER, UNREGISTER].map((entry) => page.readInt32LE(entry + RESULT));
    return (
      this.path.includes(`/${recordPrefix({ port, partner, size })}`) &&
      Math.max(replace, attempted) <= 1 &&
      aport === port &&
      partner_id === partner &&
      results.every((result) => result === UNDER_WAY || (result <= PENDING && result >= -MAX_ERRNO))
    );
  }
}
