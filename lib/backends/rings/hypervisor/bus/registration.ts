import { DOMID_FIRST_RESERVED, XEN_ARGO_DOMID_ANY } from '../../../../abi/constants';
import { ERRNO } from '../../../../abi/errno';
import { ArgoError } from '../../../../abi/errors';
import { isRingSize } from '../../../../abi/ring-math';
import type { DomainRecord } from '../../../../domains/contract';
import type { DomainTable } from '../../../../domains/table';
import { LOCK_TIMEOUT_MS, retryFor } from '../../../../support/retry';
import type { RegisteredRing, RingSpec } from '../contract';
import { registerError } from '../shared/register-error';
import type { Bus } from './bus';
import { type RingTable, type Entry, type RingIdentity, ringName } from './ring-table';
import { ringFileSize, SharedRing } from './shared-ring';

/** Removes the rings whose owners are dead, and returns them. */
export function removeDead(bus: Bus, table: RingTable): Entry[] {
  const dead = table.entries().filter((entry) => !bus.roster.isAlive(entry.owner));
  for (const entry of dead) table.remove(entry);
  return dead;
}

/** register_ring and unregister_ring on a bus. */
export class SoftwareRing implements RegisteredRing {
  readonly memory: Uint8Array;
  private readonly identity: RingIdentity;
  private readonly ring: SharedRing;
  private readonly table: RingTable;
  // How things stood when it was registered.
  private readonly restores: number;
  partner: DomainRecord | undefined;
  private spent = 0;
  private wasMissing = false;

  constructor(
    private readonly bus: Bus,
    private readonly domains: DomainTable,
    { port, partner, size }: RingSpec,
    replace: boolean,
  ) {
    bus.assertUsable('register_ring');
    this.restores = bus.countRestores();
    const table = (this.table = bus.follow());
    if (!isRingSize(size)) {
      throw registerError(ERRNO.EINVAL, table.domain, { port, partner });
    }
    const serial = table.locked(() => table.nextSerial());
    this.identity = { port, partner, size, serial, owner: bus.roster.token, pid: process.pid };
    try {
      const buffer = bus.storage.create(ringName(this.identity), ringFileSize(size));
      this.ring = new SharedRing(buffer, bus.roster);
      this.memory = this.ring.memory;
      this.register(replace);
    } catch (error) {
      bus.storage.remove(ringName(this.identity));
      throw error;
    }
  }

  get isLost(): boolean {
    return this.bus.countRestores() !== this.restores;
  }

  vouchFor(): boolean {
    return !this.isLost;
  }

  findFault(): ArgoError | undefined {
    if (this.bus.failure) return this.bus.failure;
    // The processes of a destroyed domain stand for ones that have stopped running.
    if (this.bus.isDestroyed) return undefined;
    const { port, partner } = this.identity;
    if (this.partner && !this.domains.isLive(this.partner)) {
      const at = { domain: this.table.domain, port };
      return new ArgoError('ESRCH', 'read', at, `its partner, domain ${partner}, is gone`);
    }
    // Twice, since a restore removes rings a moment before it says so.
    const isMissing = !this.entry() && !this.mayBeReplaced();
    if (isMissing && this.wasMissing) return this.table.overwritten();
    this.wasMissing = isMissing;
    return undefined;
  }

  reregister(): void {
    this.bus.assertUsable('register_ring');
    if (this.isLost) throw registerError(ERRNO.ESTALE, this.table.domain, this.identity, true);
    this.register(true);
  }

  unregister(): void {
    this.leaveTable();
    if (retryFor(LOCK_TIMEOUT_MS, () => this.ring.refuseSenders())) return;
    const at = { domain: this.table.domain, port: this.identity.port };
    throw new ArgoError('EBUSY', 'unregister_ring', at, 'a process is stopped within a send to it');
  }

  release(): void {
    this.leaveTable();
    this.bus.storage.remove(ringName(this.identity));
  }

  private leaveTable(): void {
    const entry = this.entry();
    if (entry) this.table.remove(entry);
  }

  private entry(): Entry | undefined {
    const { port, partner, serial } = this.identity;
    const entry = this.table.find(port, partner);
    return entry?.serial === serial ? entry : undefined;
  }

  private mayBeReplaced(): boolean {
    const { table, identity } = this;
    const isOurs = ({ serial, owner }: Entry): boolean =>
      serial === identity.serial && owner === identity.owner;
    return table.spent !== this.spent && !table.entries().some(isOurs);
  }

  private register(replace: boolean): void {
    const errno = this.table.locked(() => this.refusal() || this.enter(replace));
    if (errno) throw registerError(errno, this.table.domain, this.identity, replace);
  }

  /** The checks come in Xen's order. */
  private refusal(): number {
    const { bus, table } = this;
    const { partner } = this.identity;
    if (partner === XEN_ARGO_DOMID_ANY) {
      if (!bus.rules.wildcard) return ERRNO.EPERM;
    } else if (partner >= DOMID_FIRST_RESERVED || bus.findTable(partner)?.destroyed) {
      return ERRNO.ESRCH;
    } else if (bus.keepsApart(table.domain, partner)) {
      return ERRNO.EPERM;
    }
    if (this.bus.isDestroyed) return ERRNO.ENODEV;
    if (partner !== XEN_ARGO_DOMID_ANY) this.partner = this.domains.last(partner);
    if (table.isFull) removeDead(bus, table);
    return table.isFull ? ERRNO.ENOSPC : 0;
  }

  private enter(replace: boolean): number {
    const { table, identity, ring } = this;
    let old = table.find(identity.port, identity.partner);
    if (old && !this.bus.roster.isAlive(old.owner)) {
      table.remove(old);
      old = undefined;
    }
    if (old && (!replace || old.size !== identity.size)) return ERRNO.EEXIST;

    const inPlace = old?.serial === identity.serial;
    if (!ring.takeOver(old && !inPlace ? table.open(old)?.ring : undefined)) return ERRNO.EBUSY;
    if (!inPlace) table.add(identity);
    if (old && !inPlace) table.remove(old);
    if (old) table.spendOne();
    this.spent = table.spent;
    return 0;
  }
}
