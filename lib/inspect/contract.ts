// What the sockets show of themselves. docs/internals/formats.md says how they are asked.
import type { Socket } from 'node:net';

import type { Address, Partner } from '../abi/address';
import type { Channel } from '../backends/contract';

export type { Answer, Request, Source } from './answer';

/** Why a server did not accept a connection. */
export type RefusalCause =
  'not-a-partner' | 'block-list' | 'max-connections' | 'max-connections-per-domain';

export interface InspectedStream {
  /** Undefined while it is being accepted, and in the daemon. */
  readonly socket: Socket | undefined;
  readonly channel: Channel | undefined;
  readonly local: Address | undefined;
  readonly remote: Address | undefined;
  readonly remoteName: string | undefined;
  readonly serial: number;
  readonly isClient: boolean;
  readonly isConnecting: boolean;
  readonly hasEnded: boolean;
  readonly peerEnd: 'no' | 'arrived' | 'delivered';
  readonly isReading: boolean;
  /** What has arrived, and has not been given to the socket yet. */
  readonly held: { readonly size: number };
  /** The size of the last write, which may still be under way. */
  readonly writeSize: number;
  /** The bytes of the writes that are complete. */
  readonly sent: number;
  readonly received: number;
}

export interface InspectedServer {
  readonly partners:
    { readonly port: number; readonly list: Partner[]; readonly follows: string[] } | undefined;
  readonly connections: number;
}

/** Datagrams in one direction. */
export interface Tally {
  messages: number;
  bytes: number;
}

export interface InspectedSocket {
  readonly port: number;
  readonly partners: Partner[];
  readonly follows: string[];
  readonly sent: Tally;
  readonly received: Tally;
  readonly isReading: boolean;
  readonly isPaused: boolean;
  getSendQueueSize(): number;
  /** The destinations whose rings are too full for the next message. */
  blockedRoutes(): Address[];
}
