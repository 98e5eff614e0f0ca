// Everything that a client does with another domain is decided and recorded here.
import { XEN_ARGO_DOMID_ANY as ANY } from '../../abi/constants';
import { ArgoError, withoutStack } from '../../abi/errors';
import { TRUNK_PORT } from '../../abi/limits';
import type { Backend } from '../../backends/contract';
import type { DomainRecord } from '../../domains/contract';
import { now } from '../../support/clock';
import { remember } from '../../support/recent';
import { type Audit, type Caller, type Decision, inSlices, type PolicyFile } from '../policy';

/** Less than a client waits for an answer. After this a domain's name counts as unknown. */
const PATIENCE_MS = 8000;
/** For how long a datagram may be answered with `listen` alone. */
const ANSWER_MS = 60_000;
/** For each user and domain, so that no flood pushes out what is noted of others. */
const MOST_NOTES = 4096;
/** Stands for `'any'`. */
const EVERYONE: DomainRecord = { domain: ANY, incarnation: 1 };

/** What the audit trail calls each kind of request. `read` is for a call that comes in. */
const EVENTS = {
  listen: 'open',
  bind: 'open',
  connect: 'call',
  read: 'call',
  send: 'send',
  receive: 'receive',
};

/** Something that a caller wants to do with one domain. */
export interface Request {
  readonly caller: Caller;
  subject: DomainRecord;
  readonly syscall: keyof typeof EVENTS;
  /** 0 for a call from a port that the backend picks. */
  readonly localPort: number;
  /** Of a call that goes out, and of a datagram. */
  readonly peerPort?: number;
}

/** What goes on only as long as the policy allows its request. */
export interface Grantee {
  /** The bytes of a stream so far. */
  readonly sent?: number;
  readonly received?: number;
  revoke(error: ArgoError): void;
}

interface Grant {
  readonly request: Request;
  decision: Decision;
  /** Undefined for a port. */
  readonly call: number | undefined;
  readonly since: number;
}

type Notes = Map<string, number | string>;

export class Gate {
  private readonly granted = new Map<Grantee, Grant>();
  /** Who has each port open. */
  private readonly ports = new Map<number, Set<Request>>();
  /** When datagrams last passed, and what the audit trail has already. */
  private readonly notes = new WeakMap<DomainRecord, Map<number, Notes>>();
  private calls = 0;

  /** It follows the domains for as long as the backend is open. */
  constructor(
    private readonly backend: Backend,
    readonly policy: PolicyFile,
    private readonly audit: Audit,
  ) {
    const { domains } = backend;
    domains.follow();
    domains.onChange(() => void this.review(false));
    policy.onReloaded(() => this.review(true).then(domains.announce.bind(domains)));
  }

  /** Who has this id, or had it last. If none has, or not the `incarnation` that is meant, that is 0. */
  subjectOf(domain: number, incarnation = 0): DomainRecord {
    const found = domain === ANY ? EVERYONE : this.backend.domains.last(domain);
    const isMeant = incarnation === 0 || incarnation === found?.incarnation;
    return found && isMeant ? found : { domain, incarnation: 0 };
  }

  /** Undefined if its name must be read first, which whenKnown() waits for. */
  ifKnown(subject: DomainRecord): DomainRecord | undefined {
    const { domains } = this.backend;
    if (subject === EVERYONE || subject.incarnation === 0) return subject;
    return domains.isCurrent(subject) ? domains.latest(subject) : undefined;
  }

  /** Calls back at once, if it can. */
  whenKnown(subject: DomainRecord, use: (subject: DomainRecord) => void): void {
    const known = this.ifKnown(subject);
    if (known) use(known);
    else this.backend.domains.whenKnown(subject, PATIENCE_MS, use);
  }

  /** A domain that has died admits nothing new. What it has sent can still be read. */
  isLive({ subject, syscall }: Request): boolean {
    const hasCome = syscall === 'read' || syscall === 'receive';
    return hasCome || subject === EVERYONE || this.backend.domains.isLive(subject);
  }

  /** For datagrams. Returns the error of a refusal. */
  check(request: Request): ArgoError | undefined {
    const { caller, subject, syscall } = request;
    const decision = this.admit(request, false);
    if (decision instanceof ArgoError) return decision;
    remember(this.notesOn(subject, caller), flowOf(request, syscall), now(), MOST_NOTES);
    return undefined;
  }

  /** For a port or a call. Throws unless it is allowed. From then on, the grantee is told if that changes. */
  grant(request: Request, grantee: Grantee): void {
    const { syscall, localPort } = request;
    const call = EVENTS[syscall] === 'call' ? ++this.calls : undefined;
    // A call that its first server left unanswered goes to the next.
    this.forget(grantee, 'handover');
    const decision = this.admit(request, true, call);
    if (decision instanceof ArgoError) throw decision;
    this.granted.set(grantee, { request, decision, call, since: now() });
    if (!call) this.ports.set(localPort, (this.ports.get(localPort) ?? new Set()).add(request));
  }

  /** @param reset - What has cut a stream short, if anything has. */
  forget(grantee: Grantee, reset: string | null = null): void {
    const grant = this.granted.get(grantee);
    if (!grant) return;
    const { request, decision, call, since } = grant;
    const holders = this.ports.get(request.localPort);
    this.granted.delete(grantee);
    if (holders?.delete(request) && holders.size === 0) this.ports.delete(request.localPort);
    if (call) {
      const { sent: bytesSent, received: bytesReceived } = grantee;
      const end = { bytesSent, bytesReceived, durationMs: Math.round(now() - since), reset };
      this.audit.record(request.caller, request.subject, decision, { event: 'end', call, ...end });
    } else if (!decision.allowed) this.record(request, decision, { event: 'revoke' }, true);
  }

  /**
   * A guest has called a port that is not open to it. That is recorded if the policy denies the guest
   * to all who have the port open, or where nobody has, to every user.
   */
  recordRefusedCall(domain: number, port: number): void {
    const subject = this.subjectOf(domain);
    const holders = new Set(Array.from(this.ports.get(port) ?? [], ({ caller }) => caller));
    const callers = holders.size > 0 ? [...holders] : [undefined];
    const decisions = callers.map((it) => this.policy.current.decide(it, 'listen', port, subject));
    if (decisions.some(({ allowed }) => allowed)) return;
    this.audit.record(callers[0], subject, decisions[0]!, { event: 'call' });
  }

  close(): void {
    for (const grantee of this.granted.keys()) this.forget(grantee, 'destroyed');
  }

  /** Decides on something new, and records that. */
  private admit(request: Request, isGrant: boolean, call?: number): Decision | ArgoError {
    const { subject, syscall, localPort, peerPort = localPort } = request;
    const { domain } = subject;
    const isGone = !this.isLive(request);
    // A domain that is not there has no name. A caller that waits for it must not hear "denied".
    if (isGone && this.decide(request, EVERYONE).allowed) {
      return withoutStack(() => new ArgoError('ESRCH', syscall, { domain, port: peerPort }));
    }
    const decision = this.decide(request, isGone ? { domain, incarnation: 0 } : subject);
    const isAlwaysNews = call !== undefined || (isGrant && decision.allowed);
    this.record(request, decision, { event: EVENTS[syscall], call }, isAlwaysNews);
    return decision.allowed ? decision : this.refusal(request, decision);
  }

  /** Each request hangs on one question to the policy. docs/policy.md says which. */
  private decide(request: Request, subject: DomainRecord): Decision {
    const { caller, syscall, localPort, peerPort } = request;
    const policy = this.policy.current;
    const connect = (): Decision => policy.decide(caller, 'connect', peerPort, subject);
    const passedAt = (way: string): number =>
      Number(this.notesOn(subject, caller).get(flowOf(request, way)) ?? -Infinity);
    if (syscall === 'connect' && localPort === 0) return connect();
    const listen = policy.decide(caller, 'listen', localPort, subject);
    if (listen.allowed) {
      // A guest can write from any port, and so could have an answer sent to its trunk.
      const isAnswer = (): boolean =>
        peerPort !== TRUNK_PORT && now() - passedAt('receive') < ANSWER_MS;
      return syscall === 'connect' || (syscall === 'send' && !isAnswer()) ? connect() : listen;
    }
    const isOurIdea =
      syscall === 'receive' ? passedAt('send') >= 0 : syscall === 'bind' || syscall === 'send';
    if (!isOurIdea || !policy.isUnassigned(localPort)) return listen;
    const decision = connect();
    return decision.allowed && this.isAnothers(localPort, caller) ? listen : decision;
  }

  /** A client could claim that its library has picked any port. */
  private isAnothers(port: number, caller: Caller): boolean {
    const holders = this.ports.get(port);
    for (const holder of holders ?? []) if (holder.caller.uid !== caller.uid) return true;
    // Other processes' rings take long to list, so that is done once for a port.
    const [notes, key] = [this.notesOn(EVERYONE, caller), `free ${port}`];
    try {
      const rings = notes.has(key) ? [] : (this.backend.heldRings?.() ?? []);
      if (rings.some((it) => it.port === port && !(holders && it.pid === process.pid))) return true;
    } catch {
      return true;
    }
    remember(notes, key, now(), MOST_NOTES);
    return false;
  }

  private refusal(request: Request, { action, port, why }: Decision): ArgoError {
    const { subject, syscall } = request;
    const isAddressed = action === 'connect' && port !== undefined;
    const at = isAddressed ? { domain: subject.domain, port } : undefined;
    const error = withoutStack(() => new ArgoError('EACCES', syscall, at, why));
    const concernsPartner = this.decide(request, EVERYONE).allowed;
    return concernsPartner ? Object.assign(error, { concernsPartner }) : error;
  }

  /** Datagrams come by the thousand, and a server for `'each'` asks again at each change. One line stands for all. */
  private record(request: Request, decision: Decision, details: object, isNews: boolean): void {
    const { caller, subject, syscall } = request;
    if (EVENTS[syscall] !== 'call') {
      const [notes, key] = [this.notesOn(subject, caller), flowOf(request, syscall, caller.pid)];
      const verdict = `${decision.action} ${decision.reason}`;
      if (notes.get(key) === verdict && !isNews) return;
      remember(notes, key, verdict, MOST_NOTES);
    }
    this.audit.record(caller, subject, decision, details);
  }

  private notesOn(subject: DomainRecord, { owner }: Caller): Notes {
    let byOwner = this.notes.get(subject);
    if (!byOwner) this.notes.set(subject, (byOwner = new Map<number, Notes>()));
    if (!byOwner.has(owner)) byOwner.set(owner, new Map());
    return byOwner.get(owner)!;
  }

  private review(hasNewPolicy: boolean): Promise<void> {
    return inSlices(this.granted, ([grantee, grant]) => {
      const { request } = grant;
      const former = request.subject;
      request.subject = former === EVERYONE ? former : this.backend.domains.latest(former);
      if (!hasNewPolicy && former === request.subject) return;
      grant.decision = this.decide(request, request.subject);
      if (grant.decision.allowed) return;
      this.forget(grantee, 'EACCES');
      grantee.revoke(this.refusal(request, grant.decision));
    });
  }
}

function flowOf({ caller, localPort, peerPort }: Request, way: string, pid?: number): string {
  return `${caller.uid} ${localPort} ${peerPort ?? ''} ${way} ${pid ?? ''}`;
}
