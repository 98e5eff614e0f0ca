import { XEN_ARGO_DOMID_ANY as ANY } from '../../abi/constants';
import { ArgoError, withoutStack } from '../../abi/errors';
import type { DomainRecord } from '../../domains/contract';
import type { DomainTable } from '../../domains/table';
import type { Action, Audit, Caller, PolicyFile } from '../policy';

/** Less than a client waits for an answer. After this a domain's name counts as unknown. */
const PATIENCE_MS = 8000;
/** Stands for `'any'`. */
const EVERYONE: DomainRecord = { domain: ANY, incarnation: 1 };

/** Something that a caller wants to do with one domain. */
export interface Request {
  readonly caller: Caller;
  subject: DomainRecord;
  /** For its errors. */
  readonly syscall: string;
  /** The policy must allow each. */
  readonly needs: readonly (readonly [Action, port: number])[];
}

/** What goes on only as long as the policy allows its request. */
export interface Grantee {
  revoke(error: ArgoError): void;
}

/** Everything that a client does with another domain is decided here. */
export class Gate {
  /** Goes up with each new policy. */
  generation = 0;

  private readonly granted = new Map<Grantee, Request>();
  private readonly subscriptions: (() => void)[];

  constructor(
    private readonly domains: DomainTable,
    readonly policy: PolicyFile,
    private readonly audit: Pick<Audit, 'record'>,
  ) {
    this.subscriptions = [
      domains.follow(),
      domains.onChange(this.review.bind(this, false)),
      policy.onReloaded(this.review.bind(this, true)),
    ];
  }

  /** Who has this id, or had it last. If none has, or not the `incarnation` that is meant, that is 0. */
  subjectOf(domain: number, incarnation = 0): DomainRecord {
    const found = domain === ANY ? EVERYONE : this.domains.last(domain);
    const isMeant = incarnation === 0 || incarnation === found?.incarnation;
    return found && isMeant ? found : { domain, incarnation: 0 };
  }

  /** Undefined if its name must be read first, which whenKnown() waits for. */
  ifKnown(subject: DomainRecord): DomainRecord | undefined {
    if (subject === EVERYONE || subject.incarnation === 0) return subject;
    return this.domains.isCurrent(subject) ? this.domains.latest(subject) : undefined;
  }

  /** Calls back at once, if it can. */
  whenKnown(subject: DomainRecord, use: (subject: DomainRecord) => void): void {
    const known = this.ifKnown(subject);
    if (known) use(known);
    else this.domains.whenKnown(subject, PATIENCE_MS, use);
  }

  /** A domain that has died admits nothing new. What it has sent can still be read. */
  isLive({ subject, syscall }: Request): boolean {
    return syscall === 'read' || subject === EVERYONE || this.domains.isLive(subject);
  }

  /** Decides, and records that. Returns the error of a refusal. */
  check(request: Request): ArgoError | undefined {
    return this.decide(request, true);
  }

  /** Throws unless it is allowed. From then on, the grantee is told if that changes. */
  grant(request: Request, grantee: Grantee): void {
    const refusal = this.check(request);
    if (refusal) throw refusal;
    this.granted.set(grantee, request);
  }

  forget(grantee: Grantee): void {
    this.granted.delete(grantee);
  }

  close(): void {
    for (const stop of this.subscriptions) stop();
  }

  private decide(request: Request, isNew: boolean): ArgoError | undefined {
    const { caller, subject, syscall, needs } = request;
    const { domain } = subject;
    const policy = this.policy.current;
    const isGone = isNew && !this.isLive(request);
    for (const [action, port] of needs) {
      const at = action === 'connect' ? { domain, port } : undefined;
      const allowsOthers = (): boolean =>
        policy.decide(caller, action, port, { domain: ANY }).allowed;
      // A domain that is not there has no name. A caller that waits for it must not hear "denied".
      if (isGone && allowsOthers()) {
        return withoutStack(() => new ArgoError('ESRCH', syscall, { domain, port }));
      }
      const decision = policy.decide(caller, action, port, isGone ? { domain } : subject);
      if (isNew || !decision.allowed) this.audit.record(caller, action, port, subject, decision);
      if (decision.allowed) continue;
      const error = withoutStack(() => new ArgoError('EACCES', syscall, at, decision.why));
      return allowsOthers() ? Object.assign(error, { concernsPartner: true }) : error;
    }
    return undefined;
  }

  private review(hasNewPolicy: boolean): void {
    if (hasNewPolicy) this.generation++;
    if (hasNewPolicy) this.domains.announce();
    for (const [grantee, request] of this.granted) {
      const former = request.subject;
      request.subject = former === EVERYONE ? former : this.domains.latest(former);
      if (!hasNewPolicy && former === request.subject) continue;
      const refusal = this.decide(request, false);
      if (!refusal) continue;
      this.granted.delete(grantee);
      grantee.revoke(refusal);
    }
  }
}

const MOST_REMEMBERED = 1024;

/** Decisions about datagrams. One holds, and is recorded once, until the policy or a domain changes. */
export class DecisionCache {
  private readonly known = new Map<
    string,
    { subject: DomainRecord; refusal: ArgoError | undefined }
  >();
  private generation = 0;

  constructor(private readonly gate: Gate) {}

  /** @param key - The same for all requests with the same domain and needs. */
  check(key: string, request: Request): ArgoError | undefined {
    const { gate, known } = this;
    const { subject } = request;
    if (this.generation !== gate.generation || known.size >= MOST_REMEMBERED) known.clear();
    this.generation = gate.generation;
    let found = known.get(key);
    if (found?.subject !== subject || !gate.isLive(request))
      known.set(key, (found = { subject, refusal: gate.check(request) }));
    return found.refusal;
  }
}
