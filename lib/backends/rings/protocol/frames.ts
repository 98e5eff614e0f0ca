// The frames of a stream: argo-linux's, and our extensions. See docs/internals/protocol.md.

/** The Argo message type of every frame. */
export const STREAM_TYPE = 0x3574526d;
/** The only type that the driver's datagram device sends or takes. */
export const DATAGRAM_TYPE = 0x6447724d;
/** The type of a frame on a trunk, version 1. The port that it is for comes first. */
export const TRUNK_TYPE = 0x316b7254;
export const PORT_SIZE = 4;
/** Flags and connection id. */
export const HEADER_SIZE = 8;
/** Of the number in a CREDIT or a RECEIPT. */
export const CREDIT_SIZE = 4;

export const [DATA, SYN, ACK, RST] = [0, 1, 2, 4];
/** Only between peers that have agreed on the extensions. */
export const [FIN, CREDIT, PING, PONG] = [0x10, 0x20, 0x40, 0x80];
/** From version 2 of the extensions. */
export const [ASK, RECEIPT] = [0x400, 0x800];
/** In an offer: the sender can send to a trunk, and its own port may have only a trunk. */
export const [USES_TRUNKS, HAS_TRUNK] = [0x1000, 0x2000];

/** How many bytes the program at one end has taken, modulo 2^32, or the wish to be told that. */
export type Receipt = number | 'wanted';

/** What a segment takes from the window beyond its data, so that tiny ones are bounded too. */
export const SEGMENT_COST = 64;
/** The driver's own segment size. */
export const DRIVER_SEGMENT = 32_748;
/** How many segments, or SYNs, the driver takes from its ring ahead of its application. */
export const DRIVER_BACKLOG = 3;

/** The flags of some frames without data, in the order in which they are sent. */
export type Signals = readonly number[];
export const SILENCE: Signals = [];
export const ABORT: Signals = [RST];
/**
 * The driver throws away unread data when it takes an RST from its ring, and it takes a message only
 * while it holds fewer than three. So behind three empty segments, the RST has to wait until the
 * application has read all the data.
 */
export const PADDING: Signals = new Array<number>(DRIVER_BACKLOG).fill(DATA);

const VERSION = 2;
const [VERSION_SHIFT, WINDOW_SHIFT] = [16, 24];
const [MIN_WINDOW_LOG, MAX_WINDOW_LOG] = [12, 30];

/** A message to send. Its header is overwritten when the next frame is made. */
export interface Frame {
  readonly flags: number;
  /** The header, and then any data. */
  readonly parts: Uint8Array[];
  /** Of all the parts together. */
  length: number;
}

const words = new Int32Array(new ArrayBuffer(PORT_SIZE + HEADER_SIZE + CREDIT_SIZE));
const header = new Uint8Array(words.buffer, PORT_SIZE, HEADER_SIZE);
const headerWithCredit = new Uint8Array(words.buffer, PORT_SIZE);
const trunkHeader = new Uint8Array(words.buffer, 0, PORT_SIZE + HEADER_SIZE);
const trunkHeaderWithCredit = new Uint8Array(words.buffer);

export function makeFrame(flags: number, id: number, credit = 0): Frame {
  words[1] = flags;
  words[2] = id;
  words[3] = credit;
  const head = flags === CREDIT || flags === RECEIPT ? headerWithCredit : header;
  return { flags, parts: [head], length: head.length };
}

/** The parts of the frame that was made last, as a trunk takes it. */
export function forTrunk({ parts }: Frame, port: number): Uint8Array[] {
  words[0] = port;
  parts[0] = parts[0] === header ? trunkHeader : trunkHeaderWithCredit;
  return parts;
}

/** The bits of a SYN or ACK that offer the extensions. The window is a power of two. */
export function offer(window: number, hasTrunk = false): number {
  const trunk = USES_TRUNKS | (hasTrunk ? HAS_TRUNK : 0);
  return (VERSION << VERSION_SHIFT) | (Math.log2(window) << WINDOW_SHIFT) | trunk;
}

/** Every later version also speaks the earlier ones. */
export const offeredVersion = (flags: number): number => (flags >> VERSION_SHIFT) & 0xff;

/** The window that a SYN or ACK offers, or 0 if it comes from a peer without the extensions. */
export function offeredWindow(flags: number): number {
  const log = flags >>> WINDOW_SHIFT;
  return offeredVersion(flags) > 0 && log >= MIN_WINDOW_LOG && log <= MAX_WINDOW_LOG ? 2 ** log : 0;
}

/** Such frames pass between idle peers, and are no sign of traffic to come. */
export const isHeartbeat = (flags: number): boolean => flags === PING || flags === PONG;

/** Whether a frame that belongs to no connection is answered: a SYN perhaps by ACK, others by RST. */
export function needsAnswer(flags: number, dataSize: number): boolean {
  // These can cross a clean close of ours, which an RST would spoil.
  if (flags & RST || [CREDIT, PONG, ASK, RECEIPT].includes(flags)) return false;
  return !(flags & SYN) || dataSize === 0;
}
