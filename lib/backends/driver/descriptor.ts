// The ioctls of the argo-linux driver. A negative number is always -errno.
import { constants } from 'node:fs';

import type { Address } from '../../abi/address';
import { XEN_ARGO_DOMID_ANY, XEN_ARGO_MSG_SLOT_SIZE as SLOT } from '../../abi/constants';
import { ERRNO } from '../../abi/errno';
import { MAX_RING_SIZE, MIN_RING_SIZE } from '../../abi/limits';
import { PAGE_SIZE, ringPages } from '../../abi/ring-math';
import { struct, u16, u32 } from '../../abi/struct';
import { xen_argo_addr } from '../../abi/structs';
import { scheduler } from '../../loop/scheduler';
import type { File } from '../../native/addon';
import { addon } from '../../native/load';
import { adopt, check, closing, despiteFaults, word } from '../../native/system';
import type { Binding } from '../contract';
import { DATAGRAM_DEVICE } from '../rings/hypervisor/xen/detect';

/** What a descriptor can be watched for. */
export const [NOTHING, READABLE, WRITABLE] = [0, 1, 2];

const ARGOIOCSETRINGSIZE = 0x40045701;
const ARGOIOCBIND = 0x40085702;
const ARGOIOCGETSOCKNAME = 0x40085703;
const ARGOIOCCONNECT = 0x40085705;
const ARGOIOCGETCONNECTERR = 0x40045706;
const ARGOIOCLISTEN = 0x40045707;
const ARGOIOCACCEPT = 0x40085708;

const EINPROGRESS = 115;
/** MSG_DONTWAIT and MSG_NOSIGNAL. */
const FLAGS = 0x40 | 0x4000;

const argo_ring_id = struct({ domain_id: u16, partner_id: u16, aport: u32 });

export function encodeAddress({ domain, port }: Address, into?: Buffer): Buffer {
  return xen_argo_addr.encode({ aport: port, domain_id: domain }, into);
}

export function decodeAddress(bytes: Buffer): Address {
  return { domain: bytes.readUInt16LE(4), port: bytes.readUInt32LE(0) };
}

/**
 * The size to ask the driver for. The driver would silently take over a privcmd ring of the same port,
 * partner and size. So this is never the size that the user gave, nor one that fills its last page, as
 * all our defaults do. And the driver leaves the ring's header out of its page count, so the header
 * must not need a page of its own.
 */
export function driverRingSize(wanted: number): number {
  if (wanted >= MAX_RING_SIZE - SLOT) return wanted - SLOT;
  let size = wanted + SLOT;
  while (Math.ceil(size / PAGE_SIZE) !== ringPages(size + SLOT)) size += SLOT;
  return size;
}

type Wanted = Partial<Binding> & { partner: number };

/** One socket of the driver. It is always bound, since reading an unbound one oopses the kernel. */
export class Descriptor {
  private events = NOTHING;

  private constructor(
    private readonly file: File,
    readonly port: number,
    readonly ringSize: number,
  ) {}

  /** By default the driver picks the port, and the ring is the smallest. */
  static bind(
    device: string,
    { port = 0, partner, size = MIN_RING_SIZE }: Wanted,
  ): Descriptor | number {
    const fd = addon().open(device, constants.O_RDWR);
    if (fd < 0) return fd;
    const file = adopt(fd);
    const ringSize = driverRingSize(size);
    const id = argo_ring_id.encode({
      domain_id: XEN_ARGO_DOMID_ANY,
      partner_id: partner,
      aport: port,
    });
    // The driver's open discards O_NONBLOCK.
    const failed =
      file.setNonBlocking() ||
      file.ioctl(ARGOIOCSETRINGSIZE, word(ringSize)) ||
      file.ioctl(ARGOIOCBIND, id) ||
      file.ioctl(ARGOIOCGETSOCKNAME, id);
    if (!failed) return new Descriptor(file, argo_ring_id.decode(id).aport, ringSize);
    file.close();
    return failed;
  }

  /** Binds a datagram socket for the length of `use`. */
  static borrow(binding: Wanted, use: (spare: Descriptor) => number): number {
    const spare = Descriptor.bind(DATAGRAM_DEVICE, binding);
    return typeof spare === 'number' ? spare : closing(spare, use);
  }

  /** It cannot fail on a stream that is only bound. */
  listen(): void {
    this.file.ioctl(ARGOIOCLISTEN, word(0));
  }

  /** The driver has sent its ACK when this returns. */
  accept(): { descriptor: Descriptor; remote: Address } | number {
    const remote = Buffer.alloc(xen_argo_addr.size);
    const fd = this.file.ioctl(ARGOIOCACCEPT, remote);
    if (fd < 0) return fd;
    // It is blocking, which no call on it obeys: each has MSG_DONTWAIT.
    const descriptor = new Descriptor(adopt(fd), this.port, this.ringSize);
    return { descriptor, remote: decodeAddress(remote) };
  }

  /** Sends the SYN. The descriptor turns writable when it is answered. */
  connect(to: Address): number {
    const result = this.file.ioctl(ARGOIOCCONNECT, encodeAddress(to));
    return result === -EINPROGRESS ? 0 : result;
  }

  connectError(): number {
    const error = word(0);
    return this.file.ioctl(ARGOIOCGETCONNECTERR, error) || error.readInt32LE();
  }

  /** One datagram, or one segment at most. A full ring gives EAGAIN, and no event when it has room. */
  send(from: Uint8Array, to?: Uint8Array): number {
    const result = despiteFaults(() => this.file.send(from, FLAGS, to, 0, from.length));
    return result === -ERRNO.EBUSY ? -ERRNO.EAGAIN : result;
  }

  receive(into: Uint8Array, from?: Uint8Array): number {
    return this.file.receive(into, FLAGS, from);
  }

  /** Names what to watch for at first, and the callback. If it throws, it has closed. */
  onReady(events: number, callback: () => void): void {
    // Poll says so again in each turn of the event loop, until the callback has done its work.
    const result = this.file.watch(() => {
      scheduler.soon(() => {
        if (this.events !== NOTHING) callback();
      });
    });
    if (result < 0) this.close();
    check(result, 'epoll_ctl', `cannot watch port ${this.port}`);
    this.watchFor(events);
  }

  /** The driver picks the queues that wake us by its state now, so call it again in a new state. */
  watchFor(events: number): void {
    this.file.watchFor((this.events = events));
  }

  /** On a connection, this sends RST. */
  close(): void {
    this.events = NOTHING;
    this.file.close();
  }
}
