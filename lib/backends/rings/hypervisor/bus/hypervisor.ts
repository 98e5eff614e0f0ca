import {
  XEN_ARGO_MAXIOV,
  XEN_ARGO_RING_EBUSY,
  XEN_ARGO_RING_EMPTY,
  XEN_ARGO_RING_EMSGSIZE,
  XEN_ARGO_RING_EXISTS,
  XEN_ARGO_RING_SHARED,
  XEN_ARGO_RING_SUFFICIENT,
  XEN_ARGO_DOMID_ANY,
  DOMID_FIRST_RESERVED,
} from '../../../../abi/constants';
import { ERRNO } from '../../../../abi/errno';
import { hasCode } from '../../../../abi/errors';
import { MAX_MESSAGE_SIZE, MAX_NOTIFY_ENTRIES, MAX_RINGS_PER_DOMAIN } from '../../../../abi/limits';
import type { NotifyList } from '../../../../abi/notify-list';
import { maxPayload } from '../../../../abi/ring-math';
import { DomainTable } from '../../../../domains/table';
import { scheduler, type Timer } from '../../../../loop/scheduler';
import { Spinner } from '../../../../support/spinner';
import type { Hypervisor, HeldRing, Progress, RegisteredRing, RingSpec, Route } from '../contract';
import { FolderStorage } from '../shared/folder-storage';
import { HOUSEKEEPING_MS } from '../shared/roster';
import { Bus } from './bus';
import { BusDirectory } from './directory';
import { Doorbell } from './doorbell';
import { removeDead, SoftwareRing } from './registration';
import type { RingTable, Entry, Target } from './ring-table';

function totalLength(parts: readonly Uint8Array[]): number {
  let total = 0;
  for (const { length } of parts) {
    if (length > MAX_MESSAGE_SIZE) return -ERRNO.EINVAL;
    if ((total += length) > MAX_MESSAGE_SIZE) return -ERRNO.EMSGSIZE;
  }
  return total;
}

/** Argo between processes. Each caller does the hypervisor's part of its own operation. */
export class BusHypervisor implements Hypervisor {
  readonly name = 'software';
  readonly place: string;
  readonly crossProcess: boolean;
  readonly signal: Doorbell;
  readonly domains: DomainTable;
  readonly hypercalls = { sendv: 0, notify: 0 };
  private readonly bus: Bus;
  private readonly spinner: Spinner;
  private readonly housekeeping: Timer;

  /** The arguments are as for Bus. */
  constructor(path: string | undefined, domain: number, isInherited: boolean, progress: Progress) {
    const bus = (this.bus = new Bus(path, domain, isInherited));
    try {
      bus.enterDomain();
    } catch (error) {
      bus.close();
      throw error;
    }
    this.place = bus.storage.path;
    this.crossProcess = bus.storage instanceof FolderStorage;
    this.signal = new Doorbell(bus.roster);
    this.spinner = new Spinner(this.signal);
    const directory = new BusDirectory(bus);
    this.domains = new DomainTable(directory, directory);
    bus.onWake = () => {
      bus.countRestores();
      directory.takeNews();
      this.signal.onSignal?.();
    };
    progress('addon', this.crossProcess ? 'loaded' : 'none, so the bus is inside this thread');
    progress('bus', `${this.place}, as domain ${this.domain}`);
    this.housekeeping = scheduler.onSlowClock(HOUSEKEEPING_MS, this.keepHouse);
  }

  get domain(): number {
    return this.bus.domain;
  }

  listenForRestore(onRestore: () => void): void {
    this.bus.onRestore = onRestore;
  }

  registerRing(spec: RingSpec, replace: boolean): RegisteredRing {
    return new SoftwareRing(this.bus, this.domains, spec, replace);
  }

  sendv(route: Route, parts: readonly Uint8Array[], maySpin = false): number {
    this.hypercalls.sendv++;
    if (parts.length > XEN_ARGO_MAXIOV) return -ERRNO.EINVAL;
    const target = this.resolve(route.domain, route.port);
    if (typeof target === 'number') return target;
    const length = totalLength(parts);
    if (length < 0) return length;

    const { ring } = target;
    if (maySpin && ring.space < length) this.spinner.until(() => ring.space >= length);
    if (!ring.begin()) return -ERRNO.EAGAIN;
    const result = ring.put(this.domain, route, parts, length);
    ring.commit();
    if (result === -ERRNO.EAGAIN) this.startWaiting(route.domain, target, length);
    return (result >= 0 && this.announce(route.domain, target)) || result;
  }

  sendEach(route: Route, messages: readonly Uint8Array[], results: Int32Array): number {
    this.hypercalls.sendv++;
    const target = this.resolve(route.domain, route.port);
    if (typeof target === 'number' || !target.ring.begin()) {
      results[0] = typeof target === 'number' ? target : -ERRNO.EAGAIN;
      return 1;
    }

    const { ring } = target;
    let count = 0;
    let message, result;
    do {
      message = messages[count]!;
      results[count++] = result = ring.put(this.domain, route, [message], message.length);
    } while (result >= 0 && count < messages.length);
    ring.commit();
    if (result === -ERRNO.EAGAIN) this.startWaiting(route.domain, target, message.length);
    const gone = results[0]! >= 0 ? this.announce(route.domain, target) : 0;
    if (gone) results.fill(gone, 0, count);
    return count;
  }

  notify(list?: NotifyList): number {
    this.hypercalls.notify++;
    const table = this.ownTable();
    if (typeof table === 'number') return table;
    if (table.takeWaitersMark()) this.wakeSenders(table);
    if (!list) return 0;
    if (list.length > MAX_NOTIFY_ENTRIES) return -ERRNO.EACCES;

    for (let i = 0; i < list.length; i++) {
      const target = this.resolveLive(list.domain(i), list.port(i));
      if (typeof target !== 'number') {
        const flags = this.inspect(list.domain(i), target, list.space(i));
        list.answer(i, flags, maxPayload(target.size));
      } else if (target === -ERRNO.ECONNREFUSED || target === -ERRNO.ESRCH) {
        list.answer(i, 0, list.maxMessageSize(i));
      } else {
        return target;
      }
    }
    return 0;
  }

  heldRings(): HeldRing[] {
    const table = this.bus.follow();
    return table.entries().map((entry) => this.describe(table, entry));
  }

  reclaim(): HeldRing[] {
    const table = this.bus.follow();
    const dead = removeDead(this.bus, table).map((entry) => this.describe(table, entry));
    this.bus.tidy();
    return dead;
  }

  close(): void {
    this.housekeeping.cancel();
    this.domains.close();
    this.bus.close();
  }

  private readonly keepHouse = (): void => {
    this.bus.verify();
    try {
      if (!this.bus.failure) this.bus.tidy();
    } catch {
      // Whatever is wrong with the bus, the next operation that it hinders will report it.
    }
    // A sender that could not reach the bell may have left a message.
    this.bus.onWake!();
  };

  /** What went wrong with the bus's files, as -errno. */
  private errnoOf(error: unknown): number {
    if (hasCode(error, 'ESTALE')) this.bus.verify();
    const { errno } = error as { errno?: unknown };
    if (typeof errno === 'number') return errno;
    throw error;
  }

  private ownTable(): RingTable | number {
    if (this.bus.failure) return this.bus.failure.errno;
    try {
      const table = this.bus.follow();
      return this.bus.isDestroyed ? -ERRNO.ENODEV : table;
    } catch (error) {
      return this.errnoOf(error);
    }
  }

  private describe(table: RingTable, entry: Entry): HeldRing {
    const { port, partner, size, pid, owner } = entry;
    const used = table.open(entry)?.ring.used ?? null;
    return { port, partner, size, pid, used, alive: this.bus.roster.isAlive(owner) };
  }

  private resolve(domain: number, port: number): Target | number {
    const own = this.ownTable();
    if (typeof own === 'number' && own !== -ERRNO.ENODEV) return own;
    try {
      const table = this.bus.findTable(domain);
      if (domain >= DOMID_FIRST_RESERVED || table?.destroyed) return -ERRNO.ESRCH;
      if (typeof own === 'number') return own;
      if (this.bus.keepsApart(own.domain, domain)) return -ERRNO.EPERM;
      return table?.match(port, own.domain) ?? -ERRNO.ECONNREFUSED;
    } catch (error) {
      return this.errnoOf(error);
    }
  }

  /** Costs a system call, which sending spares itself. */
  private resolveLive(domain: number, port: number): Target | number {
    for (;;) {
      const target = this.resolve(domain, port);
      if (typeof target === 'number' || this.bus.roster.isAlive(target.owner)) return target;
      this.bus.table(domain).remove(target);
    }
  }

  /** Wakes the ring's owner. Returns -errno if that shows it to be dead. */
  private announce(domain: number, target: Target): number {
    if (this.signal.wake(target.owner)) return 0;
    this.bus.table(domain).remove(target);
    return -ERRNO.ECONNREFUSED;
  }

  private startWaiting(domain: number, target: Target, length: number): void {
    this.bus.table(domain).markWaiters();
    // The reader takes no lock, so it may have made room and called notify just before the mark.
    if (target.ring.space >= Math.max(length, 1)) this.signal.wakeDomain(this.domain);
  }

  private inspect(domain: number, target: Target, wanted: number): number {
    const { ring } = target;
    const space = ring.space;
    let flags = XEN_ARGO_RING_EXISTS;
    if (target.partner === XEN_ARGO_DOMID_ANY) flags |= XEN_ARGO_RING_SHARED;
    if (space === maxPayload(ring.size)) flags |= XEN_ARGO_RING_EMPTY;
    if (wanted > maxPayload(ring.size)) return flags | XEN_ARGO_RING_EMSGSIZE;
    if (space >= wanted) {
      ring.stopWaiting(this.domain);
      return flags | XEN_ARGO_RING_SUFFICIENT;
    }
    const isQueued = ring.startWaiting(this.domain, wanted);
    if (isQueued) this.startWaiting(domain, target, wanted);
    return isQueued === false ? flags | XEN_ARGO_RING_EBUSY : flags;
  }

  private wakeSenders(table: RingTable): void {
    for (let index = 0; index < MAX_RINGS_PER_DOMAIN; index++) {
      let ring;
      try {
        ring = table.ringAt(index);
      } catch {
        // Its senders also ask by themselves.
        table.markWaiters();
      }
      if (!ring?.hasWaiters) continue;
      for (const domain of ring.takeWaiters()) this.signal.wakeDomain(domain);
      if (ring.hasWaiters as boolean) table.markWaiters();
    }
  }
}
