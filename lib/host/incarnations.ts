/** How an id stands, as of the last look. */
interface Sighting {
  incarnation: number;
  at: number;
}

/** Tells apart the domains that have had one id, where all that can be asked is whether it is in use. */
export class Incarnations {
  private readonly sightings = new Map<number, Sighting>();
  private last = 1;

  /** @param trustMs - For how long a domain that was there is taken to be there still. */
  constructor(
    private readonly exists: (domain: number) => boolean,
    private readonly trustMs: number,
  ) {}

  /** As Transport.incarnationOf(). */
  of(domain: number, now: number): number {
    const known = this.sightings.get(domain);
    return known && now - known.at < this.trustMs ? known.incarnation : this.look(domain, now);
  }

  look(domain: number, now: number): number {
    if (!this.exists(domain)) {
      this.sightings.delete(domain);
      return 0;
    }
    const incarnation = this.sightings.get(domain)?.incarnation ?? ++this.last;
    this.sightings.set(domain, { incarnation, at: now });
    return incarnation;
  }

  /** For when something else has shown that the domain with this id has started anew. */
  forget(domain: number): void {
    this.sightings.delete(domain);
  }
}
