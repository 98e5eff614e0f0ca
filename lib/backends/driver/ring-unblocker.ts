import type { Address } from '../../abi/address';
import { scheduler } from '../../loop/scheduler';
import { STREAM_DEVICE } from '../rings/hypervisor/xen/detect';
import { sendToSelf, UNKNOWN_ID } from './availability';
import type { DriverBackend } from './backend';
import { Descriptor, WRITABLE } from './descriptor';

const ANSWER_MS = 1000;
const MOST_QUESTIONS = 4;
/** The first review can come just after a read. */
const QUIET_REVIEWS = 2;

/**
 * A listener's ring stalls on a fourth SYN, or a fourth unread segment. Neither accepting nor closing
 * restarts it: only the domain's next Argo interrupt does. This brings one about.
 *
 * Reading restarts a ring only once the driver has noted the stall. A reader on another CPU can take
 * all three segments just before that, and then any ring stays stalled with nothing to read. Nothing
 * shows this, so an interrupt follows whenever reading has come to rest.
 */
export class RingUnblocker {
  private readonly questions = new Set<() => void>();
  private reviewsSinceRead = QUIET_REVIEWS;

  constructor(private readonly backend: DriverBackend) {}

  noteRead(): void {
    this.reviewsSinceRead = 0;
  }

  /** Called now and then. One interrupt restarts every ring, so any listener's clients will do. */
  review(): void {
    if (++this.reviewsSinceRead !== QUIET_REVIEWS) return;
    this.restart([...this.backend.listeners].flatMap((port) => port.newestClients));
  }

  /** `clients` are connected to a listener, the newest last. */
  restart(clients: readonly Address[]): void {
    // A message to ourselves needs our id, and a policy that allows it.
    const { domain } = this.backend;
    if (domain === UNKNOWN_ID || sendToSelf(domain) <= 0)
      clients.findLast((client) => this.ask(client));
  }

  close(): void {
    for (const withdraw of this.questions) withdraw();
  }

  /** A client's port answers a SYN with RST, of which its program sees nothing. */
  private ask(client: Address): boolean {
    const [oldest] = this.questions;
    if (this.questions.size >= MOST_QUESTIONS) oldest!();
    const spare = Descriptor.bindSpare(STREAM_DEVICE, client.domain);
    if (typeof spare === 'number') return false;
    const withdraw = (): void => {
      timer.cancel();
      spare.close();
      this.questions.delete(withdraw);
    };
    const timer = scheduler.after(ANSWER_MS, withdraw);
    this.questions.add(withdraw);
    if (spare.connect(client) < 0) {
      withdraw();
      return false;
    }
    spare.onReady(withdraw);
    spare.watchFor(WRITABLE);
    return true;
  }
}
