import { constants } from 'node:fs';

import {
  HYPERVISOR_argo_op,
  XEN_ARGO_DOMID_ANY,
  XEN_ARGO_OP_notify,
  XEN_ARGO_RING_SHARED,
  XEN_ARGO_RING_SUFFICIENT,
} from '../../abi/constants';
import { ERRNO } from '../../abi/errno';
import { NotifyList } from '../../abi/notify-list';
import { footprint, MESSAGE_HEADER_SIZE } from '../../abi/ring-math';
import type { Privcmd } from '../../native/addon';
import { addon } from '../../native/load';
import { adopt, check, closing, mapFile } from '../../native/system';
import { isShortage } from '../../support/failures';
import { retryFor } from '../../support/retry';
import { MAX_BATCHED_SIZE, MIN_BATCH } from '../../tuning';
import { type Hypercalls, MAX_BATCH, type Route } from '../contract';
import { type Roster, wordOf } from '../shared/roster';
import { despiteFaults } from './hypercalls';
import { BATCH_ADDRESS, BATCHING, SENDING_TO } from './slot-words';

const STAGING_DEVICE = '/dev/xen/hypercall';
const STAGING_SIZE = 65536;
const ADDRESS_SIZE = 16;
/** The staging pages end with the batch's address. */
const PAYLOAD_ROOM = STAGING_SIZE - ADDRESS_SIZE;
const [WAITS, UNDER_WAY] = [1, 2];
/** A batch takes a fraction of this, so a member that is still in one has been stopped. */
const BATCH_WAIT_MS = 250;
/** The word of a xen_argo_send_addr that holds the source domain and its padding. */
const SOURCE_WORD = 1;
const REVOKED = 0x10000;

function writeAddress(words: Int32Array, at: number, route: Route): void {
  words[at] = route.fromPort;
  // Xen puts in our id, which is then right even after a migration.
  words[at + SOURCE_WORD] = XEN_ARGO_DOMID_ANY;
  words[at + 2] = route.port;
  words[at + 3] = route.domain;
}

/**
 * sendv, singly or many to a multicall.
 *
 * A multicall goes on after a failed entry, so a batch is sent only into room that nobody else can
 * take: notify has shown the room, the ring is for this domain alone, and no other member is
 * sending there. A member that starts to do so revokes a batch that has not begun, by spoiling the
 * padding of its address in the roster, and waits for one that has.
 *
 * Xen reads the address anew for each entry, so it is given a copy in a kernel page: Linux may move the
 * roster's page, which would fail the entries of that moment. But releases before 0.2.0 do not wait, so
 * beside one Xen reads the roster itself, and refuses all that follows a revocation.
 */
export class Sender {
  private readonly addressWords = new Int32Array(new ArrayBuffer(16));
  private readonly address = new Uint8Array(this.addressWords.buffer);
  private readonly batchAddress: Uint8Array;
  private readonly sendingTo: number;
  private readonly batching: number;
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
    this.sendingTo = wordOf(roster.slot, SENDING_TO);
    this.batching = wordOf(roster.slot, BATCHING);
    const offset = wordOf(roster.slot, BATCH_ADDRESS) * 4;
    this.batchAddress = new Uint8Array(roster.words.buffer, offset, ADDRESS_SIZE);
    Atomics.store(roster.words, this.batching, WAITS);
  }

  sendv(route: Route, parts: readonly Uint8Array[]): number {
    writeAddress(this.addressWords, 0, route);
    this.enter(route);
    this.hypercalls.sendv++;
    const result = despiteFaults(() => this.privcmd.sendv(this.address, route.type, ...parts));
    this.leave();
    return result;
  }

  /** As Backend.sendEach, but returns 0 where a batch is not safe or not worth it. */
  sendBatch(route: Route, messages: readonly Uint8Array[], results: Int32Array): number {
    if (messages.length < MIN_BATCH || route === this.sharedRoute) return 0;
    const staging = this.staging === undefined ? this.openStaging() : this.staging;
    if (!staging) return 0;

    writeAddress(this.roster.words, wordOf(this.roster.slot, BATCH_ADDRESS), route);
    const count = this.enter(route) ? this.countThatFit(route, messages) : 0;
    for (let i = 0, offset = 0; i < count; i++) {
      const message = messages[i]!;
      if (message.length > 0) staging.set(message, offset);
      offset += this.sizes[i] = message.length;
    }
    if (count > 0) {
      this.hypercalls.sendv++;
      // Stored before the address is copied, so a member that revokes too late sees this.
      Atomics.store(this.roster.words, this.batching, UNDER_WAY);
      this.privcmd.sendBatch(this.addressIn(staging), route.type, staging, this.sizeBytes, count);
      Atomics.store(this.roster.words, this.batching, WAITS);
    }
    this.leave();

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

  /** Announces a send and revokes other members' batches there. True if there were none. */
  private enter(route: Route): boolean {
    const { roster } = this;
    const { words } = roster;
    const hash = (Math.imul(route.port, 0x9e3779b1) ^ (route.domain << 1)) | 1;
    // Each member stores before it looks, so of two at least one sees the other.
    Atomics.store(words, this.sendingTo, hash);
    let alone = true;
    for (let slot = 0, end = roster.end; slot < end; slot++) {
      if (!roster.isOther(slot) || Atomics.load(words, wordOf(slot, SENDING_TO)) !== hash) continue;
      Atomics.or(words, wordOf(slot, BATCH_ADDRESS + SOURCE_WORD), REVOKED);
      const state = wordOf(slot, BATCHING);
      const isOver = retryFor(BATCH_WAIT_MS, () => Atomics.load(words, state) !== UNDER_WAY);
      if (!isOver) Atomics.compareExchange(words, state, UNDER_WAY, WAITS);
      alone = false;
    }
    return alone;
  }

  private addressIn(staging: Uint8Array): Uint8Array {
    const { roster, batchAddress } = this;
    for (let slot = 0, end = roster.end; slot < end; slot++) {
      if (roster.isOther(slot) && roster.words[wordOf(slot, BATCHING)] === 0) return batchAddress;
    }
    staging.set(batchAddress, PAYLOAD_ROOM);
    return staging.subarray(PAYLOAD_ROOM);
  }

  private leave(): void {
    Atomics.store(this.roster.words, this.sendingTo, 0);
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
