import type { Address } from '../../abi/address';
import { XEN_ARGO_RING_EXISTS } from '../../abi/constants';
import { MAX_NOTIFY_ENTRIES } from '../../abi/limits';
import { JUST_LOOKING, NotifyList } from '../../abi/notify-list';
import type { Hypervisor } from './hypervisor/contract';

export interface RingReport {
  /** False also after an `error`, which says nothing of whether the ring is there. */
  readonly exists: boolean;
  /** The -errno with which notify failed for this ring, as when a policy denies it. Else 0. */
  readonly error: number;
  readonly flags: number;
  readonly maxMessageSize: number;
}

const list = new NotifyList(MAX_NOTIFY_ENTRIES);

/**
 * notify for any number of rings. Xen stops at an entry that fails, and this goes on after it.
 * @param sizes - The room to ask for in each. Without it, no waiting sender is disturbed.
 */
export function probeRings(
  hypervisor: Hypervisor,
  addresses: readonly Address[],
  sizes?: readonly number[],
): RingReport[] {
  const reports: RingReport[] = [];
  while (reports.length < addresses.length) {
    list.clear();
    const end = Math.min(addresses.length, reports.length + MAX_NOTIFY_ENTRIES);
    for (let i = reports.length; i < end; i++) {
      list.add(addresses[i]!.domain, addresses[i]!.port, sizes?.[i] ?? JUST_LOOKING);
    }
    const error = hypervisor.notify(list);
    for (let i = 0; i < list.length; i++) {
      if (error < 0 && !list.isAnswered(i)) {
        reports.push({ exists: false, error, flags: 0, maxMessageSize: 0 });
        break;
      }
      const flags = list.flags(i);
      const exists = (flags & XEN_ARGO_RING_EXISTS) !== 0;
      reports.push({ exists, error: 0, flags, maxMessageSize: list.maxMessageSize(i) });
    }
  }
  return reports;
}
