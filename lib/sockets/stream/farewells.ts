import type { Route } from '../../backends/contract';
import type { Domain } from '../../domain/domain';
import { RST } from './protocol';
import { Transmitter, type TransmitterEvents } from './transmitter';

/** Beyond this a peer domain is not reading anyway, and learns of a reset when it next sends. */
const MAX_PER_DOMAIN = 256;

const deaf: TransmitterEvents = {
  onWritten: () => undefined,
  onShortOfCredit: () => undefined,
  onClosed: () => undefined,
  onUnreachable: () => undefined,
};

const keyOf = (route: Route, id: number): string => `${route.fromPort}:${route.port}:${id}`;

/** The last messages of connections that are gone, which may have to wait for room. */
export class Farewells {
  private readonly waiting = new Map<number, Set<string>>();

  constructor(private readonly domain: Domain) {}

  send(transmitter: Transmitter, id: number, messages: number[]): void {
    transmitter.abandon(messages, deaf);
    if (transmitter.isDone) return;

    const { route } = transmitter;
    const keys = this.waiting.get(route.domain) ?? new Set();
    const key = keyOf(route, id);
    if (keys.size >= MAX_PER_DOMAIN || keys.has(key) || this.domain.closed) {
      transmitter.stop();
      return;
    }
    this.waiting.set(route.domain, keys.add(key));
    const forget = (): void => {
      keys.delete(key);
      if (keys.size === 0) this.waiting.delete(route.domain);
    };
    transmitter.events = { ...deaf, onClosed: forget, onUnreachable: forget };
  }

  /** Answers a message that belongs to no connection. */
  refuse(route: Route, id: number): void {
    // A second RST could overtake the messages that protect a driver's unread data.
    if (this.waiting.get(route.domain)?.has(keyOf(route, id))) return;
    // Sending to a ring that is not there would be logged by Xen.
    if (this.domain.probe(route).exists)
      this.send(new Transmitter(this.domain, route, id, deaf), id, [RST]);
  }
}
