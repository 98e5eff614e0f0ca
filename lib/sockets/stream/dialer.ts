import type { Address } from '../../abi/address';
import { ArgoError, hasCode } from '../../abi/errors';
import { bindAll } from '../bind';
import { Connection, type ConnectionEvents } from './connection';
import { Endpoint } from './endpoint';
import type { Stack } from './stack';

const [FIRST_RETRY_MS, SLOWEST_RETRY_MS] = [10, 250];

export interface DialPlan {
  readonly to: Address;
  readonly localPort: number;
  readonly ringSize: number;
  readonly connectTimeout: number;
  /** For how long to try again while nothing listens. */
  readonly waitMs: number;
}

export interface DialEvents extends ConnectionEvents {
  /** An attempt has a ring, and is about to send its SYN. */
  onAttempt(connection: Connection): void;
  /** There will be no connection. */
  onGiveUp(error: Error): void;
}

/** Makes a client's connection: its ring, its SYN, and any further attempts. */
export class Dialer {
  private readonly deadline: number;
  private timer: NodeJS.Timeout | undefined;
  private delay = FIRST_RETRY_MS;

  constructor(
    private readonly stack: Stack,
    private readonly plan: DialPlan,
    private readonly events: DialEvents,
  ) {
    this.deadline = performance.now() + plan.waitMs;
  }

  attempt(): void {
    const { stack, plan } = this;
    const { to } = plan;
    // Unlike a refused send or registration, notify leaves nothing in Xen's log.
    const ring = stack.domain.probe(to);
    if (ring.error) {
      this.onFailure(new ArgoError(ring.error, 'connect', to));
      return;
    }
    if (!ring.exists && this.retry()) return;

    let endpoint;
    try {
      // Even with no server: this is what tells a missing domain from a missing ring.
      const open = (port: number, partner: number): Endpoint =>
        new Endpoint(stack, { port, partner, size: plan.ringSize });
      endpoint = bindAll(stack.domain.id, plan.localPort, [to.domain], open).bound[0]!;
    } catch (error) {
      const noDomain = hasCode(error, 'ESRCH');
      this.onFailure(noDomain ? new ArgoError('ESRCH', 'connect', to) : (error as Error));
      return;
    }
    if (ring.exists) {
      this.handshake(endpoint, ring.maxMessageSize);
    } else {
      endpoint.close();
      this.onFailure(new ArgoError('ECONNREFUSED', 'connect', to));
    }
  }

  cancel(): void {
    clearTimeout(this.timer);
  }

  private handshake(endpoint: Endpoint, peerMaxMessage: number): void {
    const { events } = this;
    const { to, connectTimeout } = this.plan;
    const id = (Math.random() * 2 ** 32) | 0;
    let opened = false;
    const connection = new Connection(
      endpoint,
      endpoint.routeTo(to.domain, to.port),
      id,
      peerMaxMessage,
      {
        ...events,
        onOpen: () => {
          opened = true;
          this.cancel();
          events.onOpen();
        },
        onClose: (error) => {
          if (opened || !error) events.onClose(error);
          else this.onFailure(error);
        },
      },
    );
    if (connectTimeout > 0) {
      this.timer = setTimeout(() => {
        connection.fail(new ArgoError('ETIMEDOUT', 'connect', to));
      }, connectTimeout).unref();
    }
    events.onAttempt(connection);
    connection.connect();
  }

  private onFailure(error: Error): void {
    this.cancel();
    const notUpYet = hasCode(error, 'ECONNREFUSED', 'ESRCH', 'ETIMEDOUT');
    if (!notUpYet || !this.retry()) this.events.onGiveUp(error);
  }

  private retry(): boolean {
    const left = this.deadline - performance.now();
    if (left <= 0) return false;
    this.timer = setTimeout(
      () => {
        this.attempt();
      },
      Math.min(this.delay, left),
    ).unref();
    this.delay = Math.min(this.delay * 2, SLOWEST_RETRY_MS);
    return true;
  }
}
