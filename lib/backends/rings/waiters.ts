import type { Address } from '../../abi/address';
import { XEN_ARGO_RING_EMSGSIZE, XEN_ARGO_RING_SUFFICIENT } from '../../abi/constants';
import { ERRNO } from '../../abi/errno';
import { RetryTimer } from '../../loop/retry-timer';
import { ROOM_LOOK_MS } from '../../support/tuning';
import type { Hypervisor } from './hypervisor/contract';
import { probeRings } from './ring-prober';

export interface Waiter {
  readonly route: Address;
  /** Try again: there is room, or there is a reason why there never will be. */
  resume(): void;
}

export function isFull(result: number): boolean {
  return result === -ERRNO.EAGAIN || result === -ERRNO.EBUSY;
}

/**
 * The sends that found a ring full.
 *
 * Xen's wake-up cannot be relied on alone. None comes when the ring is unregistered or its domain
 * dies, and a domain has one entry in each ring's list, which any of its senders can cancel or
 * raise. So while anything waits, a timer also asks with notify, which leaves no trace in Xen's log.
 */
export class Waiters {
  /** The payload size that each waits for. */
  private readonly waiting = new Map<Waiter, number>();
  private readonly timer = new RetryTimer(ROOM_LOOK_MS);

  constructor(private readonly hypervisor: Hypervisor) {}

  get size(): number {
    return this.waiting.size;
  }

  add(waiter: Waiter, length: number): void {
    // To notify, 0 bytes always fit, even where an empty message does not.
    this.waiting.set(waiter, Math.max(length, 1));
    // A timer that is running may be a slow one.
    if (this.timer.waitedMs === ROOM_LOOK_MS.first) return;
    this.timer.reset();
    this.timer.schedule(this.look);
  }

  /** False if it was not waiting. */
  delete(waiter: Waiter): boolean {
    return this.waiting.delete(waiter);
  }

  /** Returns whether it has resumed any. */
  check(): boolean {
    if (this.waiting.size === 0) return false;
    let hasResumed = false;
    // Smallest first, since an entry that fits cancels the wake-up that a larger one needs.
    const all = [...this.waiting].sort((a, b) => a[1] - b[1]);
    const reports = probeRings(
      this.hypervisor,
      all.map(([{ route }]) => route),
      all.map(([, length]) => length),
    );
    reports.forEach(({ exists, flags }, i) => {
      const [waiter] = all[i]!;
      const settled = !exists || flags & (XEN_ARGO_RING_SUFFICIENT | XEN_ARGO_RING_EMSGSIZE);
      if (!settled || !this.waiting.delete(waiter)) return;
      hasResumed = true;
      waiter.resume();
    });
    return hasResumed;
  }

  close(): void {
    this.timer.reset();
    this.waiting.clear();
  }

  private readonly look = (): void => {
    if (this.waiting.size === 0) this.timer.reset();
    else this.timer.schedule(this.look);
    this.check();
  };
}
