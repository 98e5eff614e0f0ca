import type { ArgoStream } from '..';
import { fairShare } from '../support/shares';
import { complainSparingly } from './messages';

/** Has a place until it settles. `isPlaceNeeded` tells whether another call would have to wait. */
export type Serve = (stream: ArgoStream, isPlaceNeeded: () => boolean) => Promise<unknown>;

/** Divides places among domains. The function that it returns serves a stream, now or in its turn. */
export function share(
  places: number,
  fraction: number,
  serve: Serve,
): (stream: ArgoStream) => void {
  const held = new Map<number, number>();
  const waiting = new Map<number, Set<ArgoStream>>();
  let free = places;
  const heldBy = (domain: number): number => held.get(domain) ?? 0;
  const hasRoom = (domain: number): boolean =>
    heldBy(domain) < fairShare(heldBy(domain), free, fraction);

  /** The domain with the fewest places comes first. It then goes to the back, so equals take turns. */
  function serveNext(): void {
    const [domain] = [...waiting.keys()].sort((a, b) => heldBy(a) - heldBy(b));
    if (domain === undefined || !hasRoom(domain)) return;
    const queue = waiting.get(domain)!;
    const [stream] = queue;
    waiting.delete(domain);
    if (stream) queue.delete(stream);
    if (queue.size > 0) waiting.set(domain, queue);
    if (stream && !stream.destroyed) void run(stream, domain);
    serveNext();
  }

  async function run(stream: ArgoStream, domain: number): Promise<void> {
    held.set(domain, heldBy(domain) + 1);
    free--;
    await serve(stream, () => !hasRoom(domain)).catch(complainSparingly);
    held.set(domain, heldBy(domain) - 1);
    free++;
    serveNext();
  }

  return (stream) => {
    const queue = waiting.get(stream.remoteDomain) ?? new Set();
    waiting.set(stream.remoteDomain, queue.add(stream));
    stream.on('error', () => undefined).once('close', () => queue.delete(stream));
    serveNext();
  };
}
