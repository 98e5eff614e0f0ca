import { hasCode } from '../../../abi/errors';
import type { DomainRecord } from '../../../domains/contract';
import type { Acceptor, Binding, Channel, Sink } from '../../contract';
import type { PortTrunk, StreamPort } from '../streams/stream-port';
import { BatchReceiver } from './batch-receiver';
import type { RingBudget } from './budget';
import type { TrunkedPort } from './datagram-port';

/** A port that is open to one guest, and can do without a ring of its own. */
export interface Tenant {
  binding: Binding;
  readonly hasRing: boolean;
  /** Whether it has a ring, and no peer depends on that just now. */
  readonly canGiveUpRing: boolean;
  /** Whether it only makes calls, so that nobody looks for its ring. */
  readonly isCaller: boolean;
  /** Throws ArgoError. */
  takeRing(): void;
  /** Unregisters it. What it has accepted is still delivered. */
  giveUpRing(): void;
  onFailure(error: Error): void;
}

/** So many of a guest's ports are remembered to have answered as peers of ours. */
const MOST_KNOWN_PORTS = 1024;
/** A guest has one stream for each process that is sending datagrams, and each can make us hold one batch. */
const MOST_SENDERS = 256;

/** What the daemon has open to one guest, and the one ring through which the guest can reach it all. */
export class Trunk implements PortTrunk, Acceptor {
  readonly stallTimeout = Infinity;
  readonly streamPorts = new Map<number, StreamPort>();
  readonly datagramPorts = new Map<number, TrunkedPort>();
  readonly senders = new Set<BatchReceiver>();
  /** The trunk's own port, while it has its ring. */
  port: StreamPort | undefined;
  /** Whether a peer may rely on the ring, so that it must stay. */
  isInUse = false;
  /** Whether some program in the guest has shown that it can use a trunk, and whether one cannot. */
  hasTrunkPeer = false;
  hasDriverPeer = false;
  /** Whether the log has said that it lacks rings. */
  isReported = false;
  /** The guest's listeners that can answer a call through the trunk. */
  readonly knownPorts = new Set<number>();

  constructor(
    public record: DomainRecord | undefined,
    private readonly budget: RingBudget,
  ) {}

  get tenants(): Tenant[] {
    return [...this.streamPorts.values(), ...this.datagramPorts.values()];
  }

  get isEmpty(): boolean {
    return this.streamPorts.size + this.datagramPorts.size === 0;
  }

  has(port: number): boolean {
    return this.streamPorts.has(port) || this.datagramPorts.has(port);
  }

  remove(tenant: Tenant): void {
    const { port } = tenant.binding;
    for (const ports of [this.streamPorts, this.datagramPorts]) {
      if (ports.get(port) === tenant) ports.delete(port);
    }
    this.budget.onChange(this);
  }

  /** A stream has opened. `calledPort` is the guest's listener, if we made the call. */
  learn(usesTrunks: boolean, calledPort?: number): void {
    const isKnown = usesTrunks ? this.hasTrunkPeer : this.hasDriverPeer;
    if (usesTrunks) this.hasTrunkPeer = true;
    else this.hasDriverPeer = true;
    if (!isKnown) this.budget.onChange(this);
    if (calledPort === undefined) return;
    if (this.knownPorts.size === MOST_KNOWN_PORTS) this.knownPorts.clear();
    if (usesTrunks) this.knownPorts.add(calledPort);
    else this.knownPorts.delete(calledPort);
  }

  /** For a port that is about to deal with a peer that may know no trunk. False if there is no room. */
  needRing(tenant: Tenant): boolean {
    return tenant.hasRing || this.budget.findRing(tenant, this);
  }

  /** The guest has called a port that is not open to it. */
  onRefused(domain: number, port: number): void {
    this.budget.events.onRefused(domain, port);
  }

  /** A call to the trunk's own port. */
  accept(channel: Channel): Sink | undefined {
    if (!channel.extended || this.senders.size >= MOST_SENDERS) return undefined;
    const sender = new BatchReceiver(this, channel);
    this.senders.add(sender);
    return sender;
  }

  /** Its ring has failed. A port that has its own hears from that. */
  onFailure(error: Error): void {
    for (const tenant of this.tenants) {
      if (!tenant.hasRing || !hasCode(error, 'ESRCH')) tenant.onFailure(error);
    }
  }
}
