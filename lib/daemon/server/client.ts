import type { Backend } from '../../backends/contract';
import type { Caller } from '../policy';
import type { Poller } from '../wire/poller';
import type { Gate } from './gate';
import type { PlainServer } from './plain-server';
import type { Ports } from './ports';
import type { Account } from './quotas';

/** What serves every client. */
export interface Services {
  readonly backend: Backend;
  readonly gate: Gate;
  readonly poller: Poller;
  readonly ports: Ports;
  readonly log: (error: Error) => void;
  /** By user and port. */
  readonly plainServers: Map<string, PlainServer>;
}

/** Who has connected to the daemon's socket. */
export interface Client extends Services {
  readonly caller: Caller;
  readonly account: Account;
}

/** What its first line has made of a connection. */
export interface Role {
  /** Without this, the connection closes when the client hangs up. */
  onEvents?(events: number): void;
  /** The daemon is stopping. Closes once the client has its datagrams. Without this, it is closed at once. */
  end?(): void;
  /** Only its connection calls this, once. */
  close(): void;
}

/** Equal for the processes of one user. systemd may give a dynamic user another uid at each start, and its old one to others. */
export function userOf({ caller }: Client): string | number {
  return caller.user ?? caller.uid;
}
