import { DOMID_FIRST_RESERVED, XEN_ARGO_DOMID_ANY } from '../../abi/constants';
import { ERRNO } from '../../abi/errno';
import { MAX_RING_SIZE, MIN_RING_SIZE } from '../../abi/limits';
import type { RegisteredRing, RingSpec } from '../contract';
import { registerError } from '../shared/register-error';
import type { Bus } from './bus';
import { type DomainTable, type Entry, type RingIdentity, ringName } from './domain-table';
import { ringFileSize, SharedRing } from './shared-ring';

/** Removes the rings whose owners are dead, and returns them. */
export function removeDead(bus: Bus, table: DomainTable): Entry[] {
  const dead = table.entries().filter((entry) => !bus.roster.isAlive(entry.owner));
  for (const entry of dead) table.remove(entry);
  return dead;
}

/** register_ring and unregister_ring on a bus. */
export class SoftwareRing implements RegisteredRing {
  readonly memory: Uint8Array;
  readonly isLost = false;
  vouchFor = (): boolean => true;
  findFault = (): undefined => undefined;
  private readonly identity: RingIdentity;
  private readonly ring: SharedRing;

  constructor(
    private readonly bus: Bus,
    private readonly table: DomainTable,
    { port, partner, size }: RingSpec,
    replace: boolean,
  ) {
    if (size < MIN_RING_SIZE || size > MAX_RING_SIZE || size % 16 !== 0) {
      throw registerError(ERRNO.EINVAL, table.domain, { port, partner, size }, replace);
    }
    const serial = table.locked(() => table.nextSerial());
    this.identity = { port, partner, size, serial, owner: bus.roster.token, pid: process.pid };
    let buffer;
    try {
      buffer = bus.storage.create(ringName(this.identity), ringFileSize(size));
      this.ring = new SharedRing(buffer, bus.roster);
      this.memory = this.ring.memory;
      this.register(replace);
    } catch (error) {
      this.free(buffer);
      throw error;
    }
  }

  reregister(): void {
    this.register(true);
  }

  release(): void {
    const entry = this.table.find(this.identity.port, this.identity.partner);
    if (entry?.serial === this.identity.serial) this.table.remove(entry);
    this.free(this.ring.buffer);
  }

  private free(buffer: ArrayBuffer | undefined): void {
    this.bus.storage.remove(ringName(this.identity));
    if (buffer) this.bus.storage.unmap(buffer);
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
      if (!bus.wildcard) return ERRNO.EPERM;
    } else if (partner >= DOMID_FIRST_RESERVED || bus.findTable(partner)?.destroyed) {
      return ERRNO.ESRCH;
    }
    if (table.destroyed) return ERRNO.ENODEV;
    return table.isFull && removeDead(bus, table).length === 0 ? ERRNO.ENOSPC : 0;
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
    const oldRing = old && !inPlace ? table.open(old)?.ring : undefined;
    if (!ring.begin()) return ERRNO.EBUSY;
    if (oldRing) ring.inheritWaiters(oldRing);
    ring.commit();

    if (!inPlace) table.add(identity);
    if (old && !inPlace) table.remove(old);
    if (old) table.spendOne();
    return 0;
  }
}
