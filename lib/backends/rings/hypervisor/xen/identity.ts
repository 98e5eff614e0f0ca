import { DOMID_FIRST_RESERVED, DOMID_SELF } from '../../../../abi/constants';
import { ERRNO } from '../../../../abi/errno';
import { ArgoError } from '../../../../abi/errors';
import { xen_argo_send_addr } from '../../../../abi/structs';
import { readOwnId } from '../../../../domains/xenstore/client';
import { scheduler } from '../../../../loop/scheduler';
import type { Privcmd } from '../../../../native/addon';
import { addon } from '../../../../native/load';
import { checkShortage, despiteFaults } from '../../../../native/system';
import { isShortage } from '../../../../support/failures';
import {
  evtchn_status,
  EVTCHNOP_status,
  HYPERVISOR_event_channel_op,
  HYPERVISOR_vcpu_op,
  vcpu_runstate_info,
  VCPUOP_get_runstate_info,
} from './hypercalls';
import type { XenRing } from './registration';

const NO_PORT = 0x7fffffff;

/** sendv refuses a source that is not the caller before it finds no destination, and logs neither. */
function isOwnId(privcmd: Privcmd, id: number): boolean {
  const address = xen_argo_send_addr.encode({
    src: { domain_id: id },
    dst: { domain_id: DOMID_SELF },
  });
  const result = despiteFaults(() => privcmd.sendv(address, 0));
  return checkShortage(result, 'sendv', "cannot learn this domain's id") === -ERRNO.ESRCH;
}

/**
 * Needs no event channel, which would not survive a restore. xenstore's word is checked, since a guest
 * can have none, and after a restore the new id mostly lies just above the old.
 */
function findOwnId(privcmd: Privcmd, likely: number): number {
  if (isOwnId(privcmd, likely)) return likely;
  const told = readOwnId();
  if (told !== undefined && isOwnId(privcmd, told)) return told;
  for (let step = 1; step <= DOMID_FIRST_RESERVED; step++) {
    const id = (likely + step) % DOMID_FIRST_RESERVED;
    if (isOwnId(privcmd, id)) return id;
  }
  throw new ArgoError('EIO', 'sendv', undefined, "Xen accepts no id as this domain's own");
}

/** Xen looks for the domain, and then refuses the port, before it asks its policy or logs anything. */
export function domainExists(privcmd: Privcmd, id: number): boolean {
  const status = evtchn_status.encode({ dom: id, port: NO_PORT });
  return privcmd.call(HYPERVISOR_event_channel_op, EVTCHNOP_status, status) !== -ERRNO.ESRCH;
}

/** Xen's account of the first virtual CPU. */
interface Age {
  /** The index in `spent` of the state that the CPU is in. */
  readonly state: number;
  readonly changedAt: bigint;
  /** The nanoseconds that it has spent in each state. */
  readonly spent: BigUint64Array;
}

function readAge(privcmd: Privcmd): Age | undefined {
  const info = Buffer.alloc(vcpu_runstate_info.size);
  const ask = (): number => privcmd.call(HYPERVISOR_vcpu_op, VCPUOP_get_runstate_info, 0, info);
  if (despiteFaults(ask) < 0) return undefined;
  const { state, state_entry_time: changedAt, time } = vcpu_runstate_info.decode(info);
  return { state, changedAt, spent: new BigUint64Array(new Uint8Array(time).buffer) };
}

/**
 * The time in the state that a CPU is still in is only an estimate. Read from another CPU, it can be
 * more than Xen books in the end, so it is left out.
 */
function isYounger(now: Age, before: Age): boolean {
  const bornAt = now.spent.reduce((time, spent) => time - spent, now.changedAt);
  return (
    now.changedAt < before.changedAt ||
    bornAt > before.changedAt ||
    now.spent.some((spent, state) => state !== before.state && spent < before.spent[state]!)
  );
}

/**
 * Which domain this is. To Xen a restored or migrated guest is a new domain, perhaps with the same
 * id, and Linux tells no process. A CPU that has lost its past makes us look. What confirms a restore
 * is a new id, or that our rings are gone.
 */
export class Identity {
  id: number;
  /** Counts the restores that have been noticed. */
  epoch = 0;
  /** dom0 is never saved, and Xen on Arm cannot save a guest. */
  readonly canBeRestored: boolean;
  /** Those that were registered before any restore that has yet to be noticed. */
  readonly rings = new Set<XenRing>();
  onRestore: (() => void) | undefined;
  private age: Age | undefined;
  private checkedAt = 0;

  constructor(private readonly privcmd: Privcmd) {
    // The age first: a restore between the two is then noticed.
    this.age = process.arch === 'x64' ? readAge(privcmd) : undefined;
    this.id = findOwnId(privcmd, 0);
    this.canBeRestored = process.arch === 'x64' && this.id !== 0;
  }

  /**
   * Brings `id` and `epoch` up to date. It asks Xen at most once in a kernel tick: the coarse clock,
   * which costs no system call, moves whenever Linux is suspended.
   */
  refresh(): void {
    if (!this.canBeRestored) return;
    const now = addon().coarseTime();
    if (now === this.checkedAt) return;
    const [before, age] = [this.age, readAge(this.privcmd)];
    try {
      const looksNew = age && before ? isYounger(age, before) : this.hasNewId();
      if (looksNew && (this.hasNewId() || !this.hasKeptRings())) this.restart();
    } catch (error) {
      // A shortage is no restore, and the next call asks again.
      if (isShortage(error)) return;
      throw error;
    }
    this.age = age ?? before;
    this.checkedAt = now;
  }

  /** As refresh(), and also notices a new id where the age has not shown it. */
  review(): void {
    this.refresh();
    if (this.canBeRestored && this.hasNewId()) {
      this.age = readAge(this.privcmd);
      this.restart();
    }
  }

  private hasNewId(): boolean {
    return !isOwnId(this.privcmd, this.id);
  }

  /** False also if there is no ring to ask about. A restore then resets and drops nothing. */
  private hasKeptRings(): boolean {
    for (const ring of this.rings) {
      const isThere = ring.isInXen();
      if (isThere !== undefined) return isThere;
    }
    return false;
  }

  private restart(): void {
    this.id = findOwnId(this.privcmd, this.id);
    this.rings.clear();
    this.epoch++;
    scheduler.soon(() => this.onRestore?.());
  }
}
