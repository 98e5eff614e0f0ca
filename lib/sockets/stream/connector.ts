import { AsyncResource } from 'node:async_hooks';

import { type Address, formatDomain } from '../../abi/address';
import { ArgoError, hasCode } from '../../abi/errors';
import type { DomainRecord } from '../../domains/contract';
import { findNamed, knownAs, lookup } from '../../domains/names';
import { activityOf } from '../../inspect/activity';
import { nextTick, scheduler, type Timer } from '../../loop/scheduler';
import { whenSettled } from '../../loop/settled';
import { Backoff } from '../../support/backoff';
import { now } from '../../support/clock';
import { trace } from '../../support/trace';
import { explainConflict } from '../partners/port-taken';
import type { Handle, StreamContext } from './handle';
import type { DialPlan } from './options';
import type { Opener } from './writing-handle';

const RETRY_MS = { first: 10, slowest: 250 };
/** A connect timeout is counted in slices, so that one in which we could not listen can be left out. */
const SLICES = 8;
/** A timer that is later than this has waited for our own event loop. */
const LATE_MS = 50;

/** Makes a client's connection: the lookup, the time limit, and any further attempts. */
export class Connector implements Opener {
  readonly isClient = true;
  private readonly scope = new AsyncResource('ARGOCONNECT');
  private readonly deadline: number;
  private timer: Timer | undefined;
  private readonly backoff = new Backoff(RETRY_MS);
  private willRetry = false;
  private attempts = 0;
  private over = false;
  /** Whom this attempt is for, if that is known. */
  private peer: DomainRecord | undefined;
  /** For an id: the first domain that was seen to have it. */
  private awaited: DomainRecord | undefined;
  /** Whether the names have been read for this connect. */
  private hasRead = false;

  /** @param done - Hears that it is open, or why it has given up, and never during this call. */
  constructor(
    private readonly context: StreamContext,
    private readonly handle: Handle,
    private readonly plan: DialPlan,
    private readonly done: (error?: Error) => void,
  ) {
    this.deadline = plan.waitMs && now() + plan.waitMs;
    handle.join(context, this);
    context.names?.isCurrent();
    this.begin();
  }

  /** In some guests, reading the clock is a system call. */
  private get hasTimeLeft(): boolean {
    return this.deadline > 0 && now() < this.deadline;
  }

  onOpen(): void {
    this.cancel();
    this.peer ??= this.context.names?.last(this.handle.remote!.domain);
    this.handle.announce(this.peer, this.scope, this.done);
  }

  onFailure(error: Error): void {
    this.timer?.cancel();
    const { remote } = this.handle;
    const { localPort } = this.plan;
    if (remote && localPort > 0)
      error = explainConflict(error, this.context.backend, localPort, remote.domain);
    scheduler.enter(this.scope, () => {
      if (remote) this.tell('connectionAttemptFailed', remote, error);
      this.retryOrGiveUp(error);
    });
  }

  cancel(): void {
    this.over = true;
    this.timer?.cancel();
  }

  private begin(): void {
    const { host } = this.plan;
    this.willRetry = this.hasTimeLeft;
    if (typeof host === 'number') this.attemptById(host);
    else whenSettled(this.find(host.name), this.afterLookup.bind(this, `${host.name}.argo`));
  }

  /** A name that the table lacks is read afresh, but only once while the table stays current. */
  private async find(name: string): Promise<DomainRecord> {
    const { domains } = this.context.backend;
    if (this.hasRead && domains.isCurrent()) return findNamed(domains, name);
    const known = this.attempts === 0 && knownAs(domains, name);
    this.hasRead = !known;
    return known || lookup(domains, name);
  }

  /** An id is one domain, so waiting for it does not go on to the next with that id. */
  private attemptById(domain: number): void {
    const { domains } = this.context.backend;
    this.peer = this.awaited;
    if (this.deadline > 0) this.awaited ??= domains.get(domain);
    const to = { domain, port: this.plan.port };
    if (!this.peer || domains.isLive(this.peer)) this.attempt(to);
    else this.giveUp(new ArgoError('ESRCH', 'connect', to, 'it died while this waited'));
  }

  private afterLookup(host: string, error: Error | null, found?: DomainRecord): void {
    if (this.over) return;
    this.peer = found;
    this.step('lookup', error, found && formatDomain(found.domain), found && 4, host);
    if (found) this.attempt({ domain: found.domain, port: this.plan.port });
    else this.retryOrGiveUp(error!);
  }

  private attempt(to: Address): void {
    const { handle, peer, willRetry } = this;
    const { backend } = this.context;
    const { localPort, ringSize, connectTimeout } = this.plan;
    handle.remote = to;
    if (handle.settings.blockList?.check(formatDomain(to.domain), 'ipv4')) {
      const error = new Error(`IP(${formatDomain(to.domain)}) is blocked by net.BlockList`);
      this.giveUp(Object.assign(error, { code: 'ERR_IP_BLOCKED' }));
      return;
    }
    if (this.attempts++ === 0) trace('connecting to %d:%d', to.domain, to.port);
    this.tell('connectionAttempt', to);
    try {
      handle.attach(backend.connect({ to, peer, localPort, ringSize, willRetry }, handle));
      if (connectTimeout > 0) this.countDown(to);
    } catch (error) {
      this.onFailure(error as Error);
    }
  }

  private countDown(to: Address): void {
    const slice = this.plan.connectTimeout / SLICES;
    // Most connects end within the first slice, which therefore goes without the clock.
    let [left, excuses, due] = [SLICES, SLICES, Infinity];
    this.timer = scheduler.every(slice, () => {
      const isExcused = now() - due > LATE_MS && excuses-- > 0;
      due = now() + slice;
      // One more turn of the event loop, for an answer that is already here.
      if (!isExcused && --left === 0) this.after(0, this.timeOut.bind(this, to));
    });
  }

  private timeOut(to: Address): void {
    this.handle.attach(undefined);
    this.willRetry = this.hasTimeLeft;
    this.tell('connectionAttemptTimeout', to);
    this.retryOrGiveUp(new ArgoError('ETIMEDOUT', 'connect', to));
  }

  private retryOrGiveUp(error: NodeJS.ErrnoException): void {
    if (this.over) return;
    const isByName = typeof this.plan.host === 'object';
    const notUpYet = hasCode(error, 'ECONNREFUSED', 'ESRCH', 'ETIMEDOUT', 'ENOTFOUND');
    const isRebooting = isByName && hasCode(error, 'ENODEV');
    // Behind the daemon, the table can be a moment late.
    const wasLate = error.code === 'ESRCH' && error.syscall === 'lookup';
    if (wasLate && isByName && !this.hasRead) this.begin();
    else if (this.willRetry && (notUpYet || isRebooting)) {
      const left = Math.max(this.deadline - now(), 0);
      this.after(Math.min(this.backoff.next(), left), this.begin.bind(this));
    } else this.giveUp(error);
  }

  private giveUp(error: Error): void {
    trace('gave up: %s', error.message);
    activityOf(this.context.backend).connectFailed(this.handle, error);
    // As late as on `net`: http and others listen for errors only a tick or two after connecting.
    scheduler.soon(() => {
      if (!this.over) scheduler.enter(this.scope, this.done, undefined, error);
    });
  }

  private after(ms: number, action: () => void): void {
    this.timer?.cancel();
    this.timer = scheduler.after(ms, () => {
      scheduler.enter(this.scope, action);
    });
  }

  private tell(event: string, to: Address, ...rest: unknown[]): void {
    this.step(event, formatDomain(to.domain), to.port, 4, ...rest);
  }

  /** Emits one of the events about the steps of connecting, unless `net` does that itself. */
  private step(event: string, ...args: unknown[]): void {
    const { handle } = this;
    if (!handle.settings.asNet) nextTick(() => handle.closed || handle.socket.emit(event, ...args));
  }
}
