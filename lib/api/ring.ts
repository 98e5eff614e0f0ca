import { type Partner, toPartner } from '../abi/address';
import { ArgoError, hasCode } from '../abi/errors';
import { maxPayload } from '../abi/ring-math';
import type { RingContext } from '../backends/rings/context';
import type { RingSpec } from '../backends/rings/hypervisor/contract';
import type { Inbox } from '../backends/rings/inbox';
import type { Lease } from '../loop/lifetime';
import { nextTick, scheduler } from '../loop/scheduler';
import { type Message, Receiver } from '../sockets/receiver';
import type { Subscribe } from '../support/events';

/** The part of a Ring that its domain holds. It lets the Ring be collected while nobody listens. */
class Anchor {
  readonly inbox: Inbox;
  readonly lease: Lease;
  pinned: Ring | undefined;

  constructor(context: RingContext, spec: RingSpec, replace: boolean, ring: WeakRef<Ring>) {
    this.inbox = context.openInbox(spec, replace, {
      onReady: () => this.pinned?.announce(),
      onFailure: (error) => {
        // read() throws for a corrupt ring. One whose partner has died falls silent, as in Xen.
        if (!hasCode(error, 'EBADMSG', 'ESRCH')) ring.deref()?.fail(error);
      },
    });
    this.lease = context.lease((exiting) => {
      if (!exiting) ring.deref()?.close();
      this.release();
    });
  }

  release(): void {
    this.lease.end();
    this.inbox.close();
  }
}

const unreachable = new FinalizationRegistry<Anchor>((anchor) => {
  try {
    anchor.release();
  } catch {
    // There is nobody to tell. The ring's memory stays held until it is reclaimed.
  }
});

export interface RingEvents {
  readable: [];
  error: [error: ArgoError];
  close: [];
}

/**
 * A registered ring. Emits `readable` when there are messages to read(), and `close`, with `error`
 * before it if the ring is lost, as when it cannot be registered again after a restore.
 * One that nothing refers to or listens to is closed by the garbage collector.
 */
export class Ring extends Receiver {
  declare on: Subscribe<RingEvents, this>;
  declare once: Subscribe<RingEvents, this>;
  declare addListener: Subscribe<RingEvents, this>;
  declare prependListener: Subscribe<RingEvents, this>;
  declare prependOnceListener: Subscribe<RingEvents, this>;
  readonly port: number;
  /** If it was this domain's own id, it follows that through a restore. */
  declare partner: Partner;
  readonly size: number;
  /** The largest payload that fits. */
  readonly maxMessageSize: number;
  private readonly anchor: Anchor;

  /** @internal */
  constructor(
    private readonly owner: RingContext,
    spec: RingSpec,
    replace: boolean,
  ) {
    super('readable');
    this.port = spec.port;
    const get = (): Partner => toPartner(this.anchor.inbox.spec.partner);
    Object.defineProperty(this, 'partner', { get, enumerable: true });
    this.size = spec.size;
    this.maxMessageSize = maxPayload(spec.size);
    this.anchor = new Anchor(owner, spec, replace, new WeakRef(this));
    this.lease = this.anchor.lease;
    unreachable.register(this, this.anchor, this);
  }

  /** The next message, or null if there is none or the ring is closed. */
  read(): Message | null {
    const { inbox } = this.anchor;
    const { reader } = inbox;
    if (inbox.closed || !reader.peek()) return null;
    const from = { domain: reader.fromDomain, port: reader.fromPort };
    const message = { data: reader.copyPooled(), from, type: reader.type };
    reader.advance();
    inbox.passed(reader.used === 0);
    return message;
  }

  /**
   * Registers the same memory again, keeping unread messages. If the ring is still registered, Xen
   * counts it twice against the domain's 128, until the domain ends. A restore does not call for it.
   */
  reregister(): void {
    if (this.anchor.inbox.closed) {
      throw new ArgoError('EBADF', 'register_ring', { domain: this.owner.id, port: this.port });
    }
    this.anchor.inbox.reregister();
  }

  /** Unregisters the ring. Unread messages are dropped. */
  close(): void {
    this.fail(undefined);
  }

  [Symbol.dispose](): void {
    this.close();
  }

  /** Resolves after the `close` event. */
  [Symbol.asyncDispose](): Promise<void> {
    return new Promise((resolve) => {
      this.close();
      nextTick(resolve);
    });
  }

  /** @internal */
  fail(error: Error | undefined): void {
    if (this.isClosed) return;
    unreachable.unregister(this);
    if (error) this.scope.runInAsyncScope(this.finish.bind(this, error));
    else this.finish();
    this.anchor.release();
  }

  /** @internal */
  announce(): void {
    this.anchor.inbox.snooze();
    scheduler.enter(this.scope, () => {
      this.wakeIterators();
      this.emit('readable');
    });
  }

  /** @internal */
  protected demand(wanted: boolean): void {
    const { anchor } = this;
    anchor.pinned = wanted ? this : undefined;
    anchor.inbox.listen(wanted);
  }
}
