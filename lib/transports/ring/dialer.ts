import { type Address, addressKey } from '../../abi/address';
import { ArgoError, hasCode } from '../../abi/errors';
import { MIN_RING_SIZE } from '../../abi/limits';
import { ringPages } from '../../abi/ring-math';
import type { Domain } from '../../domain/domain';
import { DRIVER_BACKLOG } from '../../protocol/frames';
import { ephemeralPort } from '../../support/ports';
import { DEFAULT_RING_SIZE } from '../../support/validate';
import type { Dial, Sink } from '../contract';
import { RingChannel } from './channel';
import type { StreamRing } from './stream-ring';
import type { StreamRings } from './stream-rings';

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
/** Enough to keep a server of ours busy. */
const MAX_HANDSHAKES = 32;
const PORT_ATTEMPTS = 8;

interface Attempt {
  readonly ringSize: number | undefined;
  readonly peerMaxMessage: number;
}

/** A listener that connects are on their way to. */
interface Destination {
  /** Undefined until it has accepted a stream. */
  extended: boolean | undefined;
  /** Where the last SYN came from. */
  localPort: number;
  handshakes: number;
  readonly waiting: Map<RingChannel, Attempt>;
}

/** A SYN beyond a driver's backlog would stall its ring, and accepting does not start it again. */
function handshakeLimit({ extended }: Destination): number {
  if (extended === undefined) return 1;
  return extended ? MAX_HANDSHAKES : DRIVER_BACKLOG;
}

const flowControlOf = (ring: StreamRing): (boolean | undefined)[] =>
  Array.from(ring.links.values(), (link) => link.extended);

/**
 * Finds each outgoing stream a ring, and paces the SYNs. Streams with flow control share one ring
 * for each domain. Those without get one each while the domain has plenty, since the only way to hold
 * such a peer back is to stop reading its ring. So the first SYN to a listener goes alone.
 */
export class Dialer {
  private readonly destinations = new Map<number, Destination>();
  private lastId = Math.random() * 2 ** 32;

  constructor(
    private readonly domain: Domain,
    private readonly rings: StreamRings,
  ) {}

  connect({ to, localPort, ringSize, willRetry }: Dial, sink: Sink): RingChannel {
    const { domain } = this;
    domain.assertOpen('connect');
    // Unlike a refused send or registration, notify leaves nothing in Xen's log.
    const report = domain.probe(to);
    if (report.error) throw new ArgoError(report.error, 'connect', to);
    if (!report.exists) {
      const isGone = !willRetry && this.isGone(to.domain);
      throw new ArgoError(isGone ? 'ESRCH' : 'ECONNREFUSED', 'connect', to);
    }

    const channel = new RingChannel(domain, to, (this.lastId = (this.lastId + 1) | 0), sink);
    const attempt = { ringSize, peerMaxMessage: report.maxMessageSize };
    if (localPort !== 0) {
      const ring = this.openRing(to, localPort, ringSize, this.makeRoom(), DEFAULT_RING_SIZE);
      ring.connect(channel, attempt.peerMaxMessage);
      return channel;
    }
    const key = addressKey(to.domain, to.port);
    const destination = this.destinations.get(key) ?? this.describe(to);
    if (destination.waiting.size === 0 && destination.handshakes < handshakeLimit(destination)) {
      this.start(channel, attempt, destination);
    } else {
      channel.localPort = destination.localPort;
      channel.onAnswered = () => destination.waiting.delete(channel);
      destination.waiting.set(channel, attempt);
    }
    this.destinations.set(key, destination);
    return channel;
  }

  /** The connects that have no ring yet. */
  waiting(): RingChannel[] {
    return [...this.destinations.values()].flatMap(({ waiting }) => [...waiting.keys()]);
  }

  private sharedRings(partner: number): StreamRing[] {
    return [...this.rings.all].filter(
      (ring) => ring.role === 'shared' && ring.binding.partner === partner && ring.isSound(),
    );
  }

  /** Only a registration tells a missing domain from a missing ring. */
  private isGone(partner: number): boolean {
    if (this.sharedRings(partner).length > 0) return false;
    try {
      const binding = { port: ephemeralPort(), partner, size: MIN_RING_SIZE };
      this.rings.close(this.rings.open(binding, 'single'));
      return false;
    } catch (error) {
      return hasCode(error, 'ESRCH');
    }
  }

  private describe({ domain, port }: Address): Destination {
    let extended;
    for (const ring of this.rings.all) {
      extended ??= ring.links.get(addressKey(domain, port))?.extended;
    }
    return { extended, localPort: 0, handshakes: 0, waiting: new Map() };
  }

  private start(channel: RingChannel, attempt: Attempt, destination: Destination): void {
    const ring = this.ringFor(channel.remote, attempt.ringSize, destination.extended);
    destination.handshakes++;
    destination.localPort = ring.binding.port;
    channel.onAnswered = () => {
      if (channel.session.state === 'open') destination.extended = channel.extended;
      destination.handshakes--;
      // Not at once: many may be being closed together.
      if (destination.waiting.size > 0) process.nextTick(this.startNext, channel.remote);
      else this.startNext(channel.remote);
    };
    ring.connect(channel, attempt.peerMaxMessage);
  }

  private readonly startNext = ({ domain, port }: Address): void => {
    const destination = this.destinations.get(addressKey(domain, port));
    if (!destination) return;
    for (const [channel, attempt] of destination.waiting) {
      if (destination.handshakes >= handshakeLimit(destination)) return;
      destination.waiting.delete(channel);
      try {
        this.start(channel, attempt, destination);
      } catch (error) {
        channel.fail(error as Error);
      }
    }
    if (destination.handshakes === 0) this.destinations.delete(addressKey(domain, port));
  };

  private ringFor(to: Address, size: number | undefined, extended?: boolean): StreamRing {
    const usable = this.sharedRings(to.domain).filter(
      (ring) => ring.binding.size === (size ?? ring.binding.size) && !ring.isStalled,
    );
    const isSafe = (ring: StreamRing): boolean => {
      const links = flowControlOf(ring);
      return extended !== false && links.includes(true) && !links.includes(false);
    };
    const best = usable.find(isSafe) ?? usable.find((ring) => ring.channelCount === 0);
    if (best) return best;

    const [leastUsed] = usable.sort((a, b) => a.channelCount - b.channelCount);
    if (leastUsed && usable.length >= MAX_RINGS_PER_DOMAIN) return leastUsed;
    const spare = this.makeRoom();
    const hasPlenty = spare.rings > PLENTY.rings && spare.pages > PLENTY.pages;
    if (leastUsed && !hasPlenty) return leastUsed;
    return this.openRing(to, 0, size, spare, leastUsed ? DEFAULT_RING_SIZE : SHARED_RING_SIZE);
  }

  /** Gives up idle rings if the domain is getting short, and returns what it has left. */
  private makeRoom(): typeof PLENTY {
    const spare = this.domain.spare();
    if (spare.rings > PLENTY.rings && spare.pages > PLENTY.pages) return spare;
    const before = this.rings.all.size;
    this.rings.closeIdle();
    return this.rings.all.size === before ? spare : this.domain.spare();
  }

  private openRing(
    to: Address,
    localPort: number,
    wanted: number | undefined,
    spare: typeof PLENTY,
    usual: number,
  ): StreamRing {
    const size = wanted ?? (spare.pages > PLENTY.pages ? usual : SMALL_RING_SIZE);
    if (spare.rings <= RESERVE.rings || spare.pages - ringPages(size) < RESERVE.pages) {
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
        return this.rings.open(binding, localPort ? 'single' : 'shared');
      } catch (error) {
        if (hasCode(error, 'ESRCH')) throw new ArgoError('ESRCH', 'connect', to);
        if (!hasCode(error, 'EEXIST')) throw error;
        if (localPort || attempt === PORT_ATTEMPTS)
          throw new ArgoError('EADDRINUSE', 'bind', { domain: this.domain.id, port: binding.port });
      }
    }
  }
}
