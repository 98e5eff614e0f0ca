import { addressKey } from '../../../abi/address';
import { ArgoError } from '../../../abi/errors';
import type { DomainRecord } from '../../../domains/contract';
import { scheduler, type Timer } from '../../../loop/scheduler';
import { MAX_HANDSHAKES } from '../../../support/tuning';
import type { Dial, Sink } from '../../contract';
import type { RingContext } from '../context';
import { DRIVER_BACKLOG } from '../protocol/frames';
import { RingChannel } from './channel';
import type { ClientPorts } from './client-ports';
import { findPeerRing, type PeerRing } from './peer-ring';

/** A SYN is lost with a listener that restarts. After two such spans of silence, it holds up no other. */
const SILENCE_MS = 250;

/** A listener that connects are on their way to. */
interface Destination {
  readonly key: number;
  readonly peer: DomainRecord | undefined;
  /** Undefined until it has accepted a stream. */
  extended: boolean | undefined;
  /** Where the last SYN came from. */
  localPort: number;
  readonly handshakes: Set<RingChannel>;
  readonly waiting: Map<RingChannel, Dial>;
  timer?: Timer;
  isSilent?: boolean;
}

/** A SYN beyond a driver's backlog would stall its ring, and accepting does not start it again. */
function hasRoom({ extended, handshakes }: Destination): boolean {
  if (extended === undefined) return handshakes.size === 0;
  return handshakes.size < (extended ? MAX_HANDSHAKES : DRIVER_BACKLOG);
}

/** Paces the SYNs to each listener. The first goes alone: its answer says which rings suit the rest. */
export class HandshakePacer {
  private readonly destinations = new Map<number, Destination>();
  private lastId = Math.random() * 2 ** 32;

  constructor(
    private readonly context: RingContext,
    private readonly ports: ClientPorts,
  ) {}

  connect(dial: Dial, sink: Sink): RingChannel {
    const { to } = dial;
    this.context.assertOpen('connect');
    const peerRing = this.probe(dial);
    const channel = new RingChannel(this.context, to, (this.lastId = (this.lastId + 1) | 0), sink);
    const { domains } = this.context.hypervisor;
    const peer = dial.peer ?? domains.get(to.domain);
    domains.assertLive(peer, 'connect', to);
    if (dial.localPort !== 0) {
      this.ports.portFor(dial).connect(channel, peerRing, peer);
      return channel;
    }
    const key = addressKey(to.domain, to.port);
    const known = this.destinations.get(key);
    if (known && !domains.isLive(known.peer)) this.startNext(known);
    const destination: Destination = this.destinations.get(key) ?? {
      key,
      peer,
      extended: this.ports.isExtended(to),
      localPort: 0,
      handshakes: new Set(),
      waiting: new Map(),
    };
    if (destination.waiting.size === 0 && hasRoom(destination)) {
      this.start(channel, dial, destination, peerRing);
    } else {
      channel.localPort = destination.localPort;
      channel.onAnswered = () => destination.waiting.delete(channel);
      destination.waiting.set(channel, dial);
      destination.timer ??= scheduler.every(SILENCE_MS, this.review.bind(this, destination));
    }
    return channel;
  }

  /** The connects that have no ring yet. */
  waiting(): RingChannel[] {
    return [...this.destinations.values()].flatMap(({ waiting }) => [...waiting.keys()]);
  }

  /** Unlike a refused send or registration, notify leaves nothing in Xen's log. */
  private probe({ to, willRetry }: Dial): PeerRing {
    const found = findPeerRing(this.context, to);
    if (found.exists) return found;
    if (found.error) throw new ArgoError(found.error, 'connect', to);
    const isGone = !willRetry && !this.context.hypervisor.domains.probe(to.domain);
    throw new ArgoError(isGone ? 'ESRCH' : 'ECONNREFUSED', 'connect', to);
  }

  private start(channel: RingChannel, dial: Dial, to: Destination, peerRing: PeerRing): void {
    const port = this.ports.portFor(dial, to.extended);
    this.destinations.set(to.key, to);
    to.handshakes.add(channel);
    to.localPort = port.binding.port;
    channel.onAnswered = () => {
      if (channel.session.state === 'open') to.extended = channel.extended;
      to.isSilent = false;
      to.handshakes.delete(channel);
      // Not at once: many may be being closed together.
      if (to.waiting.size > 0) scheduler.soon(this.startNext, to);
      else this.startNext(to);
    };
    port.connect(channel, peerRing, to.peer);
  }

  private readonly startNext = (to: Destination): void => {
    const { domains } = this.context.hypervisor;
    if (!domains.isLive(to.peer)) to.handshakes.clear();
    for (const [channel, dial] of to.waiting) {
      if (!hasRoom(to)) return;
      to.waiting.delete(channel);
      try {
        domains.assertLive(to.peer, 'connect', dial.to);
        this.start(channel, dial, to, this.probe(dial));
      } catch (error) {
        channel.fail(error as Error);
      }
    }
    to.timer?.cancel();
    delete to.timer;
    if (to.handshakes.size === 0 && this.destinations.get(to.key) === to)
      this.destinations.delete(to.key);
  };

  private review(to: Destination): void {
    // The driver answers only when its application accepts, which may take any time.
    if (to.isSilent && to.extended !== false) to.handshakes.clear();
    to.isSilent = !to.isSilent;
    this.startNext(to);
  }
}
