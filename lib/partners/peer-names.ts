import { hasCode } from '../abi/errors';
import { scheduler, type Timer } from '../domain/scheduler';
import type { DomainEntry } from '../host/contract';
import { now } from '../support/clock';
import type { Transport } from '../transports/contract';

/** A directory that takes longer than this holds no connection up. Its peer then has no name. */
const LONGEST_WAIT_MS = 2000;
/** A guest that may read no names asks again after so long, since dom0 may have begun to show it some. */
const FORBIDDEN_MS = 10_000;
/** A domain keeps its name for so long after it has left the list, while its last datagrams are read. */
const LAST_WORDS_MS = 1000;

/** The names of the domains, kept up to date so that a stream or datagram can have its peer's at once. */
export class PeerNames {
  /** The last reading, unless it may be out of date. */
  current: readonly DomainEntry[] | undefined;
  /** Each is called just before a domain's name changes or ends. */
  readonly beforeChange = new Set<(domain: number) => void>();

  private readonly names = new Map<number, string | undefined>();
  private state: 'idle' | 'reading' | 'outdated' | 'late' = 'idle';
  private forbiddenAt: number | undefined;
  private stopWatching: (() => void) | undefined;
  private waiting: (() => void)[] = [];
  /** How many that waited have yet to get their task. */
  private released = 0;
  private patience: Timer | undefined;
  private lastAsked = -1;
  private lastAnswer: string | undefined;
  private forgetting: Timer | undefined;

  constructor(private readonly transport: Transport) {}

  of(domain: number): string | undefined {
    // Datagrams ask again and again about one domain.
    if (domain !== this.lastAsked) this.lastAnswer = this.names.get((this.lastAsked = domain));
    return this.lastAnswer;
  }

  /** Starts to read the names, unless it has. It ends with the transport. */
  follow(): void {
    const { forbiddenAt } = this;
    if (this.stopWatching || (forbiddenAt !== undefined && now() - forbiddenAt < FORBIDDEN_MS))
      return;
    this.stopWatching = this.transport.host.watch(this.read);
    this.read();
  }

  /** Calls back when of() is as good as it will be for this domain: nearly always at once. */
  whenKnown(domain: number | undefined, then: () => void): void {
    this.follow();
    const isNew = domain !== undefined && !this.names.has(domain);
    if (isNew && this.stopWatching) {
      this.names.set(domain, undefined);
      if (this.state === 'idle') this.read();
    }
    const isReading = this.state === 'reading' || this.state === 'outdated';
    if (!isReading && this.waiting.length + this.released === 0) {
      then();
      return;
    }
    this.waiting.push(then);
    if (!isReading) {
      this.release();
      return;
    }
    this.patience ??= scheduler.after(LONGEST_WAIT_MS, () => {
      if (this.state !== 'idle') this.state = 'late';
      this.release();
    });
  }

  private readonly read = (): void => {
    this.current = undefined;
    if (this.state === 'reading') this.state = 'outdated';
    if (this.state !== 'idle') return;
    this.state = 'reading';
    this.transport.host.list().then(this.take, this.take);
  };

  private readonly take = (reading: DomainEntry[] | Error): void => {
    const mayBeOld = this.state !== 'reading';
    this.state = 'idle';
    if (Array.isArray(reading)) {
      this.update(reading);
    } else {
      // An old name could be another domain's by now. The next connection has them read again.
      this.names.clear();
      if (hasCode(reading, 'EACCES', 'EPERM')) this.giveUp();
    }
    this.lastAsked = -1;
    this.release();
    if (mayBeOld && this.stopWatching && !this.transport.lifetime.closed) this.read();
  };

  private update(reading: DomainEntry[]): void {
    const { names } = this;
    const listed = new Map(reading.map(({ domain, name }) => [domain, name ?? undefined]));
    const gone = [...names.keys()].filter(
      (domain) => !listed.has(domain) && names.get(domain) !== undefined,
    );
    for (const [domain, name] of listed) {
      if (names.has(domain) && names.get(domain) !== name) this.warn(domain);
      names.set(domain, name);
      this.lastAsked = -1;
    }
    this.current = reading;
    for (const domain of gone) this.warn(domain);
    // In a guest, the next domain with the id may be one that is not listed.
    this.forgetting?.cancel();
    if (gone.length === 0) return;
    this.forgetting = scheduler.after(LAST_WORDS_MS, () => {
      for (const domain of gone) names.delete(domain);
      this.lastAsked = -1;
    });
  }

  private warn(domain: number): void {
    for (const listener of this.beforeChange) listener(domain);
  }

  /** A guest has few watches, and its drivers need them. */
  private giveUp(): void {
    this.forbiddenAt = now();
    this.stopWatching?.();
    this.stopWatching = undefined;
  }

  /** Each in a task of its own, so that ticks and promises run between their events. */
  private release(): void {
    this.patience?.cancel();
    this.patience = undefined;
    for (const then of this.waiting.splice(0)) {
      this.released++;
      scheduler.soon(() => {
        this.released--;
        then();
      });
    }
  }
}

const tables = new WeakMap<Transport, PeerNames>();

export function peerNamesOf(transport: Transport): PeerNames {
  let names = tables.get(transport);
  if (!names) tables.set(transport, (names = new PeerNames(transport)));
  return names;
}
