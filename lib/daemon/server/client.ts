import type { Backend } from '../../backends/contract';
import type { Caller } from '../policy';
import type { Poller } from '../wire/poller';
import type { Gate } from './gate';
import type { Account } from './quotas';

/** One connection to the daemon's socket: who has made it, and what serves it. */
export interface Client {
  readonly caller: Caller;
  readonly account: Account;
  readonly backend: Backend;
  readonly gate: Gate;
  readonly poller: Poller;
  /** Call it once the socket is closed. */
  readonly onClosed: () => void;
}

/** What a connection is at first, and what its first line makes of it. */
export interface Connection {
  /** The daemon is stopping. Closes once the client has its datagrams. Without this, close() is used. */
  end?(): void;
  close(): void;
  /** This domain was restored or migrated. */
  onRestored?(): void;
}
