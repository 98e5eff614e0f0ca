// What each user may take of the daemon, and each guest of a user's part. docs/deploy.md has the table.
import { XEN_ARGO_DOMID_ANY } from '../../abi/constants';
import { ArgoError } from '../../abi/errors';
import { MAX_RINGS_PER_DOMAIN } from '../../abi/limits';
import { ringPages } from '../../abi/ring-math';
import type { Binding } from '../../backends/contract';
import { fairShare } from '../../support/shares';
import { Turns } from './turns';

/** Of a limit for each user, and of a user's streams for each guest. */
const SHARE = 3 / 4;
const MOST_BYTES_FOR_ONE = 64 << 20;
const MOST_BYTES = 256 << 20;
/** Once memory is short, this share of the limit is what may stay. Making room takes a search. */
const AFTER_EVICTION = 7 / 8;
/** How far a client may write ahead of its peer, usually and while its user's memory is short. */
const [WINDOW, SMALL_WINDOW] = [512 << 10, 16 << 10];
/** The least that the backend spends on the streams to one domain. */
const SHARED_RING_PAGES = 9;

/** For all users together: how many, the error beyond that, and its words. */
const LIMITS = {
  connections: [32_768, 'EMFILE', 'connections to the daemon'],
  handles: [1024, 'EMFILE', 'handles'],
  strangers: [128, 'EMFILE', 'connections with no line in the policy'],
  streams: [32_768, 'ENOBUFS', 'streams'],
  // The rest is for root's own programs.
  rings: [MAX_RINGS_PER_DOMAIN - 8, 'ENOSPC', 'rings'],
  pages: [16_384, 'ENOSPC', 'pages of ring memory'],
  // These take the place of those two for what a trunk carries.
  ports: [16_384, 'ENOSPC', 'ports, counting each partner,'],
  buffers: [131_072, 'ENOSPC', 'pages of buffers for its ports'],
} as const;

export const [MOST_CONNECTIONS] = LIMITS.connections;

type Resource = keyof typeof LIMITS;
type Claim = Partial<Record<Resource, number | undefined>>;
/** Gives back what was taken. Call it once. */
export type Refund = () => void;

/** Something that holds bytes which wait for a slow reader. */
export interface Holder {
  /** Whom they are from or for. */
  readonly domain: number;
  /** Must drop them, and report that it holds none. */
  evict(error: ArgoError): void;
}

export class Quotas {
  readonly used: Claim = {};
  readonly accounts = new Map<number, Account>();
  bytes = 0;

  constructor(
    /** The limits that differ on this machine. */
    readonly totals: Claim,
    /** What the domain has left for rings, whoever has the rest. It is slow to ask. */
    readonly spare: () => Claim | undefined = () => undefined,
    readonly hasTrunks = false,
  ) {}

  /** It lasts as long as it has taken something. */
  accountOf(uid: number): Account {
    return this.accounts.get(uid) ?? new Account(this, uid);
  }
}

/** What one user has taken. */
export class Account {
  readonly turns = new Turns();
  readonly used: Claim = {};
  private readonly shared = new Map<string, { users: number; pages: number; refunds: Refund[] }>();
  private readonly callers = new Map<number, number>();
  private readonly holders = new Map<Holder, number>();
  private bytes = 0;
  private isEvicting = false;

  constructor(
    private readonly all: Quotas,
    private readonly uid: number,
  ) {}

  /** How many bytes a client may have waiting in one stream. */
  get window(): number {
    return this.bytes < MOST_BYTES_FOR_ONE / 4 ? WINDOW : SMALL_WINDOW;
  }

  free(resource: Resource): number {
    return this.most(resource) - (this.used[resource] ?? 0);
  }

  /** Throws an ArgoError that names the limit. */
  take(claim: Claim, syscall: string, spare?: Claim): Refund {
    for (const [resource, amount] of Object.entries(claim) as [Resource, number][]) {
      const [own, most] = [this.used[resource] ?? 0, this.most(resource, spare?.[resource])];
      if (own + amount <= most) continue;
      const [, code, words] = LIMITS[resource];
      const detail = `the daemon gives user ${this.uid} at most ${most} ${words} now, and it has ${own}`;
      throw new ArgoError(code, syscall, undefined, detail);
    }
    this.count(claim, 1);
    return this.count.bind(this, claim, -1);
  }

  /** Takes the ring of a port and partner. A listener's streams hold it too, and it is charged once. */
  takeRing({ port, partner, size, fullSize = size }: Binding, syscall: string): Refund {
    const key = `${port} ${partner}`;
    if (!this.all.hasTrunks || partner === XEN_ARGO_DOMID_ANY)
      return this.share(key, ['rings', 'pages'], ringPages(size), syscall, this.all.spare);
    return this.share(key, ['ports', 'buffers'], ringPages(Math.max(size, fullSize)), syscall);
  }

  /** Takes a part in the ring that all users' streams to a domain go through. A trunk is nobody's. */
  takeWayTo(domain: number): Refund {
    const pages = this.all.hasTrunks ? 0 : SHARED_RING_PAGES;
    return this.share(`to ${domain}`, ['rings', 'pages'], pages, 'connect');
  }

  /** Takes a stream that another domain has opened. Undefined if that domain has had its share. */
  takeCall(domain: number): Refund | undefined {
    const { callers } = this;
    const own = callers.get(domain) ?? 0;
    if (own + 1 > fairShare(own, this.free('streams'), SHARE)) return undefined;
    const refund = this.take({ streams: 1 }, 'accept');
    callers.set(domain, own + 1);
    return () => {
      const now = callers.get(domain)! - 1;
      if (now > 0) callers.set(domain, now);
      else callers.delete(domain);
      refund();
    };
  }

  /** Notes how much a holder has now. That can evict any holder, this one included. */
  hold(holder: Holder, bytes: number): void {
    const { all, holders } = this;
    const change = bytes - (holders.get(holder) ?? 0);
    if (change === 0) return;
    if (bytes > 0) holders.set(holder, bytes);
    else holders.delete(holder);
    this.bytes += change;
    all.bytes += change;
    if (change < 0) return;
    if (this.bytes > MOST_BYTES_FOR_ONE) this.makeRoom();
    if (all.bytes > MOST_BYTES)
      [...all.accounts.values()].sort((a, b) => b.bytes - a.bytes)[0]?.makeRoom();
  }

  /** All who give the same key are charged together, for the largest ring that any has named. */
  private share(
    key: string,
    [count, memory]: [Resource, Resource],
    pages: number,
    syscall: string,
    spare?: Quotas['spare'],
  ): Refund {
    const entry = this.shared.get(key) ?? { users: 0, pages: 0, refunds: [] };
    if (pages > entry.pages) {
      const claim = { [count]: entry.users > 0 ? 0 : 1, [memory]: pages - entry.pages };
      entry.refunds.push(this.take(claim, syscall, spare?.()));
      entry.pages = pages;
    }
    this.shared.set(key, entry);
    entry.users++;
    return () => {
      if (--entry.users > 0) return;
      this.shared.delete(key);
      for (const refund of entry.refunds) refund();
    };
  }

  private most(resource: Resource, spare = Infinity): number {
    const { totals, used } = this.all;
    const total = totals[resource] ?? LIMITS[resource][0];
    const free = Math.min(total - (used[resource] ?? 0), spare);
    return Math.floor(fairShare(this.used[resource] ?? 0, free, SHARE));
  }

  private count(claim: Claim, sign: number): void {
    for (const [resource, amount] of Object.entries(claim) as [Resource, number][]) {
      for (const { used } of [this, this.all])
        used[resource] = (used[resource] ?? 0) + sign * amount;
    }
    if (Object.values(this.used).some(Boolean)) this.all.accounts.set(this.uid, this);
    else this.all.accounts.delete(this.uid);
  }

  /** Evicts the largest holder of the domain that has most, again and again. */
  private makeRoom(): void {
    if (this.isEvicting) return;
    this.isEvicting = true;
    const goal = AFTER_EVICTION * this.bytes;
    const sums = new Map<number, number>();
    const smallestFirst = [...this.holders].sort((a, b) => a[1] - b[1]);
    // What its domain still has when the larger ones have gone.
    const ranked = smallestFirst.map(([holder, bytes]) => {
      sums.set(holder.domain, (sums.get(holder.domain) ?? 0) + bytes);
      return { holder, left: sums.get(holder.domain)! };
    });
    const detail = `too much of user ${this.uid}'s data waits in the daemon`;
    const error = new ArgoError('ENOBUFS', 'read', undefined, detail);
    for (const { holder } of ranked.sort((a, b) => b.left - a.left))
      if (this.bytes > goal) holder.evict(error);
    this.isEvicting = false;
  }
}
