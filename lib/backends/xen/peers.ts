import { hasCode } from '../../abi/errors';
import type { Directory, DomainEntry } from '../../host/contract';
import { DirectoryFollower } from '../../host/follower';
import { Incarnations } from '../../host/incarnations';
import type { Privcmd } from '../../native/addon';
import { addon } from '../../native/load';
import { domainExists, type Identity, type Witness } from './identity';

const TRUST_MS = 100;
/** Looks come each second. After a longer gap, a domain may have died and another have taken its id. */
const GAP_MS = 2500;
/** Without xenstore nothing hints at a kexec, so a silent ring is asked about this often. */
const UNPROMPTED_MS = 60_000;

/** A ring that is partnered with another guest. */
export interface PartneredRing extends Witness {
  readonly isLost: boolean;
  /** Whether a message has arrived since the last call. */
  hasHeard(): boolean;
  /** Its partner has died. */
  orphan(): void;
  /** Its partner has started anew in the same domain, which made Xen remove the ring. */
  revive(): void;
}

interface Peer {
  /** Oldest first. */
  readonly rings: Set<PartneredRing>;
  incarnation: number;
  seenAt: number;
  askedAt: number;
  /** Undefined until xenstore has been read, and null if that did not list it. */
  entry?: DomainEntry | null;
}

/**
 * Follows the lives of other guests. Xen removes the rings that are partnered with a domain when that
 * dies or does a kexec, and tells nobody. Asking about a ring leaves a line in Xen's log, so it takes a
 * hint first: a gap in our looks, or a new start in xenstore.
 */
export class Peers {
  private readonly incarnations: Incarnations;
  private readonly peers = new Map<number, Peer>();
  /** Undefined in a domain that may not read xenstore. */
  private follower: DirectoryFollower | undefined;

  constructor(
    privcmd: Privcmd,
    private readonly identity: Identity,
    directory: Directory,
  ) {
    this.incarnations = new Incarnations((domain) => domainExists(privcmd, domain), TRUST_MS);
    this.follower = new DirectoryFollower(directory, this.compare);
  }

  /** As Backend.incarnationOf(). */
  incarnationOf(domain: number): number {
    if (domain === 0 || domain === this.identity.id) return 1;
    const now = addon().coarseTime();
    const incarnation = this.incarnations.of(domain, now);
    const peer = this.peers.get(domain);
    if (!peer) return incarnation;
    const hadGap = now - peer.seenAt > GAP_MS;
    peer.seenAt = now;
    if (incarnation !== peer.incarnation) this.bury(domain, peer);
    else if (hadGap) return this.ask(domain, peer, false);
    return incarnation;
  }

  /** For a ring that has just been registered. Returns its partner's incarnation. */
  add(domain: number, ring: PartneredRing): number {
    const incarnation = this.incarnationOf(domain);
    if (domain === 0 || domain === this.identity.id) return incarnation;
    const now = addon().coarseTime();
    const peer = this.peers.get(domain) ?? {
      rings: new Set(),
      incarnation,
      seenAt: now,
      askedAt: now,
    };
    if (incarnation === 0) ring.orphan();
    else this.peers.set(domain, peer);
    peer.rings.add(ring);
    return incarnation;
  }

  delete(domain: number, ring: PartneredRing): void {
    this.peers.get(domain)?.rings.delete(ring);
  }

  /** Call it each second. */
  review(): void {
    const now = addon().coarseTime();
    for (const [domain, { rings }] of this.peers) {
      if (rings.size === 0) this.peers.delete(domain);
      else this.incarnationOf(domain);
    }
    for (const [domain, peer] of this.follower ? [] : this.peers) {
      if (now - peer.askedAt < UNPROMPTED_MS) continue;
      if (this.ringsOf(peer)[0]?.hasHeard()) peer.askedAt = now;
      else this.ask(domain, peer, false);
    }
    if (this.peers.size === 0) this.follower?.stop();
    else if ([...this.peers.values()].some(({ entry }) => entry === undefined))
      this.follower?.read();
  }

  close(): void {
    this.follower?.stop();
    this.peers.clear();
  }

  /** Without those that a restore of this domain has taken, which say nothing of their partner. */
  private ringsOf(peer: Peer): PartneredRing[] {
    this.identity.refresh();
    return [...peer.rings].filter((ring) => !ring.isLost);
  }

  private bury(domain: number, peer: Peer): void {
    for (const ring of this.ringsOf(peer)) ring.orphan();
    this.peers.delete(domain);
  }

  /** Asks Xen which rings are left, and returns the incarnation. If one is, so are all that are newer. */
  private ask(domain: number, peer: Peer, isKexec: boolean): number {
    const [rings, now] = [this.ringsOf(peer), addon().coarseTime()];
    const firstKept = rings.findIndex((ring) => ring.isInXen() !== false);
    const gone = firstKept < 0 ? rings : rings.slice(0, firstKept);
    peer.askedAt = now;
    if (firstKept < 0 && gone.length > 0) {
      this.incarnations.forget(domain);
      peer.incarnation = this.incarnations.look(domain, now);
    }
    for (const ring of gone) {
      if (isKexec) ring.revive();
      else ring.orphan();
    }
    return peer.incarnation;
  }

  private readonly compare = (reading: DomainEntry[] | Error): void => {
    if (!Array.isArray(reading)) {
      if (!hasCode(reading, 'EACCES', 'EPERM')) return;
      this.follower?.stop();
      this.follower = undefined;
      return;
    }
    for (const [domain, peer] of this.peers) {
      const [before, now] = [peer.entry, reading.find((entry) => entry.domain === domain)];
      peer.entry = now ?? before ?? null;
      if (!now || before === undefined || before?.incarnation === now.incarnation) continue;
      // It is a kexec if it is the same machine, and no look has missed it or come late.
      this.incarnationOf(domain);
      const isKexec = now.uuid !== undefined && now.uuid === before?.uuid;
      if (this.peers.get(domain) === peer) this.ask(domain, peer, isKexec);
    }
  };
}
