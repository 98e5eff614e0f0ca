// When a socket hears that its connection has failed. Destroying a socket drops its unread data, so
// the reader gets the chance to finish first.

/**
 * - `done`: it has all that it can use, so an error would cost it nothing.
 * - `behind`: data is waiting, and it is reading.
 * - `absent`: data is waiting, and nobody has started to read.
 * - `blocked`: it will read on only when the current write is done.
 */
export type ReaderState = 'done' | 'behind' | 'absent' | 'blocked';

export interface Situation {
  /** The socket must behave exactly as on `net`. */
  readonly asNet: boolean;
  /** TLS or HTTP/2 reads and writes in its place. */
  readonly isWrapped: boolean;
  readonly isWriting: boolean;
  /** The program has ended the stream, and the peer may not have all of it. */
  readonly hasShutdownFailed: boolean;
  /** On TCP the kernel would have taken the current write, and only a later one would fail. */
  readonly wouldTcpTakeWrite: boolean;
  /** All of the peer's data has arrived. */
  readonly hasPeerEnded: boolean;
  /** A reset after the peer's end is news to this socket, and not just how peers close. */
  readonly mindsLateReset: boolean;
  readonly isAllRead: boolean;
  readonly reader: ReaderState;
}

/** So many milliseconds after the last read; or not until things change; or the write counts as done. */
export type Verdict = number | 'wait' | 'finish the write';

/** How long unread data may put off an error that something waits for. */
const UNREAD_GRACE_MS = 5000;
/** How long a half-open stream has to end by itself, once its peer has vanished. */
const HALF_OPEN_GRACE_MS = 1000;

/** The first row that matches decides. */
const TABLE: [Partial<Situation>, Verdict][] = [
  [{ hasShutdownFailed: true, isAllRead: true }, 0],
  [{ hasShutdownFailed: true }, UNREAD_GRACE_MS],
  [{ isWriting: true, isWrapped: true, reader: 'blocked' }, 'finish the write'],
  [{ isWriting: true, hasPeerEnded: true, wouldTcpTakeWrite: true }, 'finish the write'],
  [
    { isWriting: false, hasPeerEnded: true, isAllRead: true, mindsLateReset: true },
    HALF_OPEN_GRACE_MS,
  ],
  [{ isWriting: false, hasPeerEnded: true }, 'wait'],
  [{ isAllRead: true }, 0],
  [{ isWriting: true, asNet: true }, 0],
  [{ isWriting: true, reader: 'blocked' }, 0],
  [{ isWriting: true }, UNREAD_GRACE_MS],
  [{ reader: 'absent', asNet: false }, UNREAD_GRACE_MS],
  [{}, 'wait'],
];

export function verdictFor(situation: Situation): Verdict {
  const matches = ([row]: (typeof TABLE)[number]): boolean => {
    for (const key in row) {
      if (row[key as keyof Situation] !== situation[key as keyof Situation]) return false;
    }
    return true;
  };
  return TABLE.find(matches)![1];
}
