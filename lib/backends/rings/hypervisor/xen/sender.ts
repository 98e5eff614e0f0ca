import { constants } from 'node:fs';

import {
  HYPERVISOR_argo_op,
  XEN_ARGO_DOMID_ANY,
  XEN_ARGO_OP_notify,
  XEN_ARGO_RING_SHARED,
  XEN_ARGO_RING_SUFFICIENT,
} from '../../../../abi/constants';
import { ERRNO } from '../../../../abi/errno';
import { NotifyList } from '../../../../abi/notify-list';
import { footprint, MESSAGE_HEADER_SIZE } from '../../../../abi/ring-math';
import type { Privcmd } from '../../../../native/addon';
import { addon } from '../../../../native/load';
import { adopt, check, closing, despiteFaults, mapFile } from '../../../../native/system';
import { isShortage } from '../../../../support/failures';
import { retryFor } from '../../../../support/retry';
import { MAX_BATCHED_SIZE, MIN_BATCH } from '../../../../support/tuning';
import { type Hypercalls, MAX_BATCH, type Route } from '../contract';
import type { Roster } from '../shared/roster';

/** A word of a roster slot: 1 while the member prepares or sends a batch. */
const BATCHING = 7;
const STAGING_DEVICE = '/dev/xen/hypercall';
const STAGING_SIZE = 65536;
const ADDRESS_SIZE = 16;
/** The staging pages end with the batch's address, which Xen reads anew for each entry. */
const PAYLOAD_ROOM = STAGING_SIZE - ADDRESS_SIZE;
/** A batch takes a fraction of this, so a member that is still in one has been stopped. */
const BATCH_WAIT_MS = 250;

/**
 * sendv, singly or many to a multicall.
 *
 * A multicall goes on after a failed entry, so a batch is sent only into room that nobody else can
 * take: notify has shown the room, the ring is for this domain alone, and this handle is the only
 * member of the roster. A member that joins waits for a batch that has begun.
 */
export class XenSender {
  private readonly addressWords = new Int32Array(new ArrayBuffer(ADDRESS_SIZE));
  private readonly address = new Uint8Array(this.addressWords.buffer);
  private readonly sizes = new Int32Array(MAX_BATCH);
  private readonly sizeBytes = new Uint8Array(this.sizes.buffer);
  private readonly probe = new NotifyList(8);
  private readonly counts: number[] = [];
  /** Null if batches cannot be had. */
  private staging: Uint8Array | null | undefined;
  /** A destination that has shown itself to be a wildcard ring. */
  private sharedRoute: Route | undefined;

  constructor(
    private readonly privcmd: Privcmd,
    private readonly roster: Roster,
    private readonly hypercalls: Hypercalls,
  ) {
    // A batch is marked before its sender looks at the roster, so one of the two sees the other.
    const isBatching = (slot: number): boolean => Atomics.load(roster.at(slot), BATCHING) !== 0;
    retryFor(BATCH_WAIT_MS, () => !roster.others().some(isBatching));
  }

  sendv(route: Route, parts: readonly Uint8Array[]): number {
    this.setAddress(route);
    this.hypercalls.sendv++;
    return despiteFaults(() => this.privcmd.sendv(this.address, route.type, ...parts));
  }

  /** As Hypervisor.sendEach, but returns 0 where a batch is not safe or not worth it. */
  sendBatch(route: Route, messages: readonly Uint8Array[], results: Int32Array): number {
    if (messages.length < MIN_BATCH || route === this.sharedRoute) return 0;
    const staging = this.staging === undefined ? this.openStaging() : this.staging;
    if (!staging) return 0;

    const { roster } = this;
    Atomics.store(roster.own, BATCHING, 1);
    const count = roster.others().length === 0 ? this.countThatFit(route, messages) : 0;
    for (let i = 0, offset = 0; i < count; i++) {
      const message = messages[i]!;
      if (message.length > 0) staging.set(message, offset);
      offset += this.sizes[i] = message.length;
    }
    if (count > 0) {
      this.hypercalls.sendv++;
      this.setAddress(route);
      const address = staging.subarray(PAYLOAD_ROOM);
      address.set(this.address);
      this.privcmd.sendBatch(address, route.type, staging, this.sizeBytes, count);
    }
    Atomics.store(roster.own, BATCHING, 0);

    // What follows the last success is still to be sent. A failure before it can be only the work
    // of a sender that we know nothing of, and sending that message now would reorder it.
    let done = count;
    while (done > 0 && this.sizes[done - 1]! < 0) done--;
    for (let i = 0; i < done; i++) {
      const result = this.sizes[i]!;
      results[i] = result === -ERRNO.EAGAIN || result === -ERRNO.EBUSY ? -ERRNO.ENOBUFS : result;
    }
    return done;
  }

  close(): void {
    if (this.staging) addon().unmap(this.staging.buffer as ArrayBuffer);
  }

  private setAddress(route: Route): void {
    const words = this.addressWords;
    words[0] = route.fromPort;
    // Xen puts in our id, which is then right even after a migration.
    words[1] = XEN_ARGO_DOMID_ANY;
    words[2] = route.port;
    words[3] = route.domain;
  }

  /** Asks, in one notify, whether all the messages fit, or half of them, and so on. */
  private countThatFit(route: Route, messages: readonly Uint8Array[]): number {
    const totals = this.sizes;
    let count = 0;
    for (let total = 0; count < messages.length; count++) {
      const { length } = messages[count]!;
      total += footprint(length);
      if (length > MAX_BATCHED_SIZE || total > PAYLOAD_ROOM) break;
      totals[count] = total;
    }

    const { probe, counts } = this;
    probe.clear();
    for (counts.length = 0; count >= MIN_BATCH; count >>= 1) {
      counts.push(count);
      probe.add(route.domain, route.port, Math.max(1, totals[count - 1]! - MESSAGE_HEADER_SIZE));
    }
    if (counts.length === 0) return 0;
    this.hypercalls.notify++;
    if (this.privcmd.call(HYPERVISOR_argo_op, XEN_ARGO_OP_notify, probe.bytes) < 0) return 0;
    if (probe.flags(0) & XEN_ARGO_RING_SHARED) {
      this.sharedRoute = route;
      return 0;
    }
    return counts.find((_, i) => probe.flags(i) & XEN_ARGO_RING_SUFFICIENT) ?? 0;
  }

  /** Batches are copied to kernel pages, because a fault on one entry would not stop the next. */
  private openStaging(): Uint8Array | null {
    try {
      const fd = check(addon().open(STAGING_DEVICE, constants.O_RDWR), 'open', STAGING_DEVICE);
      return (this.staging = closing(adopt(fd), (file) => {
        check(this.privcmd.prepareBatches(fd), 'mmap', STAGING_DEVICE);
        return new Uint8Array(mapFile(file, 0, STAGING_SIZE));
      }));
    } catch (error) {
      // Single sends need no staging. After a shortage, the next batch tries again.
      if (!isShortage(error)) this.staging = null;
      return null;
    }
  }
}
