import { XEN_ARGO_DOMID_ANY as ANY } from '../abi/constants';
import { ArgoError, withoutStack } from '../abi/errors';
import type { Transport } from '../transports/contract';
import type { Action, Audit, Caller, PolicyFile } from './policy';
import { goesBySame, type Known, Subjects } from './subjects';

/** Something that a caller wants to do with one domain. */
export interface Request {
  readonly caller: Caller;
  subject: Known;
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
  readonly subjects: Subjects;
  /** Goes up with each new policy. */
  generation = 0;
  /** Each is called once, when the domains or the policy may have changed. */
  readonly watchers = new Set<() => void>();

  private readonly granted = new Map<Grantee, Request>();
  private readonly stopFollowing: () => void;

  constructor(
    transport: Transport,
    readonly policy: PolicyFile,
    private readonly audit: Pick<Audit, 'record'>,
  ) {
    this.subjects = new Subjects(transport, this.review.bind(this, false));
    this.stopFollowing = policy.onReloaded(this.review.bind(this, true));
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
    this.stopFollowing();
    this.subjects.close();
  }

  private decide(request: Request, recordsAll: boolean): ArgoError | undefined {
    const { caller, subject, syscall, needs } = request;
    const { domain } = subject;
    const policy = this.policy.current;
    for (const [action, port] of needs) {
      const at = action === 'connect' ? { domain, port } : undefined;
      const allowsOthers = (): boolean =>
        policy.decide(caller, action, port, { domain: ANY }).allowed;
      // A domain that is not there has no name. A caller that waits for it must not hear "denied".
      if (subject.incarnation === 0 && allowsOthers()) {
        return withoutStack(() => new ArgoError('ESRCH', syscall, { domain, port }));
      }
      const decision = policy.decide(caller, action, port, subject);
      if (recordsAll || !decision.allowed)
        this.audit.record(caller, action, port, subject, decision);
      if (decision.allowed) continue;
      const error = withoutStack(() => new ArgoError('EACCES', syscall, at, decision.why));
      return allowsOthers() ? Object.assign(error, { concernsPartner: true }) : error;
    }
    return undefined;
  }

  private review(hasNewPolicy: boolean): void {
    if (hasNewPolicy) this.generation++;
    for (const [grantee, request] of this.granted) {
      const former = request.subject;
      request.subject = this.subjects.latest(former);
      if (!hasNewPolicy && goesBySame(former, request.subject)) continue;
      const refusal = this.decide(request, false);
      if (!refusal) continue;
      this.granted.delete(grantee);
      grantee.revoke(refusal);
    }
    const watchers = [...this.watchers];
    this.watchers.clear();
    for (const watcher of watchers) watcher();
  }
}

const MOST_REMEMBERED = 1024;

/** Decisions about datagrams. One holds, and is recorded once, until the policy or a domain changes. */
export class Precedents {
  private readonly known = new Map<string, { subject: Known; refusal: ArgoError | undefined }>();
  private generation = 0;

  constructor(private readonly gate: Gate) {}

  /** @param key - The same for all requests with the same domain and needs. */
  check(key: string, request: Request): ArgoError | undefined {
    const { gate, known } = this;
    const { subject } = request;
    if (this.generation !== gate.generation || known.size >= MOST_REMEMBERED) known.clear();
    this.generation = gate.generation;
    let found = known.get(key);
    if (found?.subject !== subject)
      known.set(key, (found = { subject, refusal: gate.check(request) }));
    return found.refusal;
  }
}
