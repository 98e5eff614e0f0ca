// What differs between the driver's protocol and our extended one.
import {
  ASK,
  CREDIT,
  CREDIT_SIZE,
  DATA,
  DRIVER_BACKLOG,
  DRIVER_SEGMENT,
  FIN,
  PING,
  PONG,
  RECEIPT,
  RST,
} from './frames';

/** The flags of some frames without data, in the order in which they are sent. */
export type Signals = readonly number[];

export type Meaning = 'data' | 'end' | 'credit' | 'ping' | 'pong' | 'ask' | 'receipt' | 'nonsense';

export interface Dialect {
  /** Whether there are windows and keep-alive, and an end that is not a reset. */
  readonly extended: boolean;
  /** A harmless frame, which a peer that has forgotten the connection answers with RST. */
  readonly challenge: number;
  /** Of a frame that has none of SYN, ACK and RST. */
  meaning(flags: number, dataLength: number): Meaning;
  maxSegment(peerWindow: number): number;
  /** What ends our data. */
  end(hasSentData: boolean): Signals;
  /** What ends the connection, and lets the peer read all that was sent. */
  reset(hasSentData: boolean): Signals;
}

export const SILENCE: Signals = [];
export const ABORT: Signals = [RST];

/**
 * The driver throws away unread data when it takes an RST from its ring, and it takes a message only
 * while it holds fewer than three. So behind three empty segments, the RST has to wait until the
 * application has read all the data.
 */
const PADDING: Signals = new Array<number>(DRIVER_BACKLOG).fill(DATA);

const closeGently = (hasSentData: boolean): Signals => (hasSentData ? [...PADDING, RST] : ABORT);

export const DRIVER: Dialect = {
  extended: false,
  challenge: DATA,
  meaning: () => 'data',
  maxSegment: () => DRIVER_SEGMENT,
  end: closeGently,
  reset: closeGently,
};

/** With a client on the 'driver' backend. Its FIN goes as a control message, and any RST may follow. */
export const PAIRED: Dialect = {
  ...DRIVER,
  end: (hasSentData) => (hasSentData ? [...PADDING, FIN] : [FIN]),
};

const BARE: Partial<Record<number, Meaning>> = {
  [FIN]: 'end',
  [PING]: 'ping',
  [PONG]: 'pong',
  [ASK]: 'ask',
};

export const EXTENDED: Dialect = {
  extended: true,
  challenge: PING,
  meaning(flags, dataLength) {
    if (flags === DATA) return 'data';
    if (flags === CREDIT && dataLength === CREDIT_SIZE) return 'credit';
    if (flags === RECEIPT && dataLength === CREDIT_SIZE) return 'receipt';
    return (dataLength === 0 ? BARE[flags] : undefined) ?? 'nonsense';
  },
  maxSegment: (peerWindow) => peerWindow / 4,
  end: () => [FIN],
  reset: () => ABORT,
};
