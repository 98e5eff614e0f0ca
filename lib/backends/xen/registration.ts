import {
  HYPERVISOR_argo_op,
  XEN_ARGO_OP_register_ring,
  XEN_ARGO_REGISTER_FLAG_FAIL_EXIST,
} from '../../abi/constants';
import { ERRNO } from '../../abi/errno';
import { ArgoError, hasCode } from '../../abi/errors';
import { RING_HEADER_SIZE } from '../../abi/ring-math';
import { xen_argo_register_ring } from '../../abi/structs';
import { addon } from '../../native/load';
import type { RegisteredRing, RingSpec } from '../contract';
import { LOCK_TIMEOUT_MS } from '../../support/retry';
import { registerError } from '../shared/register-error';
import { despiteFaults } from './hypercalls';
import type { Ledger } from './ledger';
import type { Allocation } from './pages';
import { PENDING, REGISTER, RingRecord, UNREGISTER } from './record';

const ATTEMPTS = 4;

/** register_ring and unregister_ring on Xen, with every step in a crash record. */
export class XenRing implements RegisteredRing {
  readonly memory: Uint8Array;
  readonly isLost = false;
  vouchFor = (): boolean => true;
  findFault = (): undefined => undefined;
  private readonly record: RingRecord;
  private readonly allocation: Allocation;

  static register(ledger: Ledger, domain: number, spec: RingSpec, replace: boolean): XenRing {
    const folder = ledger.pages.prepare();
    const ring = ledger.withKey(spec, LOCK_TIMEOUT_MS, () => {
      if (ledger.hasDead(spec)) ledger.sweep(spec);
      for (let attempt = 1; ; attempt++) {
        try {
          return new XenRing(ledger, domain, spec, replace, folder);
        } catch (error) {
          const mayPass =
            hasCode(error, 'EFAULT') || (hasCode(error, 'ENOSPC') && ledger.sweep(spec).length > 0);
          if (!mayPass || attempt === ATTEMPTS) throw error;
        }
      }
    });
    if (ring) return ring;
    throw registerError(ERRNO.EBUSY, domain, spec, replace);
  }

  private constructor(
    private readonly ledger: Ledger,
    private readonly domain: number,
    private readonly spec: RingSpec,
    replace: boolean,
    folder: string,
  ) {
    const record = (this.record = RingRecord.create(
      folder,
      spec,
      replace,
      ledger.pages.recordsMayOutliveBoot,
    ));
    let allocation;
    try {
      const journal = ledger.journalOf(record);
      this.allocation = allocation = ledger.pages.allocate(record, journal);
      this.memory = new Uint8Array(allocation.memory, 0, RING_HEADER_SIZE + spec.size);
      const flags = replace ? 0 : XEN_ARGO_REGISTER_FLAG_FAIL_EXIST;
      record.markAttempted();
      const result = journal.run(REGISTER, HYPERVISOR_argo_op, ...this.request(flags));
      if (result < 0) throw registerError(result, domain, spec, replace);
      ledger.supersedeRivals(record);
      ledger.writeWill(record);
    } catch (error) {
      try {
        ledger.writeWill(record);
      } finally {
        // Without a sealed will this frees nothing, and leaves the record for a later sweep.
        record.settle();
        if (allocation) addon().unmap(allocation.memory);
      }
      throw error;
    }
  }

  reregister(): void {
    const { ledger, record } = this;
    const at = { domain: this.domain, port: this.spec.port };
    if (!ledger.pages.framesAreCurrent(record)) {
      const detail = 'the domain has been moved or restored. Close this ring and register another';
      throw new ArgoError('ESTALE', 'register_ring', at, detail);
    }
    const result = ledger.withKey(this.spec, LOCK_TIMEOUT_MS, () => {
      const before = record.result(UNREGISTER);
      record.setResult(UNREGISTER, PENDING);
      const answer = despiteFaults(() =>
        ledger.privcmd.call(HYPERVISOR_argo_op, ...this.request(0)),
      );
      if (answer < 0) record.setResult(UNREGISTER, before);
      else ledger.supersedeRivals(record);
      return answer;
    });
    if (result !== 0) throw registerError(result ?? ERRNO.EBUSY, this.domain, this.spec, true);
  }

  release(): void {
    const settle = (): number => this.record.settle();
    // Without the lock, the worst is to unregister a ring that is replacing this one just now.
    const result = this.ledger.withKey(this.spec, LOCK_TIMEOUT_MS, settle) ?? settle();
    addon().unmap(this.allocation.memory);
    if (result === 0) return;
    throw new ArgoError(result, 'unregister_ring', { domain: this.domain, port: this.spec.port });
  }

  private request(flags: number): (number | Uint8Array)[] {
    const { port, partner, size } = this.spec;
    const { frames } = this.allocation;
    const ring = xen_argo_register_ring.encode({ aport: port, partner_id: partner, len: size });
    return [XEN_ARGO_OP_register_ring, ring, new Uint8Array(frames.buffer), frames.length, flags];
  }
}
