import { type Address, addressKey } from '../../../abi/address';
import { ArgoError, hasCode } from '../../../abi/errors';
import { ringPages } from '../../../abi/ring-math';
import { now } from '../../../support/clock';
import { ephemeralPort } from '../../../support/ports';
import { RECOUNT_MS } from '../../../support/tuning';
import { DEFAULT_RING_SIZE } from '../../../support/validate';
import type { Dial } from '../../contract';
import type { RingContext } from '../context';
import type { StreamPort } from './stream-port';
import type { StreamPorts } from './stream-ports';

/** Clients leave this much to the domain's listeners: enough for a default server and a socket. */
const RESERVE = { rings: 8, pages: 96 };
/** Below half of what a PV domain has, clients take only the rings they must, and small ones. */
const PLENTY = { rings: 64, pages: 512 };
/** As a sole listener's, so that a write of 64 KiB is one segment in either direction. */
const SHARED_RING_SIZE = 262_080;
/** Nine pages, which is the least that takes one of the driver's segments. */
const SMALL_RING_SIZE = 36_800;
/** How many rings one handle may use to keep a domain's streams apart. */
const MAX_RINGS_PER_DOMAIN = 16;
const PORT_ATTEMPTS = 8;

const exceeds = (spare: typeof PLENTY, mark: typeof PLENTY): boolean =>
  spare.rings > mark.rings && spare.pages > mark.pages;

/**
 * Finds each outgoing stream a port, with its ring. Streams with flow control share one for each domain. Those
 * without get one each while the domain has plenty, since the only way to hold such a peer back is to
 * stop reading its ring.
 */
export class ClientPorts {
  private shortUntil = 0;

  constructor(
    private readonly context: RingContext,
    private readonly ports: StreamPorts,
  ) {}

  /** @param extended - Whether the listener has flow control, if that is known. */
  portFor(dial: Dial, extended?: boolean): StreamPort {
    const { to, ringSize } = dial;
    if (dial.localPort !== 0) return this.open(dial, DEFAULT_RING_SIZE);
    const usable = this.shared(to.domain).filter(
      (port) => port.binding.size === (ringSize ?? port.binding.size) && !port.isStalled,
    );
    const isSafe = ({ links }: StreamPort): boolean => {
      const known = [...links.values()].map((link) => link.extended);
      if (extended === false || known.includes(false)) return false;
      return known.includes(true) || links.has(addressKey(to.domain, to.port));
    };
    const best = usable.find(isSafe) ?? usable.find((port) => port.channelCount === 0);
    if (best) return best;

    const [leastUsed] = usable.sort((a, b) => a.channelCount - b.channelCount);
    if (!leastUsed) return this.open(dial, SHARED_RING_SIZE);
    if (usable.length >= MAX_RINGS_PER_DOMAIN || now() < this.shortUntil) return leastUsed;
    const spare = this.ports.spare();
    if (exceeds(spare, PLENTY)) return this.open(dial, DEFAULT_RING_SIZE, spare);
    this.shortUntil = now() + RECOUNT_MS;
    return leastUsed;
  }

  /** What the open streams to a listener say of its flow control. */
  isExtended({ domain, port }: Address): boolean | undefined {
    let extended;
    for (const own of this.ports.withPartner(domain)) {
      extended ??= own.links.get(addressKey(domain, port))?.extended;
    }
    return extended;
  }

  private shared(partner: number): StreamPort[] {
    return this.ports
      .withPartner(partner)
      .filter((port) => port.role === 'shared' && port.isSound());
  }

  private open(dial: Dial, usualSize: number, spare = this.ports.spare()): StreamPort {
    const { to, localPort } = dial;
    const size = dial.ringSize ?? (spare.pages > PLENTY.pages ? usualSize : SMALL_RING_SIZE);
    const needed = { ...RESERVE, pages: RESERVE.pages + ringPages(size) - 1 };
    // The daemon can call through a trunk.
    const lacksRoom = (): boolean => !this.ports.budget && !exceeds(spare, needed);
    if (lacksRoom()) {
      this.ports.closeIdle();
      this.context.hypervisor.reclaim();
      spare = this.ports.spare();
    }
    if (lacksRoom()) {
      const detail =
        spare.rings <= RESERVE.rings
          ? `a domain has 128 rings, and the last ${RESERVE.rings} are kept for listeners`
          : `${spare.pages} pages are left, and the last ${RESERVE.pages} are kept for ` +
            'listeners. Use a smaller ringSize, or raise xen_gntalloc.limit';
      throw new ArgoError('ENOSPC', 'connect', to, detail);
    }
    for (let attempt = 1; ; attempt++) {
      const binding = { port: localPort || ephemeralPort(), partner: to.domain, size };
      try {
        return this.ports.open(binding, localPort ? 'single' : 'shared', to.port);
      } catch (error) {
        if (hasCode(error, 'ESRCH')) throw new ArgoError('ESRCH', 'connect', to);
        if (!hasCode(error, 'EEXIST')) throw error;
        if (localPort || attempt === PORT_ATTEMPTS)
          throw new ArgoError('EADDRINUSE', 'bind', {
            domain: this.context.id,
            port: binding.port,
          });
      }
    }
  }
}
