import type { ArgoStream } from '..';
import { fairShare } from '../support/shares';
import { complainSparingly } from './messages';

/** `isPlaceNeeded` tells whether another call would have to wait, or be refused. */
export type Serve = (stream: ArgoStream, isPlaceNeeded: () => boolean) => Promise<unknown>;

interface Share {
  running: number;
  readonly waiting: Set<ArgoStream>;
}

/** Divides a number of places among domains. Where several may connect, each gets a fair share. */
export class Shares {
  private readonly domains = new Map<number, Share>();
  private free: number;

  /** @param serve - Has a place until it settles. */
  constructor(
    private readonly places: number,
    private readonly severalDomains: boolean,
    private readonly serve: Serve,
  ) {
    this.free = places;
  }

  /** Serves the stream now or in its turn, or resets it if its domain has asked for every place. */
  admit(stream: ArgoStream): void {
    const domain = stream.remoteDomain;
    const share = this.domains.get(domain) ?? { running: 0, waiting: new Set() };
    stream.on('error', () => undefined);
    if (share.running + share.waiting.size >= this.places) {
      stream.destroy();
      this.reportRefusal(domain);
      return;
    }
    this.domains.set(domain, share);
    share.waiting.add(stream);
    stream.once('close', () => {
      if (share.waiting.delete(stream)) this.review();
    });
    this.review();
  }

  reportRefusal(domain: number): void {
    complainSparingly(`refused domain ${domain}, which has as many connections as it may`);
  }

  private hasRoomFor({ running }: Share): boolean {
    return running < fairShare(running, this.free, this.severalDomains ? 1 / 2 : 1);
  }

  private review(): void {
    for (let next = this.neediest(); next; next = this.neediest()) {
      const [domain, share] = next;
      if (!this.hasRoomFor(share)) return;
      // To the back, so that equals take turns.
      this.domains.delete(domain);
      this.domains.set(domain, share);
      void this.serveNext(share);
    }
  }

  /** The waiting domain with the fewest places. It also forgets those that have left. */
  private neediest(): [number, Share] | undefined {
    let found: [number, Share] | undefined;
    for (const entry of this.domains) {
      const [domain, { running, waiting }] = entry;
      if (running + waiting.size === 0) this.domains.delete(domain);
      else if (waiting.size > 0 && running < (found?.[1].running ?? Infinity)) found = entry;
    }
    return found;
  }

  private async serveNext(share: Share): Promise<void> {
    const [stream] = share.waiting;
    share.waiting.delete(stream!);
    if (stream!.destroyed) return;
    share.running++;
    this.free--;
    await this.serve(stream!, () => !this.hasRoomFor(share)).catch(complainSparingly);
    share.running--;
    this.free++;
    this.review();
  }
}
