import { AsyncResource } from 'node:async_hooks';
import type { EventEmitter } from 'node:events';

import { type Partner, toPartner } from '../../abi/address';
import { XEN_ARGO_DOMID_ANY as ANY } from '../../abi/constants';
import { hasCode } from '../../abi/errors';
import type { Binding, Backend, Handover } from '../../backends/contract';
import type { DomainRecord } from '../../domains/contract';
import { nextTick, scheduler, type Timer } from '../../loop/scheduler';
import { now } from '../../support/clock';
import { ephemeralPort } from '../../support/ports';
import { trace } from '../../support/trace';
import { DEFAULT_RING_SIZE } from '../../support/validate';
import { GuestList, type Note } from './guest-list';
import { explainConflict } from './port-taken';
import type { PartnerPlan, Wanted } from './spec';

/** 12 pages. A PV domain has 1,024 by default: enough for 64 guests, with a quarter to spare. */
const COMPACT_RING_SIZE = 49_088;
/** So many rings of the default size take all of those pages. */
const MOST_LISTED_AT_FULL_SIZE = 32;
const MOST_ADDED_AT_FULL_SIZE = 4;
const PORT_ATTEMPTS = 8;
/** Xen takes seconds to free a large guest's memory. */
const DYING_MS = 10_000;
const RETRY_MS = 1000;
/** Longer than any directory takes to answer or to fail. */
const PATIENCE_MS = 120_000;
/** Stands for the directory among the troubles, where a name or an id stands for that partner. */
const DIRECTORY = '';

/** The server or socket that a set of partners belongs to. No callback comes during a call to the set. */
export interface PartnerOwner<T> {
  /** Gets `partnerAdded`, `partnerGone` and `partnerError`. */
  readonly events: Pick<EventEmitter, 'emit' | 'listenerCount'>;
  /** Listens or binds, or throws. The backend's onFailure() for it must go to `fail`. */
  open(binding: Binding, fail: (error: Error) => void): T;
  /** The partners that exist now are open. It comes once, before any of those events. */
  onReady(): void;
  /**
   * Some domain may have died or lost access, and what was opened for it is closed: end the streams
   * of those that admits() refuses. Unlike the others, this comes during remove().
   */
  onNarrowed(dropped?: number): void;
  /** The whole set has failed, and is closed. */
  onFailure(error: Error): void;
}

interface Member<T> {
  partner: number;
  readonly bound: T;
  readonly handover: Handover | undefined;
  /** Whom its ring is for. Undefined for `'any'`. */
  record: DomainRecord | undefined;
}

/** One port, with a ring for each partner, while partners come and go. */
export class Partners<T extends { close(): void }> {
  port: number;
  private readonly scope = new AsyncResource('ARGOPARTNERS');
  private readonly members = new Map<number, Member<T>>();
  private readonly guests: GuestList;
  /** Set while some partner is given by name. */
  private stopFollowingNames: (() => void) | undefined;
  private isAsking = false;
  private retry: Timer | undefined;
  /** What is being tried again. Each is reported only once. */
  private troubles = new Map<number | string, { since: number; isReported: boolean }>();
  private ownId: number;
  private readonly since = Number(process.hrtime.bigint() / 1000n);
  private state: 'starting' | 'open' | 'closed' = 'starting';
  private readonly news: (() => void)[] = [];
  private readonly subscriptions: (() => void)[];

  /** Throws, having kept nothing, if the port is taken or none of the plan's ids can be opened. */
  constructor(
    private readonly backend: Backend,
    private readonly plan: PartnerPlan,
    private readonly owner: PartnerOwner<T>,
  ) {
    this.ownId = backend.domain;
    this.guests = new GuestList(backend.domains);
    for (const wanted of plan.wanted) this.guests.add(wanted);
    const ids = plan.wanted.filter((wanted) => typeof wanted === 'number');
    for (let attempt = 1; ; attempt++) {
      this.port = plan.port || ephemeralPort();
      try {
        this.giveUp(this.openFirst(ids, !this.guests.needsDirectory));
        break;
      } catch (error) {
        if (plan.port || attempt === PORT_ATTEMPTS || !hasCode(error, 'EADDRINUSE')) throw error;
      }
    }
    this.subscriptions = [
      backend.onRestored(this.followRestore),
      backend.domains.onChange(this.followChange),
    ];
    if (this.guests.needsDirectory) this.ask();
    else nextTick(this.becomeReady);
  }

  /** Who has a ring now. */
  get list(): Partner[] {
    return [...this.members.keys()].sort((a, b) => a - b).map(toPartner);
  }

  get follows(): string[] {
    return this.guests.following.map((each) => (each === 'each' ? each : Object.values(each)[0]!));
  }

  /** Whether a domain has a ring of its own, or may use the one for `'any'`. */
  admits(domain: number): boolean {
    const { members } = this;
    return members.has(domain) || (members.has(ANY) && !this.guests.bars(domain));
  }

  /** Whether a domain was removed although it can reach the ring for `'any'`. */
  bars(domain: number): boolean {
    return this.members.has(ANY) && !this.admits(domain);
  }

  /** An id is open when this returns, or `partnerError` follows. */
  add(wanted: Wanted): void {
    this.guests.add(wanted);
    if (typeof wanted !== 'number') this.readDirectory();
    else this.giveUp(this.openAll([wanted]));
  }

  /**
   * The domains concerned have lost access when this returns. Only if no names have been read yet, one
   * that is removed by name loses it once they have.
   */
  remove(wanted: Wanted): void {
    this.guests.remove(wanted);
    this.dropUnwanted(this.guests.resolve());
    if (!this.guests.needsDirectory) this.stopAsking();
    else if (wanted !== 'each') this.readDirectory();
  }

  /** Opens nothing more. The owner hears of no further partner. */
  freeze(): void {
    this.state = 'closed';
    this.stopAsking();
    for (const stop of this.subscriptions) stop();
  }

  /** Closes what was opened for each partner. The owner hears nothing more. */
  close(): void {
    this.freeze();
    this.closeMembers();
  }

  private get ringSize(): number {
    const { ringSize, soleRingSize, wanted } = this.plan;
    if (ringSize !== undefined) return ringSize;
    if (this.guests.isOpenEnded || wanted.length > MOST_LISTED_AT_FULL_SIZE)
      return COMPACT_RING_SIZE;
    if (wanted.length === 1 && this.members.size === 0) return soleRingSize;
    const room = Math.max(wanted.length, MOST_ADDED_AT_FULL_SIZE);
    return this.members.size < room ? DEFAULT_RING_SIZE : COMPACT_RING_SIZE;
  }

  /** Opens those that have no ring yet, and returns the errors of those that fail. */
  private openAll(partners: Iterable<number>): Map<number, Error> {
    const { backend, port, plan, since, follows } = this;
    const hasHandover = plan.handover > 0 && backend.capabilities.handover;
    const fullSize = plan.ringSize ?? plan.soleRingSize;
    const failures = new Map<number, Error>();
    for (const partner of partners) {
      if (this.state === 'closed' || this.members.has(partner)) continue;
      const handover = hasHandover ? { ms: plan.handover, since, follows } : undefined;
      const binding = { port, partner, size: this.ringSize, fullSize, handover };
      try {
        const bound = this.owner.open(binding, (error) => {
          this.lose(member, error);
        });
        const member: Member<T> = { partner, bound, handover, record: undefined };
        this.enrol(member, partner);
      } catch (error) {
        // `'each'` and a pattern mean those that the backend allows.
        const { concernsPartner } = error as { concernsPartner?: boolean };
        if (!concernsPartner || this.guests.singlesOut(partner))
          failures.set(partner, explainConflict(error as Error, backend, port, partner));
      }
    }
    return failures;
  }

  /** As openAll(), but a port that is taken fails them all. So does any error if `oneIsNeeded` and none opens. */
  private openFirst(partners: Iterable<number>, oneIsNeeded: boolean): Map<number, Error> {
    const failures = this.openAll(partners);
    const errors = [...failures.values()];
    const taken = errors.find((error) => hasCode(error, 'EADDRINUSE'));
    const fatal = taken ?? (oneIsNeeded && this.members.size === 0 ? errors[0] : undefined);
    if (!fatal) return failures;
    this.closeMembers();
    this.news.length = 0;
    throw fatal;
  }

  private giveUp(failures: Map<number, Error>): void {
    for (const [partner, error] of failures) {
      this.guests.forgetId(partner);
      this.report(error, partner);
    }
  }

  private enrol(member: Member<T>, partner: number): void {
    const record = partner === ANY ? undefined : this.backend.domains.last(partner);
    this.members.set(partner, Object.assign(member, { partner, record }));
    this.tell('partnerAdded', partner);
  }

  private drop(member: Member<T>): void {
    const { partner, bound, handover } = member;
    if (handover) handover.isFinal = true;
    this.members.delete(partner);
    this.tell('partnerGone', partner);
    try {
      bound.close();
    } catch (error) {
      this.report(error as Error, partner);
    }
    this.owner.onNarrowed(partner);
  }

  /** The backend has lost this member's ring. */
  private lose(member: Member<T>, error: Error): void {
    if (this.members.get(member.partner) !== member) return;
    const hasDied = hasCode(error, 'ESRCH');
    if (!hasDied && this.members.size === 1 && !this.guests.needsDirectory) {
      this.fail(error);
      return;
    }
    this.guests.forgetId(member.partner);
    if (!hasDied) this.report(error, member.partner);
    this.drop(member);
    if (this.state !== 'closed' && this.guests.needsDirectory) this.ask();
  }

  private fail(error: Error): void {
    this.close();
    scheduler.enter(this.scope, this.owner.onFailure.bind(this.owner, error));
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

  /** If that fails, the caller is told so even if an earlier one was. */
  private readDirectory(): void {
    this.troubles.delete(DIRECTORY);
    this.ask();
  }

  /** Reconciles in a later tick, when the names are known. */
  private readonly ask = (): void => {
    const { domains } = this.backend;
    this.stopFollowingNames ??= domains.follow();
    if (this.isAsking) return;
    this.isAsking = true;
    domains.whenKnown(undefined, PATIENCE_MS, nextTick.bind(undefined, this.reconcile));
  };

  private stopAsking(): void {
    this.retry?.cancel();
    this.stopFollowingNames?.();
    this.stopFollowingNames = undefined;
  }

  private readonly followChange = (): void => {
    for (const member of this.members.values()) this.update(member);
    if (this.stopFollowingNames) this.ask();
  };

  private dropUnwanted(wanted: ReadonlySet<number>): void {
    for (const member of this.members.values()) if (!wanted.has(member.partner)) this.drop(member);
    if (this.members.has(ANY)) this.owner.onNarrowed();
  }

  /** A partner by id stays one through its kexec, after which the backend puts its ring back. */
  private update(member: Member<T>): DomainRecord | undefined {
    const { partner, record } = member;
    const latest = record && this.backend.domains.latest(record);
    const isSame = latest?.incarnation === record?.incarnation || this.guests.hasId(partner);
    return isSame ? (member.record = latest) : record;
  }

  private readonly reconcile = (): void => {
    this.isAsking = false;
    if (this.state === 'closed') return;
    const known = this.troubles;
    this.troubles = new Map();
    const note: Note = (subject, error) => {
      const trouble = known.get(subject) ?? { since: now(), isReported: false };
      const partner = typeof subject === 'number' ? subject : undefined;
      this.troubles.set(subject, trouble);
      // A dying domain can still be listed. It loses its Argo first, as if a policy had given it none.
      const isJustRefused = hasCode(error, 'ECONNREFUSED') && now() - trouble.since < DYING_MS;
      const mayBeDying = partner !== undefined && (isJustRefused || hasCode(error, 'ESRCH'));
      if (!mayBeDying && !trouble.isReported) this.report(error, partner);
      trouble.isReported = !mayBeDying;
    };
    try {
      this.admit(note);
    } catch (error) {
      if (this.state === 'starting') this.fail(error as Error);
      else note(DIRECTORY, error as Error);
      if (hasCode(error, 'EACCES', 'EPERM')) this.guests.forgetRemovedNames();
    }
    this.retry?.cancel();
    if (!this.guests.needsDirectory) this.stopAsking();
    else if (this.troubles.size > 0 && this.stopFollowingNames)
      this.retry = scheduler.after(RETRY_MS, this.ask);
    this.becomeReady();
  };

  private admit(note: Note): void {
    const { domains } = this.backend;
    if (domains.failure) throw domains.failure;
    const reading = domains.listed();
    for (const { domain } of reading) {
      const member = this.members.get(domain);
      if (!member?.record || domains.isLive(this.update(member))) continue;
      // Another domain has its id, which is no longer wanted for its own sake.
      this.guests.forgetId(domain);
      this.drop(member);
    }
    const wanted = this.guests.resolve(reading, note);
    this.dropUnwanted(wanted);
    const isFirst = this.state === 'starting';
    for (const failure of isFirst ? this.openFirst(wanted, true) : this.openAll(wanted))
      note(...failure);
  }

  /** The backend has moved the ring that was partnered with this domain to its new id. */
  private readonly followRestore = (): void => {
    const [former, now] = [this.ownId, this.backend.domain];
    this.ownId = now;
    const member = this.members.get(former);
    if (member && !this.members.has(now)) {
      this.members.delete(former);
      this.tell('partnerGone', former);
      this.enrol(member, now);
      if (this.guests.forgetId(former)) this.guests.add(now);
    }
    if (this.guests.needsDirectory) this.ask();
  };

  private readonly becomeReady = (): void => {
    if (this.state !== 'starting') return;
    this.state = 'open';
    for (const event of this.news.splice(0)) this.later(event);
    this.owner.onReady();
  };

  private later(event: () => unknown): void {
    if (this.state === 'starting') this.news.push(event);
    else this.scope.runInAsyncScope(nextTick, undefined, () => this.state === 'open' && event());
  }

  private tell(event: 'partnerAdded' | 'partnerGone', partner: number): void {
    trace('port %d: %s %s', this.port, event, toPartner(partner));
    this.later(() => this.owner.events.emit(event, toPartner(partner)));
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
