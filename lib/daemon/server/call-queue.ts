import type { Acceptor, Backend, Channel, Listener, Sink } from '../../backends/contract';
import type { Bound, Port } from './ports';
import { Relay } from './relay';

/**
 * The calls to one port that have had no answer. A caller hears nothing until a server has accepted,
 * so a call can be offered again if its server goes first. Each counts as one of its user's streams.
 */
export class CallQueue implements Acceptor {
  readonly isEnding = false;
  readonly onFailure = this.end.bind(this);
  /** Each, oldest first, with the server that the policy was asked about, and whether that was offered it. */
  private readonly calls = new Map<Relay, { bound: Bound; isOffered: boolean }>();
  private readonly listener: Listener;

  constructor(
    backend: Backend,
    private readonly port: Port,
    readonly stallTimeout: number,
  ) {
    this.listener = backend.listen(port.request, this);
  }

  accept(channel: Channel): Sink | undefined {
    const { client } = this.port.bounds[0]!;
    const refund = client.account.takeCall(channel.remote.domain);
    if (!refund) return undefined;
    const call = new Relay(client);
    // A listener's ring lasts as long as its streams do, and so does the charge for it.
    call.cleanups.push(refund, client.account.takeRing(this.port.request, 'listen'));
    call.adopt(channel, () => this.calls.delete(call), this.route.bind(this, call));
    return call;
  }

  end(error?: Error): void {
    this.port.close(error);
  }

  /** Call it when a server has come or gone. */
  review(): void {
    if (this.port.bounds.length === 0) this.listener.close();
    for (const [call, { bound, isOffered }] of this.calls) {
      if (!isOffered || !bound.owner) this.route(call);
    }
  }

  private route(call: Relay): void {
    const [bound] = this.port.bounds;
    const isAllowed = bound && (bound === this.calls.get(call)?.bound || call.admit(bound.client));
    call.attach(undefined);
    if (!isAllowed) {
      call.finish();
      return;
    }
    this.calls.set(call, { bound, isOffered: !!bound.owner });
    bound.owner?.offer?.(call);
  }
}
