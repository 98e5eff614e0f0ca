import { XEN_ARGO_DOMID_ANY as ANY } from '../abi/constants';
import { scheduler, type Timer } from '../domain/scheduler';
import type { DomainEntry } from '../host/contract';
import { now } from '../support/clock';
import type { Transport } from '../transports/contract';
import { type Subject, subjectOf } from './policy';

/** Less than a client waits for an answer. After this the names count as unknown. */
const READING_TIMEOUT_MS = 5000;
/** How long it is believed that a domain is not listed. */
const UNLISTED_MS = 1000;

/** One incarnation of a domain, as of one reading. */
export interface Known extends Subject {
  /** As the transport counts. 0 if there is no such domain. */
  readonly incarnation: number;
  /** The directory's word for the incarnation, if it is listed. */
  readonly label?: string | undefined;
  readonly readAt: number;
}

const blank = (domain: number, incarnation: number): Known => ({ domain, incarnation, readAt: 0 });

export function goesBySame(a: Subject, b: Subject): boolean {
  return a.name === b.name && a.uuid === b.uuid;
}

const EVERYONE = blank(ANY, 1);

/** Who the domains are. A name is used only for the incarnation that it was read for. */
export class Subjects {
  private readonly known = new Map<number, Known>();
  /** Those who have asked since the last reading began. */
  private waiting: { domain: number; use: (subject: Known) => void }[] = [];
  private reading: Timer | undefined;
  /** The directory has changed since the last reading began, or since the one under way did. */
  private staleness: 'fresh' | 'being read' | 'stale' = 'fresh';
  private readonly stopWatching: () => void;
  private isClosed = false;

  /** @param onChange - Called after a reading that follows a change, or that shows one. */
  constructor(
    private readonly transport: Transport,
    private readonly onChange: () => void,
  ) {
    this.stopWatching = transport.host.watch(this.refresh);
  }

  /** Undefined if the directory must be read first. */
  peek(domain: number): Known | undefined {
    if (domain === ANY) return EVERYONE;
    const incarnation = this.transport.incarnationOf(domain);
    if (incarnation === 0) return blank(domain, 0);
    const subject = this.known.get(domain);
    if (subject?.incarnation !== incarnation || this.staleness !== 'fresh') return undefined;
    return subject.label !== undefined || now() - subject.readAt < UNLISTED_MS
      ? subject
      : undefined;
  }

  /** The same domain under the name that it has now. One that is no longer listed keeps its last. */
  latest(subject: Known): Known {
    const found = this.known.get(subject.domain);
    const isSame = found?.incarnation === subject.incarnation && found.label !== undefined;
    return isSame && (subject.label ?? found.label) === found.label ? found : subject;
  }

  /** Calls back in a later turn, after a new reading. */
  learn(domain: number, use: (subject: Known) => void): void {
    this.waiting.push({ domain, use });
    this.read();
  }

  readonly refresh = (): void => {
    this.staleness = 'stale';
    this.read();
  };

  close(): void {
    this.isClosed = true;
    this.stopWatching();
    this.reading?.cancel();
  }

  private read(): void {
    if (this.reading || this.isClosed) return;
    const waiting = this.waiting.splice(0);
    const domains = new Set([...this.known.keys(), ...waiting.map(({ domain }) => domain)]);
    const before = new Map([...domains].map((id) => [id, this.transport.incarnationOf(id)]));
    const followsChange = this.staleness === 'stale';
    if (followsChange) this.staleness = 'being read';

    const finish = (entries?: readonly DomainEntry[]): void => {
      if (this.reading !== timer || this.isClosed) return;
      timer.cancel();
      if (this.staleness === 'being read') this.staleness = 'fresh';
      let hasChanged = followsChange;
      for (const [domain, then] of before)
        hasChanged = this.note(domain, then, entries) || hasChanged;
      if (hasChanged) this.onChange();
      for (const { domain, use } of waiting) use(this.bestKnown(domain));
      this.reading = undefined;
      if (this.waiting.length > 0 || this.staleness === 'stale') this.read();
    };
    const timer = (this.reading = scheduler.after(READING_TIMEOUT_MS, finish));
    this.transport.host.list().then(
      (entries) => {
        scheduler.soon(finish, entries);
      },
      () => {
        scheduler.soon(finish, undefined);
      },
    );
  }

  private bestKnown(domain: number): Known {
    const incarnation = this.transport.incarnationOf(domain);
    const subject = this.known.get(domain);
    return subject?.incarnation === incarnation ? subject : blank(domain, incarnation);
  }

  /** True if a domain that was known before goes by something else now. */
  private note(domain: number, then: number, entries: readonly DomainEntry[] | undefined): boolean {
    const old = this.known.get(domain);
    this.known.delete(domain);
    // If the id has passed on meanwhile, the entry could be either domain's.
    if (then === 0 || then !== this.transport.incarnationOf(domain)) return false;
    const label = entries?.find((entry) => entry.domain === domain)?.incarnation;
    const subject = { ...subjectOf(domain, entries), incarnation: then, label, readAt: now() };
    this.known.set(domain, subject);
    return !!old && (old.label !== label || !goesBySame(old, subject));
  }
}
