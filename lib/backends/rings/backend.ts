import { ArgoError } from '../../abi/errors';
import type { DomainTable } from '../../domains/table';
import type {
  Acceptor,
  Binding,
  Capabilities,
  Channel,
  DatagramPort,
  DatagramSender,
  DatagramSink,
  Dial,
  Listener,
  Sink,
  Backend,
  BackendName,
} from '../contract';
import type { RingContext } from './context';
import { RingPort, RingSender } from './datagrams';
import type { HeldRing, Hypercalls } from './hypervisor/contract';
import { ClientRings } from './streams/client-rings';
import { HandshakePacer } from './streams/handshakes';
import { StreamRings } from './streams/stream-rings';

const CAPABILITIES: Capabilities = Object.freeze({
  rawOperations: true,
  halfClose: true,
  keepAlive: true,
  messageTypes: true,
});

/** Streams and datagrams on rings of our own, on either hypervisor. */
export class RingBackend implements Backend {
  readonly name: BackendName;
  readonly crossProcess: boolean;
  readonly capabilities = CAPABILITIES;
  readonly datagrams: DatagramSender;
  private readonly rings: StreamRings;
  private readonly handshakes: HandshakePacer;

  constructor(readonly lifetime: RingContext) {
    this.name = lifetime.hypervisor.name;
    this.crossProcess = lifetime.hypervisor.crossProcess;
    this.datagrams = new RingSender(lifetime);
    const rings = (this.rings = new StreamRings(lifetime));
    const handshakes = (this.handshakes = new HandshakePacer(
      lifetime,
      new ClientRings(lifetime, rings),
    ));
    lifetime.onRestore(() => {
      for (const ring of rings.all) ring.forget();
      const detail = 'this domain was restored or migrated';
      for (const channel of handshakes.waiting()) {
        channel.fail(new ArgoError('ECONNRESET', 'connect', channel.remote, detail));
      }
      rings.closeIdle();
    });
    lifetime.onRelease(() => {
      for (const channel of handshakes.waiting()) channel.close('abort');
      rings.closeAll();
    });
  }

  get domain(): number {
    return this.lifetime.id;
  }

  get domains(): DomainTable {
    return this.lifetime.hypervisor.domains;
  }

  get place(): string | undefined {
    return this.lifetime.hypervisor.place;
  }

  get hypercalls(): Hypercalls {
    return this.lifetime.hypervisor.hypercalls;
  }

  heldRings(): HeldRing[] {
    return this.lifetime.hypervisor.heldRings();
  }

  spare(): { rings: number; pages: number } {
    return this.lifetime.spare();
  }

  connect(dial: Dial, sink: Sink): Channel {
    return this.handshakes.connect(dial, sink);
  }

  listen(binding: Binding, acceptor: Acceptor): Listener {
    const { rings } = this;
    this.lifetime.assertOpen('listen');
    // The ring of a closed listener lasts as long as its connections, and the next takes it over.
    const ring =
      [...rings.all].find(
        (old) =>
          old.role === 'listener' &&
          !old.acceptor &&
          old.binding.port === binding.port &&
          old.binding.partner === binding.partner &&
          old.isSound(),
      ) ?? rings.open(binding, 'listener');
    ring.serve(acceptor);
    let isOpen = true;
    return {
      close() {
        if (!isOpen) return;
        isOpen = false;
        ring.acceptor = undefined;
        rings.review(ring);
      },
    };
  }

  bind(binding: Binding, type: number, sink: DatagramSink): DatagramPort {
    return new RingPort(this.lifetime, binding, type, sink);
  }

  onRestored(listener: () => void): () => void {
    return this.lifetime.onRestored(listener);
  }
}
