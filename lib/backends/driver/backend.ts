import type { Address } from '../../abi/address';
import { XEN_ARGO_DOMID_ANY } from '../../abi/constants';
import { ERRNO } from '../../abi/errno';
import { ArgoError } from '../../abi/errors';
import { PERMANENT } from '../../domains/contract';
import { DomainTable } from '../../domains/table';
import { XenstoreDirectory } from '../../domains/xenstore/directory';
import { Lifetime } from '../../loop/lifetime';
import { scheduler, type Timer } from '../../loop/scheduler';
import { isShortage } from '../../support/failures';
import { trace } from '../../support/trace';
import { DEFAULT_RING_SIZE } from '../../support/validate';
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
  Backend,
} from '../contract';
import { registerError } from '../rings/hypervisor/shared/register-error';
import { DATAGRAM_DEVICE, STREAM_DEVICE } from '../rings/hypervisor/xen/detect';
import { DATAGRAM_TYPE } from '../rings/protocol/frames';
import { isGone, learnOwnId, UNKNOWN_ID } from './availability';
import { DriverChannel } from './channel';
import { ControlPorts } from './control';
import { Datagrams, DriverPort } from './datagrams';
import { Descriptor } from './descriptor';
import { ListeningPort } from './listener';
import { RestoreWatch } from './restore-watch';
import { RingUnblocker } from './ring-unblocker';

/** The driver tells of no dead domain and no restore, so we look this often. */
const REVIEW_MS = 1000;
/** What binding gives where the cause is the partner. */
const ABOUT_PEER: number[] = [ERRNO.ESRCH, ERRNO.ECONNREFUSED, ERRNO.EPERM, ERRNO.EACCES];

/** Sockets on the argo-linux driver's devices. See docs/openxt.md. */
export class DriverBackend extends Lifetime implements Backend {
  readonly name = 'driver';
  domain = learnOwnId();
  readonly crossProcess = true;
  readonly capabilities: Capabilities = Object.freeze({
    rawOperations: false,
    halfClose: false,
    keepAlive: false,
    messageTypes: false,
    handover: false,
  });
  readonly lifetime: Lifetime = this;
  readonly domains = new DomainTable(new XenstoreDirectory(), {
    trustMs: REVIEW_MS,
    probe: (domain) =>
      domain === 0 || domain === this.domain ? PERMANENT : isGone(domain) ? 0 : 1,
  });
  readonly datagrams = new Datagrams();
  /** All that hold a descriptor. */
  readonly channels = new Set<DriverChannel>();
  readonly controlPorts = new ControlPorts();
  readonly unblocker: RingUnblocker = new RingUnblocker(this);
  readonly listeners = new Set<ListeningPort>();

  private readonly restores = new RestoreWatch(this.domain);
  private readonly reviews: Timer = scheduler.onSlowClock(REVIEW_MS, () => {
    try {
      this.review();
    } catch (error) {
      // The next review may have a descriptor to spare.
      if (!isShortage(error)) throw error;
    }
  });

  connect({ to, peer, localPort, ringSize = DEFAULT_RING_SIZE }: Dial, sink: Sink): Channel {
    this.assertOpen('connect');
    if (peer) this.domains.assertLive(peer, 'connect', to);
    const remote = { domain: to.domain, port: to.port };
    const control = this.controlPorts.forClient(remote, localPort);
    const binding = { port: control?.localPort ?? localPort, partner: to.domain, size: ringSize };
    let channel;
    try {
      channel = new DriverChannel(this, this.sendSyn(binding, remote), remote, control);
    } catch (error) {
      control?.close();
      throw error;
    }
    channel.awaitAnswer(sink);
    return channel;
  }

  listen(binding: Binding, acceptor: Acceptor): Listener {
    this.assertOpen('listen');
    for (const port of this.listeners) {
      const same = port.binding.port === binding.port && port.binding.partner === binding.partner;
      if (same && !port.isListening) return port.serve(acceptor);
    }
    const descriptor = this.mustBind(STREAM_DEVICE, binding);
    return new ListeningPort(this, descriptor, binding).serve(acceptor);
  }

  bind(binding: Binding, type: number, sink: DatagramSink): DatagramPort {
    this.assertOpen('bind');
    if (type !== DATAGRAM_TYPE) {
      const detail = 'the argo-linux driver has only the default message type';
      throw new ArgoError('ENOTSUP', 'bind', undefined, detail);
    }
    return new DriverPort(this.datagrams, this.mustBind(DATAGRAM_DEVICE, binding), binding, sink);
  }

  protected release(): void {
    this.reviews.cancel();
    for (const channel of this.channels) channel.release();
    for (const listener of this.listeners) listener.close();
    this.datagrams.close();
    this.unblocker.close();
    this.restores.close();
    this.domains.close();
  }

  private get ports(): (ListeningPort | DriverPort)[] {
    return [...this.listeners, ...this.datagrams.ports];
  }

  private sendSyn(binding: Binding, to: Address): Descriptor {
    const descriptor = this.tryBind(STREAM_DEVICE, binding);
    if (typeof descriptor === 'number') {
      if (ABOUT_PEER.includes(-descriptor)) throw new ArgoError(descriptor, 'connect', to);
      throw registerError(descriptor, this.domain, binding);
    }
    const errno = descriptor.connect(to);
    if (errno >= 0) return descriptor;
    descriptor.close();
    throw new ArgoError(errno, 'connect', to);
  }

  /** Connections that are closed, and only wait for their peers to read, give way. */
  private tryBind(device: string, binding: Binding): Descriptor | number {
    for (;;) {
      const result = Descriptor.bind(device, binding);
      const taken = result === -ERRNO.EADDRINUSE;
      if (!taken && result !== -ERRNO.ENOSPC && result !== -ERRNO.EMFILE) return result;
      const parting = [...this.channels].find(
        (channel) => channel.isParting && (!taken || channel.localPort === binding.port),
      );
      if (!parting) return result;
      parting.release();
    }
  }

  private mustBind(device: string, binding: Binding): Descriptor {
    const result = this.tryBind(device, binding);
    if (typeof result === 'number') throw registerError(result, this.domain, binding);
    return result;
  }

  private review(): void {
    const id = this.restores.look(this.domain);
    if (id !== undefined) this.recover(id);
    for (const channel of [...this.channels]) channel.review();
    this.unblocker.review();
    this.noticeDeaths();
  }

  private noticeDeaths(): void {
    const { ports } = this;
    const peers = new Set(ports.map(({ binding }) => binding.partner));
    for (const { remote } of this.channels) peers.add(remote.domain);
    for (const domain of peers) {
      if (this.closed || domain === XEN_ARGO_DOMID_ANY || this.domains.probe(domain)) continue;
      trace('domain %d is gone', domain);
      for (const channel of [...this.channels]) {
        if (channel.remote.domain === domain) channel.cutOff("the peer's domain is gone");
      }
      for (const port of ports) {
        if (port.binding.partner === domain)
          port.fail(registerError(-ERRNO.ESRCH, this.domain, port.binding));
      }
    }
  }

  /** The driver has registered its rings again, with the partners that they had. */
  private recover(id: number): void {
    const former = this.domain;
    this.domain = id;
    this.domains.forgetProbes();
    trace('this domain was restored');
    const ports = former === UNKNOWN_ID || former === id ? [] : this.ports;
    for (const channel of [...this.channels]) {
      channel.cutOff('this domain was restored or migrated');
    }
    for (const port of ports) {
      if (port.binding.partner !== former || !this.ports.includes(port)) continue;
      const binding = { ...port.binding, partner: id };
      const device = port instanceof ListeningPort ? STREAM_DEVICE : DATAGRAM_DEVICE;
      // Not knowing the new id must not open the port to every domain.
      const result = id === UNKNOWN_ID ? -ERRNO.ESRCH : this.tryBind(device, binding);
      if (typeof result === 'number') port.fail(registerError(result, this.domain, port.binding));
      else {
        port.descriptor.close();
        port.use(result, binding);
      }
    }
    this.noticeDeaths();
    this.reportRestored();
  }
}
