// What the sockets show of themselves, and what a capture is told. docs/inspect.md has the design.
import type { Socket } from 'node:net';

import type { Address, Partner } from '../abi/address';
import type { Channel, Backend } from '../backends/contract';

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

/** An empty list lets all pass. */
export interface Filter {
  domains: number[];
  ports: number[];
}

export interface Request {
  version: number;
  /** The same on all connections of one command. */
  token: string;
  /** Without it, each item of the answer is a row in JSON. With it, each is a record. */
  capture?: Filter | undefined;
}

/** The way from one handle to one command. No method waits. */
export interface Answer {
  begin(): void;
  /** If the command is too far behind, the item is dropped and counted. */
  add(parts: readonly Uint8Array[], droppedBefore?: number): void;
  /** @param isWhole - False if the handle has gone without a word. */
  end(isWhole: boolean, droppedBefore?: number): void;
}

/** A handle that can be asked. */
export interface Source {
  readonly uid: number;
  readonly pid: number;
  /** Returns what has a capture end its answer. */
  ask(request: Request, to: Answer): () => void;
}

/** What is open on one backend, with the time at which each was made, and what has happened there. */
export interface Observed {
  readonly backend: Backend;
  readonly streams: ReadonlyMap<InspectedStream, number>;
  readonly servers: ReadonlyMap<InspectedServer, number>;
  readonly sockets: ReadonlyMap<InspectedSocket, number>;
  /** In the daemon: the handles that it asks on a command's behalf. */
  readonly clients: ReadonlySet<Source>;
  /** Set while a capture runs. */
  tap: Tap | undefined;
  readonly connects: number;
  readonly accepts: number;
  readonly restores: number;
  readonly failedConnects: Record<string, number>;
  readonly refusals: Record<string, number>;
  readonly resets: Record<string, number>;
  /** What the streams and sockets that have closed had carried. */
  readonly sent: Tally;
  readonly received: Tally;
}

/**
 * A capture. No method throws, waits or runs code of the user's, and each is called before the stream's
 * own counts change.
 */
export interface Tap {
  onOpen(stream: InspectedStream): void;
  /** Unless `isDone`, the chunks stay as they are until onWritten() or the stream's end. */
  onWrite(stream: InspectedStream, chunks: readonly Uint8Array[], isDone: boolean): void;
  onWritten(stream: InspectedStream): void;
  onData(stream: InspectedStream, data: Uint8Array): void;
  onEnd(stream: InspectedStream, isOurs: boolean): void;
  /** This end closes the connection. */
  onHangUp(stream: InspectedStream, isClean: boolean): void;
  /** The connection has gone down by itself. */
  onDown(stream: InspectedStream, error: Error | undefined): void;
  onRefused(local: Address, remote: Address, isClient: boolean, why: string): void;
  onDatagram(port: number, remote: Address, isOurs: boolean, data: Uint8Array): void;
}
