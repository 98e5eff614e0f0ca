import type { Address } from '../abi/address';
import type { Sender } from '../api/receiver';

function countOfKeys(object: object): number {
  let count = 0;
  for (const key in object) if (key) count++;
  return count;
}

/**
 * Gives a `from` its name. That is not enumerable, so that it still equals an Address. Making such a
 * property costs a sixth of a whole datagram, so a sender's messages share one object while the program
 * leaves it as it is.
 */
export class Senders {
  private readonly latest = new Map<number, Sender>();

  named(from: Address, name: string | undefined): Sender {
    if (name === undefined) return from;
    const last = this.latest.get(from.domain);
    const isSame = last?.port === from.port && last.domain === from.domain && last.name === name;
    if (isSame && countOfKeys(last) === 2) return last;
    this.latest.set(from.domain, from);
    return Object.defineProperty(from, 'name', { value: name, writable: true, configurable: true });
  }
}
