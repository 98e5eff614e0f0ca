import type { Address } from '../abi/address';
import type { Sender } from '../api/receiver';

function hasMore(from: Address): boolean {
  for (const key in from) if (key !== 'domain' && key !== 'port') return true;
  return false;
}

/**
 * Gives a `from` its name. That is not enumerable, so that it still equals an Address. Making such a
 * property costs a sixth of a whole datagram, so a sender's messages share one object while the program
 * leaves it as it is.
 */
export class Senders {
  private readonly latest = new Map<number, Sender>();
  private last: Sender | undefined;

  named(from: Address, name: string | undefined): Sender {
    if (name === undefined) return from;
    if (this.last?.domain !== from.domain) this.last = this.latest.get(from.domain);
    const { last } = this;
    const isSame = last?.port === from.port && last.domain === from.domain && last.name === name;
    if (isSame && !hasMore(last)) return last;
    this.latest.set(from.domain, (this.last = from));
    return Object.defineProperty(from, 'name', { value: name, writable: true, configurable: true });
  }
}
