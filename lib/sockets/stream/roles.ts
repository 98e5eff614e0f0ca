// Whom a connection works with.
import type { Transport } from '../../transports/contract';
import type { UnreadBudget } from './unread-budget';

export type Callback = (error?: Error | null) => void;

/** What the streams of one handle share. */
export interface StreamContext {
  readonly transport: Transport;
  readonly budget: UnreadBudget;
}

/** The socket that a connection feeds. */
export interface Owner {
  /** Bytes that it was given, and that have not been read. */
  readonly buffered: number;
  /** The most that it takes at once. */
  readonly largestRead: number;
  /** Whether TLS or HTTP/2 reads in its place. */
  readonly wrapped: boolean;
  /**
   * - `done`: the reader has all that it can use, so an error would cost it nothing.
   * - `behind`: it has more to read.
   * - `absent`: so it has, but it never began.
   * - `blocked`: it will go on only when the current write is done.
   */
  readonly reader: 'done' | 'behind' | 'absent' | 'blocked';
  /** Whether it has seen the end, and may still write. */
  readonly halfOpen: boolean;
  deliver(data: Buffer): void;
  deliverEnd(): void;
  /** Whether a write to a peer that has ended and gone may count as done, as it would on TCP. */
  forgives(size: number): boolean;
  /** Gives up what is buffered: to `data` listeners, even if paused, or to nobody. */
  empty(toListeners: boolean): void;
  destroy(error?: Error): void;
  /** Runs in the asynchronous context in which the socket was made. */
  run(action: () => void): void;
}

/** Whoever waits for a connection to open. */
export interface Opener {
  onOpen(): void;
  onFailure(error: Error): void;
  cancel(): void;
}
