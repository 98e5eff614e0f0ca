import type { Readable } from 'node:stream';

import type { Handle } from './handle';

/** What a reader may be given unasked. More than that, it has asked for. */
const USUAL_HIGH_WATER_MARK = 65536;

/** The bytes in a socket's own buffer that its peer answers for. */
export function unreadIn({ readableLength, readableHighWaterMark }: Readable): number {
  if (readableLength === 0) return 0;
  return Math.max(readableLength - Math.max(readableHighWaterMark - USUAL_HIGH_WATER_MARK, 0), 0);
}

interface Account {
  total: number;
  /** Those that have gone unread for longest come first. */
  readonly held: Map<Handle, number>;
}

/** Bounds the unread data of each peer domain, across its connections. */
export class UnreadBudget {
  limit = 64 << 20;

  private readonly accounts = new Map<number, Account>();

  /** Records what a stream has now. Beyond the limit, the domain loses its stalest connections. */
  update(domain: number, stream: Handle, bytes: number): void {
    let account = this.accounts.get(domain);
    if (!account) this.accounts.set(domain, (account = { total: 0, held: new Map() }));
    const { held } = account;
    const before = held.get(stream) ?? 0;
    account.total += bytes - before;
    if (bytes < before) held.delete(stream);
    if (bytes > 0) held.set(stream, bytes);
    if (held.size === 0) this.accounts.delete(domain);
    if (bytes <= before || account.total <= this.limit) return;

    for (const [stalest, size] of held) {
      held.delete(stalest);
      account.total -= size;
      stalest.evict();
      if (account.total <= this.limit) break;
    }
  }
}
