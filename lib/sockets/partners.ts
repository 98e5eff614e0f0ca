import type { EventEmitter } from 'node:events';

import type { Partner } from '../abi/address';
import { toPartner } from '../abi/address';
import { ArgoError, hasCode } from '../abi/errors';
import type { DomainEntry } from '../host/contract';
import { findByName, nameKey } from '../host/names';
import { ephemeralPort } from '../support/ports';
import { trace } from '../support/trace';
import { DEFAULT_RING_SIZE } from '../support/validate';
import type { Binding, Transport } from '../transports/contract';
import type { Wanted } from './partner-spec';

/** 12 pages. A PV domain has 1,024 by default: enough for 64 guests, with a quarter to spare. */
const COMPACT_RING_SIZE = 49_088;
/** So many rings of the default size take all of those pages. */
const MOST_LISTED_AT_FULL_SIZE = 32;
const MOST_ADDED_AT_FULL_SIZE = 4;
const PORT_ATTEMPTS = 8;
/** How soon a partner that could not be registered, or a directory that failed, is tried again. */
const RETRY_MS = 1000;

export interface PartnerPlan {
  /** For 0: a free one. */
  readonly port: number;
  readonly wanted: readonly Wanted[];
  /** The user's, if they gave one. */
  readonly ringSize: number | undefined;
  /** The default where the plan has one partner. */
  readonly soleRingSize: number;
}

/** The server or socket that a set of partners belongs to. No callback comes during a call to the set. */
export interface PartnerOwner<T> {
  /** Gets `partnerAdded`, `partnerGone` and `partnerError`. */
  readonly events: Pick<EventEmitter, 'emit' | 'listenerCount'>;
  /** Listens or binds, or throws. The transport's onFailure() for it must go to `fail`. */
  open(binding: Binding, fail: (error: Error) => void): T;
  /** The partners that exist now are open. It comes once, before any of those events. */
  onReady(): void;
  /**
   * A partner has died or lost access, and what was opened for it is closed: end its streams.
   * Unlike the others, this comes during remove().
   */
  onDropped(bound: T, partner: number): void;
  /** The whole set has failed, and is closed. */
  onFailure(error: Error): void;
}

interface Member<T> {
  partner: number;
  readonly bound: T;
  incarnation: string | undefined;
}

/** One port, with a ring for each partner, while partners come and go. */
export class Partners<T extends { close(): void }> {
  port: number;
  private readonly members = new Map<number, Member<T>>();
  // Who is wanted. An id is that one domain: it is forgotten when the domain dies.
  private readonly ids = new Set<number>();
  private readonly names = new Map<string, string>();
  private each = false;
  /** Domains that were removed by id although `'each'` or a name stands for them, by incarnation. */
  private readonly barred = new Map<number, string | undefined>();
  /** What has been reported, and is being tried again in silence. */
  private readonly reported = new Set<number | string>();
  private live: readonly DomainEntry[] = [];
  private ownId: number;
  private state: 'starting' | 'open' | 'closed' = 'starting';
  private readonly news: (() => void)[] = [];
  private looking: 'no' | 'yes' | 'again' = 'no';
  private retry: NodeJS.Timeout | undefined;
  private stopWatching: (() => void) | undefined;
  private readonly stopFollowing: () => void;

  /** Throws, having kept nothing, if the port is taken or none of the plan's ids can be opened. */
  constructor(
    private readonly transport: Transport,
    private readonly plan: PartnerPlan,
    private readonly owner: PartnerOwner<T>,
  ) {
    this.ownId = transport.domain;
    for (const wanted of plan.wanted) this.want(wanted);
    for (let attempt = 1; ; attempt++) {
      this.port = plan.port || ephemeralPort();
      try {
        this.openFirst([...this.ids], !this.needsDirectory);
        break;
      } catch (error) {
        if (plan.port || attempt === PORT_ATTEMPTS || !hasCode(error, 'EADDRINUSE')) throw error;
      }
    }
    this.stopFollowing = transport.onRestored(this.followRestore);
    if (this.needsDirectory) this.look();
    else process.nextTick(this.becomeReady);
  }

  /** Who has a ring now. */
  get list(): Partner[] {
    return [...this.members.keys()].sort((a, b) => a - b).map(toPartner);
  }

  *values(): Generator<T> {
    for (const { bound } of this.members.values()) yield bound;
  }

  /** An id is open when this returns, or `partnerError` follows. */
  add(wanted: Wanted): void {
    if (typeof wanted !== 'number') {
      this.want(wanted);
      this.look();
      return;
    }
    this.barred.delete(wanted);
    this.ids.add(wanted);
    try {
      if (!this.members.has(wanted)) this.open(wanted);
    } catch (error) {
      this.ids.delete(wanted);
      this.report(error as Error, wanted);
    }
  }

  /** The domains concerned have lost access when this returns, unless they are also wanted otherwise. */
  remove(wanted: Wanted): void {
    if (wanted === 'each') this.each = false;
    else if (typeof wanted === 'object') this.names.delete(nameKey(wanted.name));
    else {
      this.ids.delete(wanted);
      const entry = this.live.find(({ domain }) => domain === wanted);
      if (entry && this.needsDirectory) this.barred.set(wanted, entry.incarnation);
    }
    this.dropUnwanted(this.resolve());
    if (!this.needsDirectory) this.unwatch();
  }

  /** Closes what was opened for each partner. The owner hears nothing more. */
  close(): void {
    if (this.state === 'closed') return;
    this.state = 'closed';
    this.unwatch();
    this.stopFollowing();
    this.closeMembers();
  }

  private get needsDirectory(): boolean {
    return this.each || this.names.size > 0;
  }

  private get ringSize(): number {
    const { ringSize, soleRingSize, wanted } = this.plan;
    if (ringSize !== undefined) return ringSize;
    if (this.each || wanted.length > MOST_LISTED_AT_FULL_SIZE) return COMPACT_RING_SIZE;
    if (wanted.length === 1 && this.members.size === 0) return soleRingSize;
    const room = Math.max(wanted.length, MOST_ADDED_AT_FULL_SIZE);
    return this.members.size < room ? DEFAULT_RING_SIZE : COMPACT_RING_SIZE;
  }

  private want(wanted: Wanted): void {
    if (wanted === 'each') this.each = true;
    else if (typeof wanted === 'object') this.names.set(nameKey(wanted.name), wanted.name);
    else this.ids.add(wanted);
  }

  /** A port that is taken fails them all. So does any other error if `oneIsNeeded` and none opens. */
  private openFirst(partners: readonly number[], oneIsNeeded: boolean): void {
    const failures = new Map<number, Error>();
    for (const partner of partners) {
      try {
        this.open(partner);
      } catch (error) {
        failures.set(partner, error as Error);
      }
    }
    const errors = [...failures.values()];
    const taken = errors.find((error) => hasCode(error, 'EADDRINUSE'));
    const fatal = taken ?? (oneIsNeeded && this.members.size === 0 ? errors[0] : undefined);
    if (fatal) {
      this.closeMembers();
      this.news.length = 0;
      throw fatal;
    }
    for (const [partner, error] of failures) {
      if (!this.ids.delete(partner)) this.reported.add(partner);
      this.report(error, partner);
    }
  }

  private open(partner: number): void {
    const { port } = this;
    let bound;
    try {
      bound = this.owner.open({ port, partner, size: this.ringSize }, (error) => {
        this.lose(member, error);
      });
    } catch (error) {
      if (!hasCode(error, 'EEXIST')) throw error;
      throw new ArgoError('EADDRINUSE', 'bind', { domain: this.transport.domain, port });
    }
    const member: Member<T> = { partner, bound, incarnation: undefined };
    this.members.set(partner, member);
    this.tell('partnerAdded', partner);
  }

  private drop(member: Member<T>): void {
    const { partner, bound } = member;
    this.members.delete(partner);
    this.tell('partnerGone', partner);
    try {
      bound.close();
    } catch (error) {
      this.report(error as Error, partner);
    }
    this.owner.onDropped(bound, partner);
  }

  /** The transport has lost this member's ring. */
  private lose(member: Member<T>, error: Error): void {
    if (this.members.get(member.partner) !== member) return;
    const hasDied = hasCode(error, 'ESRCH');
    if (!hasDied && this.members.size === 1 && !this.needsDirectory) {
      this.fail(error);
      return;
    }
    this.ids.delete(member.partner);
    if (!hasDied) this.report(error, member.partner);
    this.drop(member);
    if (this.needsDirectory) this.look();
  }

  private fail(error: Error): void {
    this.close();
    this.owner.onFailure(error);
  }

  private closeMembers(): void {
    const members = [...this.members.values()];
    this.members.clear();
    const errors = [];
    for (const { bound } of members) {
      try {
        bound.close();
      } catch (error) {
        errors.push(error);
      }
    }
    if (errors.length > 0) throw errors[0];
  }

  /** The live domains that `'each'` and the names stand for, with their incarnations. */
  private resolve(): Map<number, string> {
    const found = this.each ? [...this.live] : [];
    for (const [key, name] of this.names) {
      try {
        const entry = findByName(this.live, name);
        if (entry) found.push(entry);
        this.reported.delete(key);
      } catch (error) {
        this.reportOnce(key, error as Error);
      }
    }
    const allowed = found.filter(({ domain, incarnation }) => {
      if (this.barred.get(domain) !== incarnation) this.barred.delete(domain);
      return !this.barred.has(domain);
    });
    return new Map(allowed.map(({ domain, incarnation }) => [domain, incarnation]));
  }

  private dropUnwanted(resolved: Map<number, string>): void {
    for (const member of [...this.members.values()]) {
      const now = resolved.get(member.partner);
      const isAnother = now !== undefined && (member.incarnation ?? now) !== now;
      if (isAnother) this.ids.delete(member.partner);
      const isWanted = now === undefined ? this.ids.has(member.partner) : !isAnother;
      if (!isWanted && this.members.get(member.partner) === member) this.drop(member);
    }
  }

  private readonly look = (): void => {
    if (this.state === 'closed') return;
    this.stopWatching ??= this.transport.host.watch(this.look);
    const wasLooking = this.looking !== 'no';
    this.looking = wasLooking ? 'again' : 'yes';
    if (wasLooking) return;
    // Out of the promise, so that what a listener throws is an uncaught exception.
    this.transport.host.list().then(
      (live) => {
        process.nextTick(this.afterLook, live);
      },
      (error: unknown) => {
        process.nextTick(this.afterLook, error);
      },
    );
  };

  private readonly afterLook = (result: DomainEntry[] | Error): void => {
    const isOutdated = this.looking === 'again';
    this.looking = 'no';
    if (this.state === 'closed') return;
    if (isOutdated) this.look();
    clearTimeout(this.retry);
    try {
      if (!Array.isArray(result)) throw result;
      this.reported.delete('');
      this.reconcile(result);
    } catch (error) {
      if (this.state === 'starting') this.fail(error as Error);
      else this.reportOnce('', error as Error);
    }
    if (this.reported.size > 0 && this.stopWatching) {
      this.retry = setTimeout(this.look, RETRY_MS).unref();
    }
    this.becomeReady();
  };

  private reconcile(live: readonly DomainEntry[]): void {
    this.live = live;
    const resolved = this.resolve();
    this.dropUnwanted(resolved);
    for (const key of this.reported) {
      if (typeof key === 'number' ? !resolved.has(key) : !this.names.has(key)) {
        this.reported.delete(key);
      }
    }
    const missing = [...resolved.keys()].filter((partner) => !this.members.has(partner));
    if (this.state === 'starting') this.openFirst(missing, true);
    else for (const partner of missing) this.openLater(partner);
    for (const [partner, incarnation] of resolved) {
      const member = this.members.get(partner);
      if (member) member.incarnation = incarnation;
    }
  }

  private openLater(partner: number): void {
    if (this.state === 'closed') return;
    try {
      this.open(partner);
      this.reported.delete(partner);
    } catch (error) {
      // A domain that is dying can still be listed.
      if (hasCode(error, 'ESRCH', 'ECONNREFUSED')) this.reported.add(partner);
      else this.reportOnce(partner, error as Error);
    }
  }

  private unwatch(): void {
    clearTimeout(this.retry);
    this.stopWatching?.();
    this.stopWatching = undefined;
  }

  /** The transport has moved the ring that was partnered with this domain to its new id. */
  private readonly followRestore = (): void => {
    const [former, now] = [this.ownId, this.transport.domain];
    this.ownId = now;
    const member = this.members.get(former);
    if (member && former !== now && !this.members.has(now)) {
      this.members.delete(former);
      this.members.set(now, Object.assign(member, { partner: now, incarnation: undefined }));
      if (this.ids.delete(former)) this.ids.add(now);
      this.tell('partnerGone', former);
      this.tell('partnerAdded', now);
    }
    if (this.needsDirectory) this.look();
  };

  private readonly becomeReady = (): void => {
    if (this.state !== 'starting') return;
    this.state = 'open';
    for (const event of this.news.splice(0)) process.nextTick(event);
    this.owner.onReady();
  };

  private later(action: () => void): void {
    const event = (): void => {
      if (this.state === 'open') action();
    };
    if (this.state === 'starting') this.news.push(event);
    else process.nextTick(event);
  }

  private tell(event: 'partnerAdded' | 'partnerGone', partner: number): void {
    trace('port %d: %s %s', this.port, event, toPartner(partner));
    this.later(() => this.owner.events.emit(event, toPartner(partner)));
  }

  private reportOnce(key: number | string, error: Error): void {
    if (this.reported.has(key)) return;
    this.reported.add(key);
    this.report(error, typeof key === 'number' ? key : undefined);
  }

  /** Never as `error`, which would end a process that is serving everyone else. */
  private report(error: Error, partner: number | undefined): void {
    const who = partner === undefined ? undefined : toPartner(partner);
    this.later(() => {
      const { events } = this.owner;
      if (events.listenerCount('partnerError') > 0) events.emit('partnerError', error, who);
      else process.emitWarning(`A partner of port ${this.port} is not served: ${error.message}`);
    });
  }
}
