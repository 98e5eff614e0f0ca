import type { DomainEntry } from '../host/contract';
import { findByName, nameKey } from '../host/names';
import type { Wanted } from './partner-spec';

export interface Resolution {
  /** The live domains that `'each'` and the names stand for, with their incarnations. */
  readonly domains: Map<number, string>;
  /** By name, those that several domains have, and so none gets. */
  readonly ambiguous: Map<string, Error>;
}

/** Who may have a ring on a port. */
export class GuestList {
  /** An id is that one domain: its owner forgets it when the domain dies. */
  readonly ids = new Set<number>();
  /** As of the last reading of the directory. */
  live: readonly DomainEntry[] = [];
  private each = false;
  private readonly names = new Map<string, string>();
  /** The incarnations that were removed by id, although `'each'` or a name stands for them. */
  private readonly barred = new Map<number, string>();

  get hasEach(): boolean {
    return this.each;
  }

  get needsDirectory(): boolean {
    return this.each || this.names.size > 0;
  }

  add(wanted: Wanted): void {
    if (wanted === 'each') this.each = true;
    else if (typeof wanted === 'object') this.names.set(nameKey(wanted.name), wanted.name);
    else {
      this.barred.delete(wanted);
      this.ids.add(wanted);
    }
  }

  remove(wanted: Wanted): void {
    if (wanted === 'each') this.each = false;
    else if (typeof wanted === 'object') this.names.delete(nameKey(wanted.name));
    else {
      this.ids.delete(wanted);
      const entry = this.live.find(({ domain }) => domain === wanted);
      if (entry && this.needsDirectory) this.barred.set(wanted, entry.incarnation);
    }
  }

  resolve(): Resolution {
    const found = this.each ? [...this.live] : [];
    const ambiguous = new Map<string, Error>();
    for (const name of this.names.values()) {
      try {
        const entry = findByName(this.live, name);
        if (entry) found.push(entry);
      } catch (error) {
        ambiguous.set(name, error as Error);
      }
    }
    const domains = new Map<number, string>();
    for (const { domain, incarnation } of found) {
      if (this.barred.get(domain) !== incarnation) domains.set(domain, incarnation);
    }
    return { domains, ambiguous };
  }
}
