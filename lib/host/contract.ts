// Who the domains of a host are: xenstore on Xen, and its counterpart on a software bus.

export interface DomainInfo {
  domain: number;
  /** The toolstack's word, which the guest cannot change. Null if there is no such name. */
  name: string | null;
}

export interface DomainEntry extends DomainInfo {
  /** Differs between two domains that have had the same id. */
  readonly incarnation: string;
  /** Of the virtual machine, which keeps it through reboots and restores. */
  readonly uuid?: string | undefined;
  /** In place of `name`, where the guest itself could have written it. It proves nothing. */
  readonly claimedName?: string | undefined;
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

export interface Directory {
  /** Whether the last list had only the domains that dom0 shows to this guest. */
  readonly isPartial?: boolean;
  /** A bus has its own. On Xen, the daemon writes to xenstore. */
  readonly noticeboard?: Noticeboard;
  /**
   * The live domains, in order of id. Rejects with an ArgoError that says why they cannot be read.
   * While it is pending, it keeps the process alive.
   */
  list(): Promise<DomainEntry[]>;
  /**
   * Calls back, in a later tick, within half a second of a domain's coming, going or being renamed.
   * A call can be spurious. It never throws or keeps the process alive. Returns what stops it.
   */
  watch(onChange: () => void): () => void;
}
