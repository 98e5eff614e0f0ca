import type { Journal } from '../../../../native/addon';
import type { RingRecord } from './record';

export interface Allocation {
  readonly memory: ArrayBuffer;
  /** One xen_argo_gfn_t for each page. */
  readonly frames: BigUint64Array;
}

export interface GuardedRing {
  readonly record: RingRecord;
  readonly journal: Journal;
  readonly memory: Uint8Array;
}

/**
 * Memory for rings. Xen writes to a ring's frames until it is unregistered, whatever Linux has done
 * with them since. So these pages never move, and stay allocated when their process dies.
 */
export interface Pages {
  /** Whether the records' folder might be on a disk. */
  readonly recordsMayOutliveBoot: boolean;
  /** The folder for a new record. Throws if a ring would not be safe. */
  prepare(): string;
  /** How many pages the domain's rings may have in all, where there is a limit. */
  readonly limit: number | undefined;
  /** Where the records are, if any can be. */
  findFolder(): string | undefined;
  /** How much of a record's body its journal must cover. */
  journalSize(pageCount: number): number;
  /** Zeroed pages. Whatever this does, even if it throws, is in the record. */
  allocate(record: RingRecord, journal: Journal): Allocation;
  /** Adds to the will whatever gives the pages back to Linux. */
  bequeath(record: RingRecord, journal: Journal): void;
  /** Whether a dead owner's record is from before a restore, which has undone what bequeath() would. */
  predatesRestore(record: RingRecord): boolean;
  /**
   * Calls `register` with the xen_argo_register_ring to pass to the journal's next run(). Should a
   * restore have made the frames name other memory, Xen refuses that request.
   */
  guarded(ring: GuardedRing, request: Buffer, register: (request: Uint8Array) => number): number;
  /** The first 8 bytes of any process's ring, if they can be read. */
  readPointers(record: RingRecord): Buffer | undefined;
}
