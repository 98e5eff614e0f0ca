// Which of the daemon's ports get rings of their own. Xen gives a domain 128, and a PV domain few pages.
//
// A trunk reaches all of a guest's ports, but only for peers of ours. So while there is room, each port
// also has its own ring, as the driver needs. When there is not, those rings are taken back, first
// from the guests that can do without, and their streams move to the trunk.
import { XEN_ARGO_DOMID_ANY as ANY } from '../../../abi/constants';
import { ERRNO } from '../../../abi/errno';
import { ArgoError, hasCode } from '../../../abi/errors';
import { MAX_RINGS_PER_DOMAIN, MIN_RING_SIZE, TRUNK_PORT } from '../../../abi/limits';
import { PAGE_SIZE, RING_HEADER_SIZE, ringPages } from '../../../abi/ring-math';
import { scheduler, type Timer } from '../../../loop/scheduler';
import { now } from '../../../support/clock';
import { RECOUNT_MS } from '../../../support/tuning';
import type { Spare, TrunkEvents, Trunks } from '../../contract';
import type { RingContext } from '../context';
import type { RingSpec } from '../hypervisor/contract';
import { registerError } from '../hypervisor/shared/register-error';
import { StreamPort } from '../streams/stream-port';
import type { StreamPorts } from '../streams/stream-ports';
import type { TrunkedPort } from './datagram-port';
import { costOf, describeShortage, FREE, HARMFUL, lacksRings, UNKNOWN } from './shortage';
import { type Tenant, Trunk } from './trunk';

/** The listeners' own rings leave this much, for calls and for programs that do not use the daemon. */
const RESERVE = { rings: 16, pages: 128 };
/** Trunks and calls leave this much. */
const FLOOR = { rings: 4, pages: 32 };
/** Where Linux sets no limit, so much memory may be pinned. */
const MOST_PAGES = 16_384;
const LARGEST_TRUNK_PAGES = 32;
const REVIEW_MS = 500;
/** A ring takes long to register, so a review hands out only so many before the next. */
const RINGS_PER_REVIEW = 16;

const pagesOf = (rings: readonly { size: number }[]): number =>
  rings.reduce((sum, { size }) => sum + ringPages(size), 0);

const keyOf = ({ port, partner }: RingSpec): string => `${port} ${partner}`;

/** False if Xen refuses, as for a guest that is dying, or a port that another process has taken. */
function unlessRefused(action: () => boolean): boolean {
  try {
    return action();
  } catch (error) {
    if (error instanceof ArgoError) return false;
    throw error;
  }
}

export class RingBudget implements Trunks {
  private readonly trunks = new Map<number, Trunk>();
  /** What the domain's other processes leave of it, and their ports for `'any'`, as last counted. */
  private left = { rings: 0, pages: 0 };
  private foreignWildcards = new Set<number>();
  private countedAt = -Infinity;
  private timer: Timer | undefined;

  constructor(
    private readonly context: RingContext,
    private readonly ports: StreamPorts,
    readonly events: TrunkEvents,
  ) {}

  spare(): Spare {
    if (now() - this.countedAt > RECOUNT_MS) this.recount();
    const { inboxes } = this.context;
    let { pages } = this.left;
    for (const { spec } of inboxes) pages -= ringPages(spec.size);
    return { rings: this.left.rings - inboxes.size, pages };
  }

  shortage(trunks = [...this.trunks.values()].filter(lacksRings)): string | undefined {
    return describeShortage(trunks, this.spare().rings > RESERVE.rings);
  }

  /**
   * Gives a port its ring, or else a place on its guest's trunk. Throws as registering does.
   * @param calledPort - For a port that is about to make a call: where to.
   */
  add(tenant: StreamPort | TrunkedPort, calledPort?: number): void {
    const { binding } = tenant;
    const pages = ringPages(binding.size);
    if (binding.partner === ANY) {
      this.makeWayForWildcard(binding.port);
      this.makeRoom(pages, FLOOR, HARMFUL);
      tenant.takeRing();
      return;
    }
    const trunk = (tenant.trunk = this.trunkFor(binding.partner));
    if (trunk.has(binding.port) || binding.port === TRUNK_PORT)
      throw registerError(ERRNO.EEXIST, this.context.id, binding, false);
    if (tenant instanceof StreamPort) trunk.streamPorts.set(binding.port, tenant);
    else trunk.datagramPorts.set(binding.port, tenant);
    try {
      const mayBeDriver = calledPort !== undefined && !trunk.knownPorts.has(calledPort);
      const needsRing = this.hasWildcard(binding.port);
      if (!this.offerRing(tenant, trunk) && (mayBeDriver || needsRing))
        this.findRing(tenant, trunk);
      if (needsRing && !tenant.hasRing) throw this.full(binding);
      if (!tenant.hasRing && !(tenant instanceof StreamPort && tenant.role === 'shared'))
        this.assertFree(trunk, binding);
      if (!tenant.hasRing) this.putOnTrunk(trunk, binding);
      else if (!tenant.isCaller && this.fits(this.trunkPages, RESERVE))
        this.tryOpen(trunk, binding);
    } catch (error) {
      trunk.remove(tenant);
      throw error;
    }
    this.reviewSoon();
  }

  findRing(tenant: Tenant, trunk: Trunk): boolean {
    const cost = trunk.hasDriverPeer ? UNKNOWN : FREE;
    const pages = ringPages(tenant.binding.size);
    return unlessRefused(() => this.makeRoom(pages, FLOOR, cost) && this.giveRing(tenant, trunk));
  }

  /** A port has left the trunk, or more is known of its guest. */
  onChange(trunk: Trunk): void {
    // One that is still of use stays until the review, to refuse the calls that are on their way.
    const isOutlived = ![...this.trunks.values()].includes(trunk);
    if (isOutlived && trunk.isEmpty) this.closeRing(trunk);
    this.reviewSoon();
  }

  /** The rings that were partnered with this domain have moved to its new id. */
  followRestore(formerId: number): void {
    const { id, hypervisor } = this.context;
    const own = this.trunks.get(formerId);
    if (!own) return;
    this.trunks.delete(formerId);
    this.trunks.set(id, own);
    own.record = hypervisor.domains.get(id);
    for (const tenant of own.tenants) tenant.binding = { ...tenant.binding, partner: id };
  }

  close(): void {
    this.timer?.cancel();
    for (const trunk of this.trunks.values()) this.closeRing(trunk);
  }

  /** As large as lets all 128 rings be trunks: 8 pages in a PV domain, by default. */
  private get trunkPages(): number {
    const share = (this.context.hypervisor.pageLimit ?? MOST_PAGES) / MAX_RINGS_PER_DOMAIN;
    return Math.min(Math.max(Math.floor(share), 1), LARGEST_TRUNK_PAGES);
  }

  private tenants(test: (tenant: Tenant) => boolean): [Tenant, Trunk][] {
    return [...this.trunks.values()].flatMap((trunk) =>
      trunk.tenants.filter(test).map((each): [Tenant, Trunk] => [each, trunk]),
    );
  }

  private recount(): void {
    const { hypervisor, inboxes } = this.context;
    const own = new Set(Array.from(inboxes, ({ spec }) => keyOf(spec)));
    const foreign = hypervisor.heldRings(false).filter((ring) => !own.has(keyOf(ring)));
    const pages = (hypervisor.pageLimit ?? MOST_PAGES) - pagesOf(foreign);
    this.left = { rings: MAX_RINGS_PER_DOMAIN - foreign.length, pages };
    this.foreignWildcards = new Set(foreign.flatMap((it) => (it.partner === ANY ? it.port : [])));
    this.countedAt = now();
  }

  /** Whether one more ring of so many pages, or none for 0, leaves that much. */
  private fits(pages: number, keep: Spare): boolean {
    const spare = this.spare();
    return spare.rings - Math.sign(pages) >= keep.rings && spare.pages - pages >= keep.pages;
  }

  /** Whether each listener could have its own ring, if no guest had a trunk. */
  private allWouldFit(): boolean {
    let { rings, pages } = this.spare();
    for (const trunk of this.trunks.values()) {
      const lacking = trunk.tenants.filter((each) => !each.hasRing && !each.isCaller);
      rings += (trunk.port ? 1 : 0) - lacking.length;
      pages += (trunk.port ? this.trunkPages : 0) - pagesOf(lacking.map(({ binding }) => binding));
    }
    return rings >= RESERVE.rings && pages >= RESERVE.pages;
  }

  /** Xen gives a ring for `'any'` what no other ring takes, so the partners of such a port need theirs. */
  private hasWildcard(port: number): boolean {
    for (const { spec } of this.context.inboxes)
      if (spec.port === port && spec.partner === ANY) return true;
    return this.foreignWildcards.has(port);
  }

  private makeWayForWildcard(port: number): void {
    for (const trunk of this.trunks.values()) {
      const tenant = trunk.streamPorts.get(port) ?? trunk.datagramPorts.get(port);
      if (tenant && !trunk.needRing(tenant)) throw this.full(tenant.binding);
    }
  }

  private trunkFor(partner: number): Trunk {
    const { domains } = this.context.hypervisor;
    const known = this.trunks.get(partner);
    known?.port?.ring?.inbox.lookForFault();
    if (known && this.isLive(known)) return known;
    if (known?.isEmpty) this.closeRing(known);
    const trunk = new Trunk(domains.get(partner), this);
    // A program on the driver seldom calls its own domain.
    trunk.hasTrunkPeer = partner === this.context.id;
    this.trunks.set(partner, trunk);
    return trunk;
  }

  /** Whether its guest still has the id. After a kexec it has, and its rings are put back. */
  private isLive(trunk: Trunk): boolean {
    const { domains } = this.context.hypervisor;
    if (trunk.record) trunk.record = domains.latest(trunk.record);
    return domains.isLive(trunk.record) && !trunk.port?.hasFailed;
  }

  /** Gives it its ring if there is room, or if another needs its own less. */
  private offerRing(tenant: Tenant, trunk: Trunk): boolean {
    const pages = ringPages(tenant.binding.size);
    const mayDropTrunks = !this.fits(pages, RESERVE) && !tenant.isCaller && this.allWouldFit();
    for (const each of mayDropTrunks ? this.trunks.values() : []) {
      const isIdle = !each.isInUse && each.port?.ring?.inbox.reader.used === 0;
      if (isIdle && !this.fits(pages, RESERVE)) this.closeRing(each);
    }
    return this.makeRoom(pages, RESERVE, costOf(tenant, trunk) - 1) && this.giveRing(tenant, trunk);
  }

  /** False if there was no room after all. */
  private giveRing(tenant: Tenant, trunk: Trunk): boolean {
    if (!this.register(trunk, tenant.binding, tenant.takeRing.bind(tenant))) return false;
    this.reviewSoon();
    return true;
  }

  /** False if there is no room. A port that was opened for one domain gets no ring for the next with its id. */
  private register(trunk: Trunk, spec: RingSpec, action: () => void): boolean {
    if (!this.isLive(trunk)) throw registerError(ERRNO.ESRCH, this.context.id, spec, false);
    try {
      action();
      return true;
    } catch (error) {
      if (!hasCode(error, 'ENOSPC')) throw error;
      // The rest is taken too, as by rings of the driver's that we cannot see.
      const { rings, pages } = this.spare();
      this.left = { rings: this.left.rings - rings, pages: this.left.pages - pages };
      return false;
    }
  }

  /** Only registering shows whether another process, or the driver, has a ring there. */
  private assertFree(trunk: Trunk, spec: RingSpec): void {
    this.register(trunk, spec, () => {
      this.context.hypervisor.registerRing({ ...spec, size: MIN_RING_SIZE }, false).release();
    });
  }

  private putOnTrunk(trunk: Trunk, binding: RingSpec): void {
    for (let attempt = 0; !trunk.port; attempt++) {
      // A guest that has a ring can trade it for a trunk.
      const canTrade = attempt === 0 && trunk.tenants.some((each) => each.canGiveUpRing);
      const hasRoom = canTrade || this.makeRoom(this.trunkPages, FLOOR, HARMFUL);
      if (!hasRoom || attempt > 1) throw this.full(binding);
      this.open(trunk, binding.partner);
    }
    trunk.isInUse = true;
    this.makeRoom(0, FLOOR, HARMFUL);
    if (!this.fits(0, RESERVE) && !this.allWouldFit()) this.makeRoom(0, RESERVE, UNKNOWN);
  }

  /** False if there is no room. */
  private open(trunk: Trunk, partner: number): boolean {
    const size = this.trunkPages * PAGE_SIZE - RING_HEADER_SIZE;
    const spec = { port: TRUNK_PORT, partner, size };
    return this.register(trunk, spec, () => {
      trunk.port ??= this.ports.openTrunk(spec, trunk);
      trunk.port.serve(trunk);
    });
  }

  /** Without a trunk, as where a policy of Xen's forbids it, the guest keeps its ports' own rings. */
  private tryOpen(trunk: Trunk, { partner }: RingSpec): boolean {
    return unlessRefused(() => this.open(trunk, partner));
  }

  private closeEmpty(): void {
    for (const [partner, trunk] of this.trunks) {
      if (trunk.isEmpty && this.trunks.delete(partner)) this.closeRing(trunk);
    }
  }

  private closeRing(trunk: Trunk): void {
    const { port } = trunk;
    trunk.port = undefined;
    for (const sender of trunk.senders) sender.end();
    if (port) this.ports.close(port);
  }

  /** Takes back rings that cost at most so much, until one of that many pages fits. */
  private makeRoom(pages: number, keep: Spare, mostCost: number): boolean {
    if (!this.fits(pages, keep)) this.closeEmpty();
    if (this.fits(pages, keep)) return true;
    const movable = this.tenants((each) => each.hasRing).filter(
      ([each, trunk]) =>
        costOf(each, trunk) <= mostCost &&
        each.canGiveUpRing &&
        !this.hasWildcard(each.binding.port),
    );
    // The cheapest first, then those whose guest has a trunk already, then callers, then the largest.
    const order = ([each, trunk]: [Tenant, Trunk]): number =>
      4 * costOf(each, trunk) + (trunk.port ? 0 : 2) + (each.isCaller ? 0 : 1);
    movable.sort((a, b) => order(a) - order(b) || b[0].binding.size - a[0].binding.size);
    for (const [tenant, trunk] of movable) {
      // Its own ring will tell it that its guest has gone.
      if (!this.isLive(trunk)) continue;
      if (!trunk.port) {
        const its = movable.flatMap(([each, owner]) => (owner === trunk ? each.binding : []));
        const lacksPages = this.spare().pages - pages < keep.pages;
        const gains = its.length > 1 || (lacksPages && pagesOf(its) > this.trunkPages);
        if (!gains || !this.tryOpen(trunk, tenant.binding)) continue;
      }
      trunk.isInUse = true;
      tenant.giveUpRing();
      this.reviewSoon();
      if (this.fits(pages, keep)) return true;
    }
    return false;
  }

  private reviewSoon(): void {
    if (!this.context.closed) this.timer ??= scheduler.after(REVIEW_MS, this.review);
  }

  /** Hands spare rings to the listeners that need them most, and tells of the guests that lack some. */
  private readonly review = (): void => {
    this.timer = undefined;
    unlessRefused(() => {
      this.closeEmpty();
      return this.makeRoom(0, RESERVE, FREE);
    });
    const lacking = this.tenants((each) => !each.hasRing && !each.isCaller);
    lacking.sort((a, b) => costOf(...b) - costOf(...a));
    for (const [tenant, trunk] of lacking.slice(0, RINGS_PER_REVIEW)) {
      unlessRefused(() => this.offerRing(tenant, trunk));
    }
    const news = [...this.trunks.values()].filter(
      (trunk) => !trunk.isReported && lacksRings(trunk),
    );
    for (const trunk of news) trunk.isReported = true;
    const shortage = this.shortage(news);
    if (shortage) this.events.onShortage(shortage);
  };

  private full({ port, partner }: RingSpec): ArgoError {
    const detail =
      `there is no ring left for domain ${partner}. ` +
      (this.spare().rings <= FLOOR.rings
        ? `Xen gives a domain ${MAX_RINGS_PER_DOMAIN}, and each guest that the daemon serves takes one`
        : 'The pages for rings are used up: raise xen_gntalloc.limit');
    return new ArgoError('ENOSPC', 'register_ring', { domain: this.context.id, port }, detail);
  }
}
