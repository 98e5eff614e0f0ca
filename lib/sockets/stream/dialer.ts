import { type Address, formatDomain } from '../../abi/address';
import { ArgoError, hasCode } from '../../abi/errors';
import { lookup } from '../../host/names';
import { trace } from '../../support/trace';
import type { Transport } from '../../transports/contract';
import type { Connection } from './connection';
import type { DialPlan } from './options';
import type { Opener } from './roles';

const [FIRST_RETRY_MS, SLOWEST_RETRY_MS] = [10, 250];
/** A connect timeout is counted in slices, so that one in which we could not listen can be left out. */
const SLICES = 8;
/** A timer that is later than this has waited for our own event loop. */
const LATE_MS = 50;

/** None of these comes during the call that starts the dialer. */
export interface DialEvents {
  /** One of `net.Socket`'s events about the steps of connecting. */
  onStep(event: string, ...args: unknown[]): void;
  onOpen(): void;
  onGiveUp(error: Error): void;
}

/** Makes a client's connection: the lookup, the time limit, and any further attempts. */
export class Dialer implements Opener {
  private readonly deadline: number;
  private timer: NodeJS.Timeout | undefined;
  private delay = FIRST_RETRY_MS;
  private willRetry = false;
  private attempts = 0;
  private over = false;
  /** For an id: the first domain that was seen to have it. */
  private incarnation = 0;

  constructor(
    private readonly transport: Transport,
    private readonly connection: Connection,
    private readonly plan: DialPlan,
    private readonly events: DialEvents,
  ) {
    this.deadline = plan.waitMs && performance.now() + plan.waitMs;
    connection.setOpener(this);
    this.begin();
  }

  /** In some guests, reading the clock is a system call. */
  private get hasTimeLeft(): boolean {
    return this.deadline > 0 && performance.now() < this.deadline;
  }

  onOpen(): void {
    this.cancel();
    this.events.onOpen();
  }

  onFailure(error: Error): void {
    clearTimeout(this.timer);
    const { remote } = this.connection;
    if (remote) this.tell('connectionAttemptFailed', remote, error);
    this.retryOrGiveUp(error);
  }

  cancel(): void {
    this.over = true;
    clearTimeout(this.timer);
  }

  private begin(): void {
    const { host } = this.plan;
    this.willRetry = this.hasTimeLeft;
    if (typeof host === 'number') {
      this.attemptById(host);
      return;
    }
    // Out of the promise, so that what a listener throws is an uncaught exception.
    const proceed = (result: unknown): void => {
      process.nextTick(() => {
        this.afterLookup(`${host.name}.argo`, result as number | Error);
      });
    };
    lookup(this.transport.host, host.name).then(proceed, proceed);
  }

  /** An id is one domain, so waiting for it does not go on to the next with that id. */
  private attemptById(domain: number): void {
    const now = this.deadline > 0 ? this.transport.incarnationOf(domain) : 0;
    this.incarnation ||= now;
    if (now === this.incarnation) {
      this.attempt(domain);
      return;
    }
    this.willRetry = false;
    const to = { domain, port: this.plan.port };
    this.retryOrGiveUp(new ArgoError('ESRCH', 'connect', to, 'it died while this waited'));
  }

  private afterLookup(host: string, result: number | Error): void {
    if (this.over) return;
    if (typeof result === 'number') {
      this.step('lookup', null, formatDomain(result), 4, host);
      this.attempt(result);
    } else {
      this.step('lookup', result, undefined, undefined, host);
      this.retryOrGiveUp(result);
    }
  }

  private attempt(domain: number): void {
    const { transport, connection, willRetry } = this;
    const { port, localPort, ringSize, connectTimeout } = this.plan;
    const to = (connection.remote = { domain, port });
    if (connection.settings.blockList?.check(formatDomain(domain), 'ipv4')) {
      const error = new Error(`IP(${formatDomain(domain)}) is blocked by net.BlockList`);
      this.retryOrGiveUp(Object.assign(error, { code: 'ERR_IP_BLOCKED' }));
      return;
    }
    if (this.attempts++ === 0) trace('connecting to %d:%d', domain, port);
    this.tell('connectionAttempt', to);
    try {
      const channel = transport.connect({ to, localPort, ringSize, willRetry }, connection);
      connection.attach(channel, transport.domain);
    } catch (error) {
      const local = { domain: transport.domain, port: localPort };
      const isTaken = hasCode(error, 'EEXIST');
      this.onFailure(isTaken ? new ArgoError('EADDRINUSE', 'bind', local) : (error as Error));
      return;
    }
    if (connectTimeout > 0) this.countDown(to, SLICES, SLICES);
  }

  private countDown(to: Address, left: number, excuses: number): void {
    const slice = this.plan.connectTimeout / SLICES;
    // Most connects end within the first slice, which therefore goes without the clock.
    const due = left === SLICES ? Infinity : performance.now() + slice;
    this.timer = setTimeout(() => {
      if (excuses > 0 && performance.now() - due > LATE_MS) {
        this.countDown(to, left, excuses - 1);
      } else if (left > 1) {
        this.countDown(to, left - 1, excuses);
      } else {
        // One more turn of the event loop, for an answer that is already here.
        this.timer = setTimeout(this.timeOut.bind(this, to), 0).unref();
      }
    }, slice).unref();
  }

  private timeOut(to: Address): void {
    this.connection.detach();
    this.willRetry = this.hasTimeLeft;
    this.tell('connectionAttemptTimeout', to);
    this.retryOrGiveUp(new ArgoError('ETIMEDOUT', 'connect', to));
  }

  private retryOrGiveUp(error: Error): void {
    const notUpYet = hasCode(error, 'ECONNREFUSED', 'ESRCH', 'ETIMEDOUT', 'ENOTFOUND');
    const isRebooting = typeof this.plan.host === 'object' && hasCode(error, 'ENODEV');
    if (this.willRetry && (notUpYet || isRebooting)) {
      const left = Math.max(this.deadline - performance.now(), 0);
      this.timer = setTimeout(this.begin.bind(this), Math.min(this.delay, left)).unref();
      this.delay = Math.min(this.delay * 2, SLOWEST_RETRY_MS);
      return;
    }
    trace('gave up: %s', error.message);
    // As late as on `net`: http and others listen for errors only a tick or two after connecting.
    setImmediate(() => {
      if (!this.over) this.events.onGiveUp(error);
    });
  }

  private tell(event: string, to: Address, ...rest: unknown[]): void {
    this.step(event, formatDomain(to.domain), to.port, 4, ...rest);
  }

  private step(event: string, ...args: unknown[]): void {
    process.nextTick(() => {
      if (!this.connection.closed) this.events.onStep(event, ...args);
    });
  }
}
