// The ports that the daemon has open. A port belongs to the daemon, and a client's server or socket is
// only bound to it. So with `handover` several can be bound at once, of which the newest is served, and
// the last one stays bound for a while after it has gone. What arrives meanwhile waits in the port's queue.
import { XEN_ARGO_DOMID_ANY as ANY } from '../../abi/constants';
import { ArgoError } from '../../abi/errors';
import type { Backend, Binding } from '../../backends/contract';
import type { DomainRecord } from '../../domains/contract';
import { selects } from '../../domains/match';
import { scheduler, type Timer } from '../../loop/scheduler';
import { CallQueue } from './call-queue';
import { type Client, userOf } from './client';
import type { ClientWriter } from './client-writer';
import { type Arrival, DatagramQueue } from './datagram-queue';
import type { Grantee, Request } from './gate';
import type { Refund } from './quotas';
import type { Relay } from './relay';

/** A listener's, or with a message type a datagram socket's. */
export type PortRequest = Binding & ({ stallTimeout: number } | { type: number });

/** A client's server or socket. */
export interface Owner {
  /** A server must answer the call, or finish it. */
  offer?(call: Relay): void;
  /** Where a socket's datagrams go. */
  readonly output?: { writer: ClientWriter; id: number };
  /** The last call. */
  onClosed(error?: Error): void;
}

/** One port and partner. */
export class Port {
  /** The one that is served comes first. It is empty only once the port is closed. */
  readonly bounds: Bound[] = [];
  readonly queue: CallQueue | DatagramQueue;

  /** @param unlist - Lets nobody else be bound to it. */
  constructor(
    backend: Backend,
    readonly request: PortRequest,
    readonly partner: DomainRecord,
    readonly unlist: () => void,
  ) {
    this.queue =
      'type' in request
        ? new DatagramQueue(backend, this, request.type)
        : new CallQueue(backend, this, request.stallTimeout);
  }

  close(error?: Error): void {
    for (const bound of this.bounds.toReversed()) bound.close(error);
  }
}

/** One client's hold on a port. The policy governs it for as long as it lasts. */
export class Bound implements Grantee {
  port: Port | undefined;
  refund: Refund | undefined;
  /** A socket has asked for a batch, and has yet to get it. */
  isWanted = false;
  /** With `handover`: what a socket was sent and has not confirmed. If it goes, that is its successor's. */
  unconfirmed: Arrival[] = [];
  private timer: Timer | undefined;

  /** @param owner - Undefined once that has gone, while this waits for a successor. */
  constructor(
    readonly client: Client,
    readonly request: PortRequest,
    readonly asked: Request,
    public owner?: Owner,
  ) {}

  ask(): void {
    this.isWanted = true;
    if (this.port?.queue instanceof DatagramQueue) this.port.queue.supply();
  }

  /** Its owner has closed or died. */
  leave(isFinal = false): void {
    const { owner, port } = this;
    const { handover } = this.request;
    if (isFinal || !handover || port?.bounds.length !== 1 || port.queue.isEnding) {
      this.close();
      return;
    }
    this.owner = undefined;
    this.timer = scheduler.after(handover.ms, this.close.bind(this));
    port.queue.review(this);
    owner?.onClosed();
  }

  /** As leave(), but unless another is to get them, its owner first gets the datagrams that were accepted. */
  drain(isFinal: boolean): void {
    this.unconfirmed = [];
    const isLast = this.port?.bounds.length === 1 && (isFinal || !this.request.handover);
    if (isLast || this.port?.queue.isEnding) this.port!.queue.end();
    else this.leave();
  }

  close(error?: Error): void {
    const { owner, port, refund } = this;
    const hasNoSuccessor = this.timer && port?.bounds.length === 1;
    if (hasNoSuccessor && port.queue instanceof DatagramQueue && port.queue.holdsAny()) {
      const where = `port ${this.request.port} of user ${userOf(this.client)}`;
      this.client.log(new Error(`dropped the datagrams that waited for a successor on ${where}`));
    }
    this.owner = this.port = this.refund = undefined;
    this.timer?.cancel();
    this.client.gate.forget(this);
    refund?.();
    port?.bounds.splice(port.bounds.indexOf(this), 1);
    if (port?.bounds.length === 0) port.unlist();
    port?.queue.review(this);
    owner?.onClosed(error);
  }

  revoke(error: Error): void {
    this.close(error);
  }
}

const typeOf = (request: PortRequest): number => ('type' in request ? request.type : -1);
/** A socket that has not asked for `handover` can only be the last successor. */
const since = ({ request }: Bound): number => request.handover?.since ?? Infinity;

export class Ports {
  /** By number, and then by partner. This domain is `'self'`, since a restore can change its id. */
  private readonly all = new Map<number, Map<number | 'self', Port>>();
  private incarnations = new Set<number>();

  constructor(private readonly backend: Backend) {
    this.followBoots();
    backend.domains.onChange(this.followBoots.bind(this));
  }

  /** Throws, having kept nothing. */
  bind(client: Client, request: PortRequest, subject: DomainRecord, owner?: Owner): Bound {
    const { caller, account, gate } = client;
    const syscall = 'type' in request ? 'bind' : 'listen';
    const asked = { caller, subject, syscall, localPort: request.port } as const;
    const bound = new Bound(client, request, asked);
    try {
      gate.grant(asked, bound);
      this.assertNotReserved(client, request.port, syscall);
      const found = this.findToShare(request);
      bound.refund = account.takeRing(found?.request ?? request, syscall);
      (bound.port = found ?? this.open(request, subject)).bounds.unshift(bound);
      // The id may have passed on since the decision.
      if (!gate.isLive(asked))
        throw new ArgoError('ESRCH', syscall, { domain: subject.domain, port: request.port });
    } catch (error) {
      bound.close();
      throw error;
    }
    const { bounds, queue } = bound.port;
    bound.owner = owner;
    // An older server can bind later: when a guest boots, or when the daemon has restarted.
    bounds.sort((a, b) => since(b) - since(a));
    if (owner) bounds.find((each) => !each.owner)?.close();
    queue.review(bound);
    return bound;
  }

  /** With `handover` a user has the port for all partners, or another's ring could take the calls to one for `'any'`. */
  assertNotReserved(client: Client, port: number, syscall: string): void {
    for (const { bounds } of this.all.get(port)?.values() ?? []) {
      const holder = bounds.find(({ request }) => request.handover)?.client;
      if (!holder || userOf(holder) === userOf(client)) continue;
      const at = { domain: this.backend.domain, port };
      throw new ArgoError('EADDRINUSE', syscall, at, 'another user holds this port for a handover');
    }
  }

  /** The daemon is stopping. */
  endAll(): void {
    for (const ports of this.all.values()) for (const { queue } of ports.values()) queue.end();
  }

  private keyOf(partner: number): number | 'self' {
    return partner === this.backend.domain ? 'self' : partner;
  }

  private findToShare(request: PortRequest): Port | undefined {
    const { domains } = this.backend;
    const key = this.keyOf(request.partner);
    const port = this.all.get(request.port)?.get(key);
    if (!port?.bounds.every((bound) => bound.request.handover)) return undefined;
    if (key === 'self' || key === ANY || domains.isLive(domains.latest(port.partner)))
      return typeOf(port.request) === typeOf(request) ? port : undefined;
    // What waits there is from an earlier domain with this id.
    port.queue.end(new ArgoError('ESRCH', 'bind', { domain: key, port: request.port }));
    return undefined;
  }

  private open(request: PortRequest, subject: DomainRecord): Port {
    const { all, backend } = this;
    const key = this.keyOf(request.partner);
    const others = all.get(request.port) ?? new Map<number | 'self', Port>();
    const unlist = (): void => {
      if (others.get(key) === port && others.delete(key) && others.size === 0)
        all.delete(request.port);
    };
    const port: Port = new Port(backend, request, subject, unlist);
    all.set(request.port, others.set(key, port));
    return port;
  }

  /** A server that has gone would have opened its port to these guests, so their calls wait too. */
  private followBoots(): void {
    const listed = this.backend.domains.listed();
    const booted = listed.filter(({ incarnation }) => !this.incarnations.has(incarnation));
    this.incarnations = new Set(listed.map(({ incarnation }) => incarnation));
    for (const ports of booted.length > 0 ? this.all.values() : []) {
      const firsts = Array.from(ports.values(), ({ bounds }) => bounds[0]!);
      const model = firsts.findLast(({ request }) => request.handover?.follows.length);
      if (!model || firsts.some(({ owner }) => owner)) continue;
      const { follows, ...rest } = model.request.handover!;
      for (const guest of booted) {
        if (!follows.some((pattern) => pattern === 'each' || selects({ pattern }, guest))) continue;
        // It follows nobody itself, or the port could be held for ever.
        const handover = { ...rest, follows: [] };
        try {
          this.bind(
            model.client,
            { ...model.request, partner: guest.domain, handover },
            guest,
          ).leave();
        } catch {
          // The successor will hear why, when it asks for this guest.
        }
      }
    }
  }
}
