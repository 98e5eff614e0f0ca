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

export interface Directory {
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
