import type { Address } from '../../abi/address';
import { scheduler, type Timer } from '../../loop/scheduler';
import { STREAM_DEVICE } from '../rings/hypervisor/xen/detect';
import { sendToSelf, UNKNOWN_ID } from './availability';
import type { DriverBackend } from './backend';
import { Descriptor } from './descriptor';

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
  /** The rings that an answer may yet come to. */
  private readonly questions: Descriptor[] = [];
  private timer: Timer | undefined;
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

  readonly close = (): void => {
    this.timer?.cancel();
    for (const spare of this.questions.splice(0)) spare.close();
  };

  /** A client's port answers a SYN with RST, of which its program sees nothing. */
  private ask(client: Address): boolean {
    if (this.questions.length >= MOST_QUESTIONS) this.questions.shift()!.close();
    const spare = Descriptor.bind(STREAM_DEVICE, { partner: client.domain });
    if (typeof spare === 'number') return false;
    this.questions.push(spare);
    this.timer?.cancel();
    this.timer = scheduler.after(ANSWER_MS, this.close);
    return spare.connect(client) === 0;
  }
}
