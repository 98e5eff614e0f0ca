import { ArgoError } from '../../abi/errors';
import type { DomainTable } from '../../domains/table';
import type {
  Acceptor,
  Binding,
  Capabilities,
  Channel,
  DatagramPort,
  DatagramSink,
  Dial,
  Listener,
  Sink,
  Spare,
  Backend,
  BackendName,
  TrunkEvents,
} from '../contract';
import type { RingContext } from './context';
import { RingPort, RingSender } from './datagrams';
import type { HeldRing, Hypercalls } from './hypervisor/contract';
import { ClientPorts } from './streams/client-ports';
import { HandshakePacer } from './streams/handshakes';
import type { StreamPort } from './streams/stream-port';
import { StreamPorts } from './streams/stream-ports';
import { RingBudget } from './trunk/budget';
import { TrunkedPort } from './trunk/datagram-port';

const CAPABILITIES: Capabilities = Object.freeze({
  rawOperations: true,
  halfClose: true,
  keepAlive: true,
  messageTypes: true,
  handover: false,
});

/** Streams and datagrams on rings of our own, on either hypervisor. */
export class RingBackend implements Backend {
  readonly name: BackendName;
  readonly crossProcess: boolean;
  readonly domains: DomainTable;
  readonly place: string | undefined;
  readonly hypercalls: Hypercalls;
  readonly capabilities = CAPABILITIES;
  readonly datagrams: RingSender;
  trunks: RingBudget | undefined;
  private readonly ports: StreamPorts;
  private readonly handshakes: HandshakePacer;

  constructor(readonly lifetime: RingContext) {
    const { hypervisor } = lifetime;
    this.name = hypervisor.name;
    this.crossProcess = hypervisor.crossProcess;
    this.domains = hypervisor.domains;
    this.place = hypervisor.place;
    this.hypercalls = hypervisor.hypercalls;
    const ports = (this.ports = new StreamPorts(lifetime));
    const handshakes = (this.handshakes = new HandshakePacer(
      lifetime,
      new ClientPorts(lifetime, ports),
    ));
    this.datagrams = new RingSender(lifetime, this.connect.bind(this));
    lifetime.onRestore = (formerId) => {
      ports.followRestore(formerId);
      this.trunks?.followRestore(formerId);
      const detail = 'this domain was restored or migrated';
      for (const channel of handshakes.waiting()) {
        channel.fail(new ArgoError('ECONNRESET', 'connect', channel.remote, detail));
      }
    };
    lifetime.onRelease = () => {
      for (const channel of handshakes.waiting()) channel.close('abort');
      this.datagrams.close();
      this.trunks?.close();
      ports.closeAll();
    };
  }

  get domain(): number {
    return this.lifetime.id;
  }

  heldRings(): HeldRing[] {
    return this.lifetime.hypervisor.heldRings();
  }

  spare(): Spare {
    const { lifetime, ports } = this;
    const { rings, pages } = ports.spare();
    return { rings, pages: lifetime.hypervisor.pageLimit ? pages : Infinity };
  }

  useTrunks(events: TrunkEvents): void {
    this.ports.budget = this.trunks = new RingBudget(this.lifetime, this.ports, events);
  }

  connect(dial: Dial, sink: Sink): Channel {
    return this.handshakes.connect(dial, sink);
  }

  listen(binding: Binding, acceptor: Acceptor): Listener {
    const { ports } = this;
    this.lifetime.assertOpen('listen');
    // The port of a closed listener lasts as long as its connections, and the next takes it over.
    const isLeftOver = (old: StreamPort): boolean =>
      old.role === 'listener' &&
      !old.acceptor &&
      old.binding.port === binding.port &&
      old.isSound();
    const port =
      ports.withPartner(binding.partner).find(isLeftOver) ?? ports.open(binding, 'listener');
    port.serve(acceptor);
    let isOpen = true;
    return {
      close() {
        if (!isOpen) return;
        isOpen = false;
        port.acceptor = undefined;
        ports.review(port);
      },
    };
  }

  bind(binding: Binding, type: number, sink: DatagramSink): DatagramPort {
    const { lifetime, trunks } = this;
    if (trunks) {
      const port = new TrunkedPort(lifetime, binding, type, sink);
      trunks.add(port);
      return port;
    }
    // Only a PV domain is short of pages.
    const size = lifetime.hypervisor.pageLimit ? binding.size : (binding.fullSize ?? binding.size);
    return new RingPort(lifetime, { ...binding, size }, type, sink);
  }

  onRestored(listener: () => void): () => void {
    return this.lifetime.onRestored(listener);
  }
}
