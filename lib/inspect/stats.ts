// What argo.stats(), `xen-argo connections` and the diagnostics channels give.
import type { Socket } from 'node:net';

import type { Address, Partner } from '../abi/address';
import type { Hypercalls } from '../backends/contract';
import type { RefusalCause } from './contract';

/**
 * - `no-credit`: the peer's program is not reading, so the peer lets us send no more.
 * - `peer-ring-full`: the peer's process is not emptying its ring.
 * - `reader-paused`: data has arrived, and our own program is not reading it.
 */
export type WaitCause = 'no-credit' | 'peer-ring-full' | 'reader-paused';

export interface Peer extends Address {
  name: string | null;
}

interface CommonRow {
  pid: number;
  /** Null while a client has no port yet. */
  localPort: number | null;
  ageMs: number;
}

interface Traffic {
  bytesSent: number;
  bytesReceived: number;
  /** Written by the program, and not yet in the peer's ring. */
  bytesUnsent: number;
  /** Arrived, and not yet read by the program. Null where that cannot be seen. */
  bytesUnread: number | null;
  /** Empty unless something is held up. */
  waits: WaitCause[];
}

interface Admission {
  /** The domains that have a ring now. */
  partners: Partner[];
  /** The names and patterns that it admits, and `'each'`, whether or not a domain fits them now. */
  follows: string[];
}

export interface StreamRow extends CommonRow, Traffic {
  kind: 'stream';
  /** `read-only` follows our end, and `write-only` the peer's. `down` waits for the program to close it. */
  state: 'connecting' | 'open' | 'read-only' | 'write-only' | 'down';
  side: 'client' | 'server';
  /** Null while a name is being looked up. */
  peer: Peer | null;
}

export interface ServerRow extends CommonRow, Admission {
  kind: 'server';
  state: 'listening';
  /** How many streams it has now. */
  streams: number;
}

export interface DatagramRow extends CommonRow, Admission, Traffic {
  kind: 'datagram';
  state: 'bound';
  messagesSent: number;
  messagesReceived: number;
  /** The destinations whose rings are full. */
  blockedOn: Peer[];
}

export type ConnectionRow = StreamRow | ServerRow | DatagramRow;

export interface Stats {
  /** Of streams and datagrams together. */
  bytesSent: number;
  bytesReceived: number;
  /** Datagrams. */
  messagesSent: number;
  messagesReceived: number;
  connects: number;
  accepts: number;
  /** Connects that gave up, by error code. */
  failedConnects: Record<string, number>;
  /** Connections that our servers did not accept. */
  refusals: Partial<Record<RefusalCause, number>>;
  /** Streams that were cut short: by error code, or `destroyed` where our own program did it. */
  resets: Record<string, number>;
  restores: number;
  /** Null where the kernel or another process makes them. */
  hypercalls: Hypercalls | null;
  /** What the whole domain has left. Null where that cannot be seen, and `pages` where it has no limit. */
  spare: { rings: number; pages: number | null } | null;
  connections: ConnectionRow[];
}

interface StreamMessage {
  socket: Socket;
  local: Address;
  remote: Address;
  remoteName: string | undefined;
}

/** What is published on each of these `diagnostics_channel` names. */
export interface DiagnosticsMessages {
  'xen-argo.connect': StreamMessage;
  'xen-argo.connectFailed': { socket: Socket; remote: Address | undefined; error: Error };
  'xen-argo.accept': StreamMessage;
  'xen-argo.refuse': Omit<StreamMessage, 'socket'> & { cause: RefusalCause };
  'xen-argo.close': StreamMessage & {
    bytesSent: number;
    bytesReceived: number;
    /** As a key of `Stats.resets`. Undefined after a clean end. */
    reset: string | undefined;
  };
}
