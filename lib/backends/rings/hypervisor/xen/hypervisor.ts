import { HYPERVISOR_argo_op, XEN_ARGO_OP_notify } from '../../../../abi/constants';
import { ERRNO } from '../../../../abi/errno';
import { ArgoUnavailableError } from '../../../../abi/errors';
import type { NotifyList } from '../../../../abi/notify-list';
import type { DomainTable } from '../../../../domains/table';
import { scheduler, type Timer } from '../../../../loop/scheduler';
import type { Privcmd } from '../../../../native/addon';
import { addon } from '../../../../native/load';
import { despiteFaults } from '../../../../native/system';
import { now } from '../../../../support/clock';
import { Spinner } from '../../../../support/spinner';
import { HYPERCALLS_PER_SLEEP, LONGEST_XEN_SPIN_MS } from '../../../../support/tuning';
import type {
  Hypervisor,
  HeldRing,
  Progress,
  RegisteredRing,
  RingSpec,
  Route,
  WakeUpChoice,
} from '../contract';
import { FolderStorage } from '../shared/folder-storage';
import { HOUSEKEEPING_MS } from '../shared/roster';
import { agreeFormat } from '../shared/storage';
import { assertRingsAreSafe, reachXen } from './availability';
import { guestType } from './detect';
import { GrantPages } from './grant-pages';
import { HYPERVISOR_sched_op, HYPERVISOR_xen_version, SCHEDOP_yield } from './hypercalls';
import type { Identity } from './identity';
import { Interrupt } from './interrupt';
import { Ledger } from './ledger';
import { Peers } from './peers';
import { RamfsPages } from './ramfs-pages';
import { XenRing } from './registration';
import { XenSender } from './sender';

const STATE_FOLDER = '/run/xen-argo';
const FORMAT = { kind: 'xen-argo domain state', version: 1 };

/** About what a sleep costs on this machine, from the price of its cheapest hypercall. */
function spinTime(privcmd: Privcmd): number {
  let least = Infinity;
  for (let i = 0; i < 8; i++) {
    const start = now();
    privcmd.call(HYPERVISOR_xen_version, 0);
    least = Math.min(least, now() - start);
  }
  return Math.min(HYPERCALLS_PER_SLEEP * least, LONGEST_XEN_SPIN_MS);
}

/** Argo through privcmd. */
export class XenHypervisor implements Hypervisor {
  readonly name = 'xen';
  readonly domains: DomainTable;
  readonly signal: Interrupt;
  readonly crossProcess = true;
  readonly hypercalls = { sendv: 0, notify: 0 };
  private readonly ledger: Ledger;
  private readonly identity: Identity;
  private readonly peers: Peers;
  private readonly privcmd: Privcmd;
  private readonly storage: FolderStorage;
  private readonly sender: XenSender;
  private readonly spinner: Spinner;
  private readonly housekeeping: Timer;
  private sweepsDue = 0;
  private ringsAreSafe = false;

  constructor(wakeUps: WakeUpChoice, progress: Progress) {
    const isPv = guestType() === 'PV';
    ({ privcmd: this.privcmd, identity: this.identity } = reachXen(progress));
    let storage;
    try {
      this.storage = storage = new FolderStorage(STATE_FOLDER);
      agreeFormat(storage, FORMAT);
      this.signal = new Interrupt(storage, this.identity, wakeUps, spinTime(this.privcmd), () => {
        this.privcmd.call(HYPERVISOR_sched_op, SCHEDOP_yield);
      });
    } catch (error) {
      storage?.close();
      this.privcmd.close();
      throw error;
    }
    progress('state', `${STATE_FOLDER} is private`);
    const pages = isPv
      ? new GrantPages(this.privcmd, this.identity, storage.path)
      : new RamfsPages(storage);
    this.ledger = new Ledger(this.privcmd, pages, storage);
    this.peers = new Peers(this.privcmd, this.identity);
    this.domains = this.peers.table;
    this.sender = new XenSender(this.privcmd, this.signal.roster, this.hypercalls);
    this.spinner = new Spinner(this.signal);
    this.housekeeping = scheduler.onSlowClock(HOUSEKEEPING_MS, () => {
      try {
        this.tidy();
      } catch {
        // Nothing is lost: it is tried again, and registering reports what stands in its way.
      }
    });
  }

  get domain(): number {
    return this.identity.id;
  }

  get pageLimit(): number | undefined {
    return this.ledger.grants?.limit;
  }

  listenForRestore(onRestore: () => void): void {
    this.identity.onRestore = () => {
      // What the dead left behind is now of no use, and may be in the way.
      this.sweepsDue = 1;
      this.domains.forgetProbes();
      onRestore();
    };
  }

  registerRing(spec: RingSpec, replace: boolean): RegisteredRing {
    if (!this.ringsAreSafe) assertRingsAreSafe(this.privcmd);
    this.ringsAreSafe = true;
    const ring = XenRing.register(this.ledger, this.peers, spec, replace);
    this.signal.poller.watch(ring.memory.buffer);
    return ring;
  }

  sendv(route: Route, parts: readonly Uint8Array[], maySpin = false): number {
    let result = 0;
    const trySend = (): boolean => (result = this.sender.sendv(route, parts)) !== -ERRNO.EAGAIN;
    if (!trySend() && maySpin) this.spinner.until(trySend);
    return result;
  }

  sendEach(route: Route, messages: readonly Uint8Array[], results: Int32Array): number {
    // The driver is a sender that our roster does not show.
    const count = !this.signal.isDriverLoaded && this.sender.sendBatch(route, messages, results);
    if (count) return count;
    results[0] = this.sendv(route, [messages[0]!]);
    return 1;
  }

  notify(list?: NotifyList): number {
    this.hypercalls.notify++;
    const entries = list?.bytes ?? 0;
    return despiteFaults(() => this.privcmd.call(HYPERVISOR_argo_op, XEN_ARGO_OP_notify, entries));
  }

  heldRings(withFill = true): HeldRing[] {
    return this.ledger.list(withFill);
  }

  reclaim(): HeldRing[] {
    this.identity.refresh();
    this.noticeDeaths();
    try {
      return this.ledger.sweep();
    } catch (error) {
      // A process that may not touch ring memory can still send.
      if (error instanceof ArgoUnavailableError) return [];
      throw error;
    }
  }

  close(): void {
    this.housekeeping.cancel();
    this.identity.onRestore = undefined;
    this.peers.close();
    this.sender.close();
    this.signal.close();
    if (this.ledger.pages instanceof RamfsPages) this.ledger.pages.close();
    this.storage.close();
    this.privcmd.close();
  }

  private noticeDeaths(): void {
    if (!this.signal.roster.reap()) return;
    this.signal.recover();
    // Twice, since a dying process drops its locks one by one.
    this.sweepsDue = 2;
  }

  private tidy(): void {
    // A worker is not told when the main thread removes a signal's listener.
    addon().catchFatalSignals();
    this.identity.review();
    this.peers.review();
    this.signal.review();
    this.noticeDeaths();
    if (this.sweepsDue === 0 && !this.ledger.unfinished) return;
    this.sweepsDue = Math.max(0, this.sweepsDue - 1);
    this.ledger.sweep();
  }
}
