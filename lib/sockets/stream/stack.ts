import type { Domain } from '../../domain/domain';
import type { Endpoint } from './endpoint';
import { Farewells } from './farewells';
import { PeerWatch } from './peer-watch';

/** What the streams of one handle share. */
export class Stack {
  readonly farewells: Farewells;
  readonly peers: PeerWatch;
  /** Rings of closed servers that still carry connections. A new server takes them over. */
  readonly retired = new Set<Endpoint>();

  constructor(readonly domain: Domain) {
    this.farewells = new Farewells(domain);
    this.peers = new PeerWatch(domain);
  }
}
