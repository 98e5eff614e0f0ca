import type { Address } from '../../abi/address';
import { XEN_ARGO_DOMID_ANY } from '../../abi/constants';
import { ERRNO } from '../../abi/errno';
import { ArgoError } from '../../abi/errors';
import { scheduler, type Timer } from '../../loop/scheduler';
import type { Acceptor, Binding, Listener } from '../contract';
import { DRIVER_BACKLOG } from '../rings/protocol/frames';
import type { DriverBackend } from './backend';
import { DriverChannel } from './channel';
import { type Descriptor, READABLE } from './descriptor';

const ACCEPTS_PER_TURN = 10 * DRIVER_BACKLOG;

/**
 * A listening descriptor, and the connections that share its ring. The ring lasts as long as they
 * do, and without the descriptor it would leave SYNs unanswered and refuse a new listener. So the
 * descriptor stays too: it refuses connections, until a new listener takes it over.
 */
export class ListeningPort {
  private acceptor: Acceptor | undefined;
  private stallTimeout = Infinity;
  private closed = false;
  private readonly channels = new Set<DriverChannel>();
  private readonly stalls = new Map<DriverChannel, Timer | undefined>();

  constructor(
    private readonly backend: DriverBackend,
    public descriptor: Descriptor,
    public binding: Binding,
  ) {
    this.use(descriptor, binding);
    backend.listeners.add(this);
  }

  get isListening(): boolean {
    return this.acceptor !== undefined;
  }

  /** Whether an unread channel may be holding up the ring. */
  get isStalled(): boolean {
    return this.stalls.size > 0;
  }

  get newestClients(): Address[] {
    return [...this.channels].slice(-DRIVER_BACKLOG).map(({ remote }) => remote);
  }

  serve(acceptor: Acceptor): Listener {
    this.acceptor = acceptor;
    this.stallTimeout = acceptor.stallTimeout;
    let serving = true;
    return {
      close: () => {
        if (!serving) return;
        serving = false;
        this.acceptor = undefined;
        if (this.channels.size === 0) this.close();
      },
    };
  }

  use(descriptor: Descriptor, binding: Binding): void {
    this.descriptor = descriptor;
    this.binding = binding;
    descriptor.listen();
    descriptor.onReady(READABLE, this.acceptAll);
  }

  fail(error: ArgoError): void {
    const { acceptor } = this;
    this.close();
    acceptor?.onFailure(error);
  }

  setStalled(channel: DriverChannel, stalled: boolean): void {
    this.stalls.get(channel)?.cancel();
    this.stalls.delete(channel);
    if (!stalled) return;
    const judge = (): void => {
      this.judge(channel);
    };
    const limited = this.stallTimeout !== Infinity;
    this.stalls.set(channel, limited ? scheduler.every(this.stallTimeout, judge) : undefined);
  }

  /** `midFlow` if data was still coming, so that the ring may have stalled on it. */
  leave(channel: DriverChannel, midFlow: boolean): void {
    this.setStalled(channel, false);
    this.channels.delete(channel);
    if (this.channels.size === 0 && !this.acceptor) this.close();
    else if (midFlow && !this.closed) this.restart();
  }

  close(): void {
    if (this.closed) return;
    this.closed = true;
    this.descriptor.close();
    this.backend.listeners.delete(this);
  }

  private readonly acceptAll = (): void => {
    for (let i = 1; i <= ACCEPTS_PER_TURN && !this.closed; i++)
      if (!this.acceptOne(i % DRIVER_BACKLOG === 0)) return;
  };

  /** False if no SYN was waiting. `wasFull` if one behind it may have stalled the ring. */
  private acceptOne(wasFull: boolean): boolean {
    const result = this.descriptor.accept();
    if (result === -ERRNO.EAGAIN) return false;
    // Out of descriptors or memory: the driver has dropped that SYN, and takes the next.
    if (typeof result === 'number') {
      if (wasFull) this.restart();
      return true;
    }

    const { descriptor, remote } = result;
    const control = this.backend.controlPorts.forServer(remote, descriptor.port);
    const channel = new DriverChannel(this.backend, descriptor, remote, control, this);
    this.channels.add(channel);
    if (wasFull) this.restart();
    let sink;
    try {
      sink = this.acceptor?.accept(channel);
    } finally {
      if (!sink) channel.release();
    }
    if (sink) channel.open(sink);
    return true;
  }

  private restart(): void {
    this.backend.unblocker.restart(this.newestClients);
  }

  /** The driver does not show whose messages wait in the ring, so any neighbour counts. */
  private judge(channel: DriverChannel): void {
    const isPublic = this.isListening && this.binding.partner === XEN_ARGO_DOMID_ANY;
    if (this.channels.size === 1 && !isPublic) return;
    const detail =
      `it was not read for ${this.stallTimeout} ms and, the driver having no flow control, held ` +
      'up the other connections of its server. See stallTimeout';
    channel.fail(new ArgoError('ENOBUFS', 'read', channel.remote, detail));
  }
}
