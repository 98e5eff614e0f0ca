import { type DomainRecord, PERMANENT, type Probe } from '../../../../domains/contract';
import { DomainTable } from '../../../../domains/table';
import { XenstoreDirectory } from '../../../../domains/xenstore/directory';
import type { Privcmd } from '../../../../native/addon';
import { addon } from '../../../../native/load';
import { domainExists, type Identity } from './identity';
import type { XenRing } from './registration';

/** Probes come each second. After a longer gap, a domain may have died and another have taken its id. */
const GAP_MS = 2500;
/** Without xenstore nothing hints at a kexec, so a silent ring is asked about this often. */
const UNPROMPTED_MS = 60_000;

/** Another guest, and our rings for it. */
interface Peer {
  /** Oldest first. */
  readonly rings: Set<XenRing>;
  record: DomainRecord;
  probedAt: number;
  askedAt: number;
}

/**
 * Xen's answers for the table of domains. Xen removes the rings that are partnered with a domain when
 * that dies or does a kexec, and tells nobody. Asking about a ring leaves a line in Xen's log, so it
 * takes a hint first: a gap in our probes, or a new start in xenstore.
 */
export class Peers implements Probe {
  readonly trustMs = 100;
  readonly table: DomainTable;
  private readonly peers = new Map<number, Peer>();
  /** For each id, how often Xen was found to have removed all of its rings. */
  private readonly removals = new Map<number, number>();

  constructor(
    private readonly privcmd: Privcmd,
    readonly identity: Identity,
  ) {
    const directory = new XenstoreDirectory();
    this.table = new DomainTable(directory, this);
    this.table.onChange(this.followTable);
    directory.onRestart = (domain) => {
      if (this.table.probe(domain)) this.settle(domain, true);
    };
  }

  probe(domain: number): number {
    if (domain === 0 || domain === this.identity.id) return PERMANENT;
    const peer = this.peers.get(domain);
    if (!domainExists(this.privcmd, domain)) {
      for (const ring of peer ? this.ringsOf(peer) : []) ring.markPartnerGone();
      this.peers.delete(domain);
      return 0;
    }
    if (peer) {
      const [before, now] = [peer.probedAt, (peer.probedAt = addon().coarseTime())];
      if (now - before > GAP_MS) for (const ring of this.findRemoved(peer)) ring.markPartnerGone();
    }
    return 1 + (this.removals.get(domain) ?? 0);
  }

  /** For a ring that has just been registered. Returns its partner. */
  add(domain: number, ring: XenRing): DomainRecord | undefined {
    // Without a record, a ring follows these two through a restore.
    if (domain === 0 || domain === this.identity.id) return undefined;
    const record = this.table.get(domain);
    const now = addon().coarseTime();
    if (!record) ring.markPartnerGone();
    else if (this.peers.get(domain)?.rings.size) this.peers.get(domain)!.rings.add(ring);
    else this.peers.set(domain, { rings: new Set([ring]), record, probedAt: now, askedAt: now });
    return record ?? this.table.last(domain);
  }

  delete(domain: number, ring: XenRing): void {
    this.peers.get(domain)?.rings.delete(ring);
  }

  /** Call it each second. */
  review(): void {
    const { table } = this;
    const now = addon().coarseTime();
    for (const [domain, peer] of this.peers) {
      if (peer.rings.size === 0) this.peers.delete(domain);
      else if (table.get(domain) && now - peer.askedAt >= UNPROMPTED_MS) {
        const hasHints = !table.failure && !table.directory.isPartial;
        if (hasHints || this.ringsOf(peer)[0]?.hasHeard()) peer.askedAt = now;
        else this.settle(domain, false);
      }
    }
    // This starts the table's reading of xenstore, which gives the hints.
    if (this.peers.size > 0 && !table.failure) table.isCurrent();
  }

  close(): void {
    this.table.close();
    this.peers.clear();
  }

  /** Without those that a restore of this domain has taken, which say nothing of their partner. */
  private ringsOf(peer: Peer): XenRing[] {
    this.identity.refresh();
    return [...peer.rings].filter((ring) => !ring.isLost);
  }

  /** Asks Xen. If one ring is left, so are all that are newer. */
  private findRemoved(peer: Peer): XenRing[] {
    const { domain } = peer.record;
    const rings = this.ringsOf(peer);
    const firstKept = rings.findIndex((ring) => ring.isInXen() !== false);
    peer.askedAt = addon().coarseTime();
    if (firstKept >= 0) return rings.slice(0, firstKept);
    if (rings.length > 0) this.removals.set(domain, 1 + (this.removals.get(domain) ?? 0));
    return rings;
  }

  private settle(domain: number, isKexec: boolean): void {
    const peer = this.peers.get(domain);
    const removed = peer ? this.findRemoved(peer) : [];
    const record = this.table.probe(domain);
    // In the middle of a kexec the guest is not listed, and only our older record has its UUID.
    if (peer && record && record.incarnation !== peer.record.incarnation) peer.record = record;
    for (const ring of removed) {
      if (isKexec) ring.recoverFromKexec();
      else ring.markPartnerGone();
    }
    for (const ring of record && peer ? peer.rings : []) ring.partner = record;
  }

  /** It is a kexec if it is the same machine, and no probe has missed it or come late. */
  private readonly followTable = (): void => {
    for (const [domain, peer] of this.peers) {
      const before = peer.record;
      peer.record = this.table.latest(before);
      if (!this.table.isLive(before)) this.settle(domain, this.table.isLive(peer.record));
    }
  };
}
