import type { Journal } from '../../native/addon';
import type { RingRecord } from './record';

export interface Allocation {
  readonly memory: ArrayBuffer;
  /** One xen_argo_gfn_t for each page. */
  readonly frames: BigUint64Array;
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
  /** The folder where records are, or undefined if there can be none. */
  findFolder(): string | undefined;
  /** How much of a record's body its journal must cover. */
  journalSize(pageCount: number): number;
  /** Zeroed pages. Whatever this does, even if it throws, is in the record. */
  allocate(record: RingRecord, journal: Journal): Allocation;
  /** Adds to the will whatever gives the pages back to Linux. */
  bequeath(record: RingRecord, journal: Journal): void;
  /** False if a migration has left the recorded frames naming other memory. */
  framesAreCurrent(record: RingRecord): boolean;
  /** The first 8 bytes of any process's ring, if they can be read. */
  readPointers(record: RingRecord): Buffer | undefined;
}
