import { ArgoError } from '../../abi/errors';
import { nextTick, scheduler } from '../../domain/scheduler';
import type { Directory, DomainEntry } from '../../host/contract';
import { now } from '../../support/clock';
import * as frames from './frames';
import type { Link } from './link';

/** Asking blocks the thread, so an answer is believed for this long. */
const TRUST_MS = 20;

interface Sighting extends frames.Identity {
  /** Our own number for that incarnation, which stays the same when the daemon restarts. */
  readonly number: number;
  readonly link: Link | undefined;
  at: number;
}

/** The domains of the host, as the daemon knows them. */
export class DaemonHost implements Directory {
  isPartial = false;
  private readonly watchers = new Set<() => void>();
  /** The link on which the daemon will send one CHANGED. */
  private watchedOn: Link | undefined;
  private newest: Promise<unknown> = Promise.resolve();
  private next: Promise<DomainEntry[]> | undefined;
  private readonly sightings = new Map<number, Sighting>();
  private lastNumber = 0;

  /** @param reach - Connects again if need be, or throws. */
  constructor(
    private readonly readyLink: () => Link | undefined,
    private readonly reach: () => Link,
  ) {}

  /** The daemon takes one such request at a time, so all who ask during it share the next. */
  list(): Promise<DomainEntry[]> {
    if (this.next) return this.next;
    scheduler.hold(1);
    const reading = this.newest.then(this.read).finally(() => {
      scheduler.hold(-1);
    });
    this.newest = reading.catch(() => undefined);
    return (this.next = reading);
  }

  watch(onChange: () => void): () => void {
    const watcher = (): void => {
      if (this.watchers.has(watcher)) onChange();
    };
    this.watchers.add(watcher);
    this.askForNews();
    return () => this.watchers.delete(watcher);
  }

  /** The domains, the policy or the daemon itself may have changed. */
  onChanged(): void {
    this.watchedOn = undefined;
    this.askForNews();
    this.doubt();
    for (const watcher of this.watchers) nextTick(watcher);
  }

  /** Makes the next incarnationOf() ask. */
  doubt(): void {
    for (const sighting of this.sightings.values()) sighting.at = -Infinity;
  }

  /** While the daemon is away, every domain is taken to be the one that it was. */
  incarnationOf(domain: number): number {
    const known = this.sightings.get(domain);
    const at = now();
    if (known && at - known.at < TRUST_MS) return known.number;
    const link = this.readyLink();
    const found = link && identify(link, domain);
    if (!found && known) return known.number;
    const identity = found ?? { incarnation: NaN };
    let number = 0;
    if (identity.incarnation !== 0) {
      number = known?.number && isSame(known, identity, link) ? known.number : ++this.lastNumber;
    }
    this.sightings.set(domain, { ...identity, number, link: found && link, at });
    return number;
  }

  private askForNews(): void {
    const link = this.readyLink();
    if (this.watchers.size === 0 || link === this.watchedOn) return;
    this.watchedOn = link;
    link?.send(frames.WATCH, 0);
  }

  private readonly read = (): Promise<DomainEntry[]> =>
    new Promise((resolve, reject) => {
      this.next = undefined;
      this.reach().ask(frames.LIST, 0, [], (reply) => {
        if (reply instanceof ArgoError) {
          reject(reply);
          return;
        }
        const { entries, isPartial } = frames.decode(reply) as frames.Listing;
        this.isPartial = isPartial;
        resolve(entries);
      });
    });
}

function identify(link: Link, domain: number): frames.Identity | undefined {
  try {
    const reply = link.call(frames.IDENTIFY, domain);
    return reply && (frames.decode(reply) as frames.Identity);
  } catch {
    return undefined;
  }
}

/** Only a fact makes it another domain. */
function isSame(known: Sighting, found: frames.Identity, link: Link | undefined): boolean {
  if (known.link === link) return known.incarnation === found.incarnation;
  return !known.label || !found.label || known.label === found.label;
}
