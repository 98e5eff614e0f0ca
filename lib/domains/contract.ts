// What the table of domains is made from: xenstore and Xen's own answers, a software bus, or the daemon.
import type { Names } from './match';

export interface DomainInfo {
  domain: number;
  /** The toolstack's word, which the guest cannot change. Null if there is no such name. */
  name: string | null;
}

/** What a directory says of one live domain. */
export interface DomainEntry extends Names {
  readonly domain: number;
  readonly name: string | null;
  /** The toolstack's mark of this start of the domain, if it has one. Every process reads the same. */
  readonly mark?: string | undefined;
}

/** One of the domains that have had an id, under one name. It never changes: a rename makes a new one. */
export interface DomainRecord extends Names {
  readonly domain: number;
  /** The same in all records of one domain, from its start to its death or kexec. Never 0. */
  readonly incarnation: number;
  readonly mark?: string | undefined;
}

/** Where dom0 leaves the names that a guest may look up. */
export interface Noticeboard {
  /**
   * Replaces all that the guest is shown, in one step. For undefined, a guest that has a list gets an
   * empty one, and any other gets none.
   */
  post(guest: DomainEntry, shown: readonly DomainEntry[] | undefined): Promise<void>;
  /** Leaves the guest as if dom0 had never posted. */
  withdraw(guest: DomainEntry): Promise<void>;
}

/** Lists the domains with their names. Its only user is one table. */
export interface Directory {
  /** Whether the last list had only the domains that dom0 shows to this guest. */
  readonly isPartial?: boolean;
  /** A bus has its own. On Xen, the daemon writes to xenstore. */
  readonly noticeboard?: Noticeboard;
  /**
   * The live domains, in order of id, or an ArgoError that says why they cannot be read. One call at
   * a time. While it is pending, it keeps the process alive.
   */
  list(): DomainEntry[] | Promise<DomainEntry[]>;
  /**
   * Sets what is called when a domain may have come, gone or been renamed since the last list(), or
   * stops that. It never throws or keeps the process alive.
   */
  watch(onChange: (() => void) | undefined): void;
  /** Makes that call now, if it is due. It is cheap. */
  takeNews?(): void;
  /** Once this is done, list() relies on nothing that it has kept. */
  refresh?(): Promise<void> | void;
}

/** The answer of a probe for dom0 and this domain on Xen, whose ends no process here outlives. */
export const PERMANENT = -1;

/** Asks the hypervisor about one id, which needs no permission to read names. */
export interface Probe {
  /** For how long a domain that was there is taken to be there still. */
  readonly trustMs: number;
  /**
   * 0 if no domain has the id, and undefined if that cannot be told. Any other answer that differs
   * from the last one shows another domain. It never throws.
   */
  probe(domain: number): number | undefined;
}
