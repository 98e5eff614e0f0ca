import { ERRNO } from '../../../../abi/errno';
import { ArgoError, ArgoUnavailableError } from '../../../../abi/errors';
import { PAGE_SIZE } from '../../../../abi/ring-math';
import type { File, Journal, Privcmd } from '../../../../native/addon';
import { addon } from '../../../../native/load';
import { adopt, check, closing, mapFile } from '../../../../native/system';
import { readSetting } from '../../../../support/files';
import { openDevice } from './availability';
import {
  GNTALLOC_FLAG_WRITABLE,
  GNTCOPY_dest_gref,
  GNTCOPY_source_gref,
  GNTMAP_device_map,
  GNTST_no_device_space,
  GNTST_no_space,
  GNTST_permission_denied,
  gnttab_copy,
  gnttab_map_grant_ref as mapOp,
  gnttab_unmap_grant_ref as unmapOp,
  GNTTABOP_copy,
  GNTTABOP_map_grant_ref,
  GNTTABOP_unmap_grant_ref,
  HYPERVISOR_grant_table_op as GRANT_OP,
  IOCTL_GNTALLOC_ALLOC_GREF,
  ioctl_gntalloc_alloc_gref as allocOp,
} from './hypercalls';
import type { Identity } from './identity';
import type { Allocation } from './ledger';
import { BODY, MAP, PENDING, PROBE, REREGISTER, type RingRecord, SCRATCH, UNMAP } from './record';

const LIMIT = '/sys/module/xen_gntalloc/parameters/limit';

/** In the reserved bytes of a ring's header. */
const [REQUEST_FROM, REQUEST_TO] = [16, 32];
/** The maptrack table is full: Xen 4.14 says so with the second. */
const FULL = [GNTST_no_space, GNTST_no_device_space];

type Mapped = ReturnType<typeof mapOp.decode>;

/** A record that was cut short reads as zeros, where a status of 0 means nothing. */
const isMapped = (op: Mapped): boolean => op.status === 0 && op.flags === GNTMAP_device_map;

function encodeUnmap({ handle, dev_bus_addr }: Mapped): Buffer {
  // Xen checks the address against the handle, so a stale handle unmaps nothing.
  return unmapOp.encode({ handle, dev_bus_addr });
}

function encodeCopy(source: object, dest: object, len: number): Buffer {
  const flags = GNTCOPY_source_gref | GNTCOPY_dest_gref;
  return gnttab_copy.encode({ source, dest, len, flags, status: PENDING });
}

function denied(permissions: string): ArgoUnavailableError {
  return new ArgoUnavailableError(
    'policy-denied',
    'EACCES',
    `Rings in a PV domain need "${permissions}" on the domain itself, which Xen's FLASK policy denies.`,
    "Allow that in the policy, or use a PVH or HVM guest, or the argo-linux driver (backend 'driver').",
  );
}

function mapError(ops: Mapped[]): ArgoError {
  const status = ops.find((op) => op.status !== 0)?.status ?? 0;
  if (status === GNTST_permission_denied) return denied('grant map_read map_write');
  const [code, detail] = FULL.includes(status)
    ? (['ENOMEM', "raise the domain's max_maptrack_frames"] as const)
    : (['EIO', `grant status ${status}`] as const);
  return new ArgoError(code, 'map_grant_ref', undefined, `Xen did not map every page: ${detail}`);
}

/**
 * For PV guests: kernel pages from gntalloc, granted to this domain and mapped by it. The mapping
 * tells us the machine frame, and Linux frees no page whose grant is mapped.
 *
 * A record's body holds the map operations, which Xen completes in place, and then the unmaps.
 */
export class GrantPages {
  constructor(
    private readonly privcmd: Privcmd,
    private readonly identity: Identity,
    /** Where the records are. It might be on a disk, and outlive the boot. */
    readonly folder: string,
  ) {}

  /** How many pages the domain's rings may have in all. */
  get limit(): number | undefined {
    return Number(readSetting(LIMIT)) || undefined;
  }

  /** It covers the body too. */
  journalOf(record: RingRecord): Journal {
    return record.openJournal(this.privcmd, record.pageCount * (mapOp.size + unmapOp.size));
  }

  /** Zeroed pages. Whatever this does, even if it throws, is in the record. */
  allocate(record: RingRecord, journal: Journal): Allocation {
    const count = record.pageCount;
    return closing(adopt(openDevice('gntalloc')), (gntalloc) => {
      const { index, refs } = this.grant(gntalloc, count);
      const ops = Buffer.concat(refs.map((ref) => this.encodeMap(ref)));
      record.write(BODY, ops);
      const result = journal.run(MAP, GRANT_OP, GNTTABOP_map_grant_ref, [BODY, ops.length], count);
      check(result, 'map_grant_ref', "cannot pin the ring's pages");

      const mapped = this.mapped(record);
      if (mapped.length < count) throw mapError(this.mapOps(record));
      return {
        frames: BigUint64Array.from(mapped, (op) => op.dev_bus_addr / BigInt(PAGE_SIZE)),
        memory: mapFile(gntalloc, index, count * PAGE_SIZE),
      };
    });
  }

  /** Adds the cleanup that gives the pages back to Linux. */
  addUnmapCleanup(record: RingRecord, journal: Journal): void {
    const mapped = this.mapped(record);
    if (mapped.length === 0) return;
    const ops = Buffer.concat(mapped.map(encodeUnmap));
    const at = BODY + record.pageCount * mapOp.size;
    record.write(at, ops);
    journal.addCleanup(
      UNMAP,
      0,
      GRANT_OP,
      GNTTABOP_unmap_grant_ref,
      [at, ops.length],
      mapped.length,
    );
  }

  /**
   * Whether the record is from before a restore. The unmaps must then be left out: their handles may by
   * now be another ring's. To find out, it maps the first page once more. That is done in the record,
   * since a mapping outlives a process that is killed.
   */
  predatesRestore(record: RingRecord): boolean {
    const [before] = this.mapped(record);
    if (!before || record.result(UNMAP) === 0) return false;
    if (before.dom !== this.identity.id) return true;
    const journal = this.journalOf(record);
    const left = mapOp.decode(record.read(PROBE, mapOp.size));
    record.write(PROBE, this.encodeMap(before.ref));
    journal.run(REREGISTER, GRANT_OP, GNTTABOP_map_grant_ref, [PROBE, mapOp.size], 1);
    const now = mapOp.decode(record.read(PROBE, mapOp.size));
    if (now.status !== 0) return ![PENDING, GNTST_permission_denied, ...FULL].includes(now.status);

    const isOurs = (op: Mapped): boolean => isMapped(op) && op.dev_bus_addr === before.dev_bus_addr;
    const isLeftOver = isOurs(now) && isOurs(left) && left.handle !== before.handle;
    for (const op of isLeftOver ? [left, now] : [now]) {
      this.privcmd.call(GRANT_OP, GNTTABOP_unmap_grant_ref, encodeUnmap(op), 1);
    }
    record.write(PROBE, Buffer.alloc(mapOp.size));
    return !isOurs(now);
  }

  /**
   * Calls `register` with a request that Xen refuses if a restore has made the frames name other memory.
   * A restore empties the grant table, and cannot come in the middle of a system call. So Xen is made
   * to copy the request into place, by grant, in the multicall that registers.
   */
  guarded(
    record: RingRecord,
    memory: Uint8Array,
    request: Buffer,
    register: (request: Uint8Array) => number,
  ): number {
    if (!this.identity.canBeRestored) return register(request);
    const { ref, dom: domid } = mapOp.decode(record.read(BODY, mapOp.size));
    const copy = encodeCopy(
      { ref, domid, offset: REQUEST_FROM },
      { ref, domid, offset: REQUEST_TO },
      request.length,
    );
    record.write(SCRATCH, copy);
    memory.set(request, REQUEST_FROM);
    this.journalOf(record).precede(GRANT_OP, GNTTABOP_copy, [SCRATCH, copy.length], 1);
    const result = register(memory.subarray(REQUEST_TO, REQUEST_TO + request.length));
    memory.fill(0, REQUEST_FROM, REQUEST_TO + request.length);
    const { status } = gnttab_copy.decode(record.read(SCRATCH, copy.length));
    if (status === GNTST_permission_denied) throw denied('grant copy');
    return result;
  }

  /** The first 8 bytes of any process's ring, if they can be read. */
  readPointers(record: RingRecord): Buffer | undefined {
    const first = mapOp.decode(record.read(BODY, mapOp.size));
    return closing(adopt(openDevice('gntalloc')), (gntalloc) => {
      const { index, refs } = this.grant(gntalloc, 1);
      const domid = this.identity.id;
      const op = encodeCopy({ ref: first.ref, domid }, { ref: refs[0], domid }, 8);
      this.privcmd.call(GRANT_OP, GNTTABOP_copy, op, 1);
      if (gnttab_copy.decode(op).status !== 0) return undefined;
      const page = mapFile(gntalloc, index, PAGE_SIZE);
      const pointers = Buffer.from(page.slice(0, 8));
      addon().unmap(page);
      return pointers;
    });
  }

  private encodeMap(ref: number): Buffer {
    return mapOp.encode({ flags: GNTMAP_device_map, ref, dom: this.identity.id, status: PENDING });
  }

  private mapOps(record: RingRecord): Mapped[] {
    const length = record.pageCount;
    const ops = record.read(BODY, length * mapOp.size);
    return Array.from({ length }, (_, i) => mapOp.decode(ops, i * mapOp.size));
  }

  private mapped(record: RingRecord): Mapped[] {
    return this.mapOps(record).filter(isMapped);
  }

  private grant(gntalloc: File, count: number): { index: number; refs: number[] } {
    const request = allocOp.encode(
      { domid: this.identity.id, flags: GNTALLOC_FLAG_WRITABLE, count },
      Buffer.alloc(allocOp.size + 4 * (count + 1)),
    );
    const result = gntalloc.ioctl(IOCTL_GNTALLOC_ALLOC_GREF, request);
    if (result === -ERRNO.ENOSPC) {
      const detail =
        `${count} more pages would pass xen_gntalloc.limit (${readSetting(LIMIT) ?? 'unknown'} ` +
        `for the whole domain) or fill the grant table. Use smaller rings, or raise ${LIMIT}`;
      throw new ArgoError('ENOSPC', 'gntalloc', undefined, detail);
    }
    check(result, 'gntalloc', `cannot allocate ${count} pages`);
    return {
      index: Number(allocOp.decode(request).index),
      refs: Array.from({ length: count }, (_, i) => request.readUInt32LE(allocOp.size + 4 * i)),
    };
  }
}
