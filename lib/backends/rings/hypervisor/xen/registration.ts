import {
  HYPERVISOR_argo_op,
  XEN_ARGO_DOMID_ANY,
  XEN_ARGO_OP_notify,
  XEN_ARGO_OP_register_ring,
  XEN_ARGO_OP_unregister_ring,
  XEN_ARGO_REGISTER_FLAG_FAIL_EXIST,
} from '../../../../abi/constants';
import { ERRNO } from '../../../../abi/errno';
import { ArgoError, ArgoUnavailableError, hasCode } from '../../../../abi/errors';
import { MIN_RING_SIZE } from '../../../../abi/limits';
import { isRingSize, PAGE_SIZE, RING_HEADER_SIZE, TX_WORD } from '../../../../abi/ring-math';
import { xen_argo_register_ring } from '../../../../abi/structs';
import type { DomainRecord } from '../../../../domains/contract';
import { addon } from '../../../../native/load';
import { despiteFaults } from '../../../../native/system';
import { LOCK_TIMEOUT_MS } from '../../../../support/retry';
import type { RegisteredRing, RingSpec } from '../contract';
import { registerError } from '../shared/register-error';
import type { Identity } from './identity';
import type { Allocation, Ledger } from './ledger';
import type { Peers } from './peers';
import { PENDING, REGISTER, REREGISTER, RingRecord, UNMAP, UNREGISTER } from './record';

const ATTEMPTS = 8;
/** Xen drops the old ring before it takes the new frames, which can fail with these. */
const WHILE_TAKING_FRAMES: number[] = [ERRNO.EINVAL, ERRNO.EFAULT, ERRNO.ENOMEM, ERRNO.EAGAIN];

/** A list of one frame number that no domain has. */
const NO_FRAME = new Uint8Array(8).fill(0xff);

function unreadableRecord(name: string, { port }: RingSpec): ArgoUnavailableError {
  return new ArgoUnavailableError(
    'state-damaged',
    'EBADMSG',
    `A dead process still holds port ${port}: its crash record ${name} is damaged, or from a later release.`,
    'Xen may write to its pages, so do not remove it. Use another port until this domain restarts.',
  );
}

/** register_ring and unregister_ring on Xen, with every step in a crash record. */
export class XenRing implements RegisteredRing {
  readonly memory: Uint8Array;
  partner: DomainRecord | undefined;
  private readonly words: Int32Array;
  private readonly record: RingRecord;
  private readonly allocation: Allocation;
  private readonly epoch: number;
  private isPartnerGone = false;
  private lastTx = 0;

  static register(ledger: Ledger, peers: Peers, spec: RingSpec, replace: boolean): XenRing {
    const { identity } = peers;
    const folder = 'folder' in ledger.pages ? ledger.pages.folder : ledger.pages.prepareFolder();
    const ring = ledger.withKey(spec, LOCK_TIMEOUT_MS, () => {
      identity.refresh();
      if (ledger.hasDead(spec)) ledger.sweep(spec);
      for (let attempt = 1; ; attempt++) {
        const { epoch } = identity;
        try {
          return new XenRing(ledger, identity, peers, spec, replace, folder);
        } catch (error) {
          identity.refresh();
          // EAGAIN: a migration is tracking these pages, and lets go of those just written to.
          const mayPass =
            identity.epoch !== epoch ||
            hasCode(error, 'EFAULT', 'EAGAIN') ||
            (hasCode(error, 'ENOSPC') && ledger.sweep(spec).length > 0);
          if (mayPass && attempt < ATTEMPTS) continue;
          const obstacle = hasCode(error, 'EEXIST') && ledger.findObstacle(spec);
          throw obstacle ? unreadableRecord(obstacle, spec) : error;
        }
      }
    });
    if (!ring) throw registerError(ERRNO.EBUSY, identity.id, spec, replace);
    ring.followPartner();
    return ring;
  }

  private constructor(
    private readonly ledger: Ledger,
    private readonly identity: Identity,
    private readonly peers: Peers,
    private readonly spec: RingSpec,
    replace: boolean,
    folder: string,
  ) {
    this.epoch = identity.epoch;
    const record = (this.record = RingRecord.create(folder, spec, replace, !!ledger.grants));
    let allocation;
    try {
      this.allocation = allocation = ledger.pages.allocate(record, ledger.journalOf(record));
      this.memory = new Uint8Array(allocation.memory, 0, RING_HEADER_SIZE + spec.size);
      this.words = new Int32Array(allocation.memory);
      record.markAttempted();
      const result = this.submit(REGISTER, replace);
      if (result < 0 && replace) this.clearIfDropped(result);
      if (result < 0) throw registerError(result, identity.id, spec, replace);
      ledger.supersedeRivals(record);
      ledger.sealCleanups(record);
    } catch (error) {
      try {
        ledger.sealCleanups(record);
      } finally {
        // Without sealed cleanups this frees nothing, and leaves the record for a later sweep.
        if (this.settle() !== 0) ledger.unfinished = true;
        if (allocation) addon().unmap(allocation.memory);
      }
      throw error;
    }
  }

  get isLost(): boolean {
    return this.epoch !== this.identity.epoch;
  }

  vouchFor(from: number, to: number): boolean {
    if (!this.identity.canBeRestored) return true;
    // A live migration copies a page again only if the guest itself has written to it. With that done
    // before the look at the identity, these bytes are right even if a migration comes after it.
    if (from <= to) this.markWritten(from, to);
    else {
      this.markWritten(from, this.spec.size);
      this.markWritten(0, to);
    }
    this.identity.refresh();
    return !this.isLost;
  }

  /**
   * Asks to register this address with a frame that cannot be had. That always fails, and the error
   * says whether the address is taken. Xen logs it, so ask only with a reason.
   */
  isInXen(): boolean | undefined {
    // Another process has replaced it, so that the address says nothing of this ring.
    if (!this.record.isRegistered) return undefined;
    const { port: aport, partner: partner_id } = this.spec;
    const request = xen_argo_register_ring.encode({ aport, partner_id, len: MIN_RING_SIZE });
    const args = [request, NO_FRAME, 1, XEN_ARGO_REGISTER_FLAG_FAIL_EXIST];
    const result = despiteFaults(() =>
      this.ledger.privcmd.call(HYPERVISOR_argo_op, XEN_ARGO_OP_register_ring, ...args),
    );
    if (result === -ERRNO.ESRCH || result === -ERRNO.ECONNREFUSED) return undefined;
    // Only EINVAL shows that Xen found the address free, and went on to the frame.
    return result !== -ERRNO.EINVAL;
  }

  /** On Arm only a payload's copy orders the header. A notify waits for the lock that its sender holds. */
  awaitHeader(): void {
    if (process.arch !== 'x64') this.ledger.privcmd.call(HYPERVISOR_argo_op, XEN_ARGO_OP_notify);
  }

  findFault(): ArgoError | undefined {
    const { spec, identity } = this;
    if (spec.partner !== XEN_ARGO_DOMID_ANY) this.peers.table.get(spec.partner);
    if (!this.isPartnerGone || this.isLost) return undefined;
    const at = { domain: identity.id, port: spec.port };
    return new ArgoError('ESRCH', 'read', at, `its partner, domain ${spec.partner}, is gone`);
  }

  /** Whether a message has arrived since the last call. */
  hasHeard(): boolean {
    const before = this.lastTx;
    return (this.lastTx = Atomics.load(this.words, TX_WORD)) !== before;
  }

  markPartnerGone(): void {
    this.isPartnerGone = true;
    this.leaveLists();
  }

  /** Its partner has started anew in the same domain, which made Xen remove the ring. */
  recoverFromKexec(): void {
    // A ring that another process has replaced is that one's to bring back.
    if (!this.record.isRegistered) return;
    try {
      this.registerAgain(false);
    } catch {
      this.markPartnerGone();
    }
  }

  reregister(): void {
    this.registerAgain(true);
  }

  unregister(): void {
    const { ledger, record, spec } = this;
    const result = ledger.withKey(spec, LOCK_TIMEOUT_MS, () => {
      // If another process has replaced it, the ring at this address is that one's.
      if (!record.isRegistered) return 0;
      // Xen writes the result into the record, so whoever releases it will not unregister again.
      const [journal, request] = [ledger.journalOf(record), record.header.unregister];
      return despiteFaults(() =>
        journal.run(UNREGISTER, HYPERVISOR_argo_op, XEN_ARGO_OP_unregister_ring, request),
      );
    });
    if (!record.isUnregistered) {
      const at = { domain: this.identity.id, port: spec.port };
      throw new ArgoError(result ?? ERRNO.EBUSY, 'unregister_ring', at);
    }
    this.leaveLists();
  }

  release(): void {
    this.peers.delete(this.spec.partner, this);
    const settle = (): number => this.settle();
    // Without the lock, the worst is to unregister a ring that is replacing this one just now.
    const result = this.ledger.withKey(this.spec, LOCK_TIMEOUT_MS, settle) ?? settle();
    addon().unmap(this.allocation.memory);
    if (result === 0) return;
    this.ledger.unfinished = true;
    const at = { domain: this.identity.id, port: this.spec.port };
    const denial = `Xen's FLASK policy denies "grant unmap", so the ring's pages stay held`;
    const detail = result === -ERRNO.EACCES ? denial : undefined;
    throw new ArgoError(result, 'unregister_ring', at, detail);
  }

  /** Xen's answers about this ring say nothing of a restore or of its partner any more. */
  private leaveLists(): void {
    this.identity.rings.delete(this);
    this.peers.delete(this.spec.partner, this);
  }

  private followPartner(): void {
    const { partner } = this.spec;
    this.isPartnerGone = false;
    if (!this.isLost) this.identity.rings.add(this);
    if (partner !== XEN_ARGO_DOMID_ANY) this.partner = this.peers.add(partner, this);
  }

  private registerAgain(replace: boolean): void {
    const { ledger, record, spec } = this;
    const result = ledger.withKey(spec, LOCK_TIMEOUT_MS, () => {
      const before = record.result(UNREGISTER);
      record.setResult(UNREGISTER, PENDING);
      const answer = despiteFaults(() => this.submit(REREGISTER, replace));
      if (answer === 0) ledger.supersedeRivals(record);
      else record.setResult(UNREGISTER, replace && this.clearIfDropped(answer) ? 0 : before);
      return answer;
    });
    if (result !== 0) throw registerError(result ?? ERRNO.EBUSY, this.identity.id, spec, replace);
    this.peers.delete(spec.partner, this);
    this.followPartner();
  }

  private submit(entry: number, replace: boolean): number {
    const { ledger, record, memory } = this;
    const { port, partner, size } = this.spec;
    const { frames } = this.allocation;
    const journal = ledger.journalOf(record);
    const flags = replace ? 0 : XEN_ARGO_REGISTER_FLAG_FAIL_EXIST;
    const rest = [new Uint8Array(frames.buffer), frames.length, flags];
    const wanted = xen_argo_register_ring.encode({ aport: port, partner_id: partner, len: size });
    const register = (request: Uint8Array): number =>
      journal.run(entry, HYPERVISOR_argo_op, XEN_ARGO_OP_register_ring, request, ...rest);
    return ledger.grants?.guarded(record, memory, wanted, register) ?? register(wanted);
  }

  /**
   * After a failure that may or may not have removed the ring that was to be replaced, makes sure that
   * it has, and that the other records say so. Needs the key's lock.
   */
  private clearIfDropped(result: number): boolean {
    // A wrong size is EINVAL too, and is refused before the old ring is touched.
    if (!WHILE_TAKING_FRAMES.includes(-result) || !isRingSize(this.spec.size)) return false;
    const { ledger, record } = this;
    const request = record.header.unregister;
    const answer = despiteFaults(() =>
      ledger.privcmd.call(HYPERVISOR_argo_op, XEN_ARGO_OP_unregister_ring, request),
    );
    if (answer !== 0 && answer !== -ERRNO.ENOENT) return false;
    ledger.supersedeRivals(record);
    return true;
  }

  private settle(): number {
    const { ledger, record } = this;
    this.identity.refresh();
    this.identity.rings.delete(this);
    // The unregister stays: the restore may have come just before the ring was registered.
    if (this.isLost && ledger.grants?.predatesRestore(record)) record.setResult(UNMAP, 0);
    return record.settle();
  }

  private markWritten(from: number, to: number): void {
    const end = to + RING_HEADER_SIZE;
    for (let at = from + RING_HEADER_SIZE; at < end; at = (at | (PAGE_SIZE - 1)) + 1)
      Atomics.or(this.words, at >> 2, 0);
  }
}
