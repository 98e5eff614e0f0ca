import type { Address } from '../../abi/address';
import { XEN_ARGO_DOMID_ANY } from '../../abi/constants';
import { ERRNO } from '../../abi/errno';
import { ArgoError } from '../../abi/errors';
import { PERMANENT } from '../../domains/contract';
import { DomainTable } from '../../domains/table';
import { XenstoreDirectory } from '../../domains/xenstore/directory';
import { Lifetime } from '../../loop/lifetime';
import { scheduler, type Timer } from '../../loop/scheduler';
import { TimeSlice } from '../../loop/time-slice';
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
import { isGone } from './availability';
import { DriverChannel, type ChannelContext } from './channel';
import { ControlPorts } from './control';
import { Datagrams, type DriverPort } from './datagrams';
import { DATAGRAM_TYPE, Descriptor } from './descriptor';
import { learnOwnId, UNKNOWN_ID } from './identity';
import { ListeningPort } from './listener';
import { DATAGRAM_DEVICE, STREAM_DEVICE } from './paths';
import { ReconnectionWatch } from './reconnection';
import { RingUnblocker } from './ring-unblocker';
import { SuspensionWatch } from './suspension';

/** The driver tells of no dead domain and no restore, so we look this often. */
const REVIEW_MS = 1000;
const LOOKS_FOR_ID = 5;

/** Sockets on the argo-linux driver's devices. See docs/backends.md. */
export class DriverBackend extends Lifetime implements Backend, ChannelContext {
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
  readonly datagrams = new Datagrams(new TimeSlice());
  readonly channels = new Set<DriverChannel>();
  readonly controlPorts = new ControlPorts();
  readonly unblocker: RingUnblocker = new RingUnblocker(this);

  private readonly listeners = new Set<ListeningPort>();
  private readonly restoreListeners = new Set<() => void>();
  private readonly suspension = new SuspensionWatch();
  /** dom0 is never saved, and a user who cannot learn the id cannot watch either. */
  private readonly reconnection = [0, UNKNOWN_ID].includes(this.domain)
    ? undefined
    : new ReconnectionWatch();
  private readonly reviews: Timer = scheduler.onSlowClock(REVIEW_MS, () => {
    try {
      this.review();
    } catch (error) {
      // The next review may have a descriptor to spare.
      if (!isShortage(error)) throw error;
    }
  });
  /** How many more reviews may try to learn the id, after a sign of a restore. */
  private looksLeft = 0;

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
    const port = new ListeningPort(this, descriptor, binding, () => {
      this.listeners.delete(port);
    });
    this.listeners.add(port);
    return port.serve(acceptor);
  }

  bind(binding: Binding, type: number, sink: DatagramSink): DatagramPort {
    this.assertOpen('bind');
    if (type !== DATAGRAM_TYPE) {
      const detail = 'the argo-linux driver has only the default message type';
      throw new ArgoError('ENOTSUP', 'bind', undefined, detail);
    }
    return this.datagrams.add(this.mustBind(DATAGRAM_DEVICE, binding), binding, sink);
  }

  onRestored(listener: () => void): () => void {
    const entry = (): void => {
      listener();
    };
    this.restoreListeners.add(entry);
    return () => this.restoreListeners.delete(entry);
  }

  protected setReferenced(): void {
    // Nothing here keeps the process alive.
  }

  protected release(): void {
    this.reviews.cancel();
    for (const channel of this.channels) channel.release();
    for (const listener of this.listeners) listener.close();
    this.datagrams.close();
    this.unblocker.close();
    this.reconnection?.close();
    this.domains.close();
  }

  private get ports(): (ListeningPort | DriverPort)[] {
    return [...this.listeners, ...this.datagrams.all];
  }

  private sendSyn(binding: Binding, to: Address): Descriptor {
    const descriptor = this.tryBind(STREAM_DEVICE, binding);
    if (typeof descriptor === 'number') {
      const aboutPeer = [ERRNO.ESRCH, ERRNO.ECONNREFUSED, ERRNO.EPERM, ERRNO.EACCES];
      if (aboutPeer.some((errno) => errno === -descriptor))
        throw new ArgoError(descriptor, 'connect', to);
      throw this.bindError(descriptor, binding);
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
    if (typeof result === 'number') throw this.bindError(result, binding);
    return result;
  }

  private bindError(errno: number, binding: Binding): ArgoError {
    return registerError(errno, this.domain, binding, false);
  }

  private review(): void {
    const { reconnection } = this;
    const wasSuspended = this.suspension.happened();
    if (reconnection?.works ? reconnection.happened() : wasSuspended) this.looksLeft = LOOKS_FOR_ID;
    if (this.looksLeft > 0) this.lookForRestore();
    for (const channel of [...this.channels]) {
      channel.review();
    }
    this.unblocker.review(() => [...this.listeners].flatMap((port) => port.newestClients));
    this.noticeDeaths();
  }

  private lookForRestore(): void {
    const id = learnOwnId();
    // xenstore may be slow to answer just now.
    if (--this.looksLeft > 0 && id === UNKNOWN_ID && this.domain !== UNKNOWN_ID) return;
    this.looksLeft = 0;
    // Without root nothing tells a snapshot from a restore, after which streams would wait for ever.
    if (this.reconnection?.works || id !== this.domain || id === UNKNOWN_ID) this.recover(id);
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
        if (port.binding.partner === domain) port.fail(this.bindError(-ERRNO.ESRCH, port.binding));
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
      if (typeof result === 'number') port.fail(this.bindError(result, port.binding));
      else port.move(result, binding);
    }
    this.noticeDeaths();
    for (const listener of [...this.restoreListeners]) {
      listener();
    }
  }
}
