// The stream protocol: argo-linux's, and our extensions. See docs/protocol.md.

export const STREAM_TYPE = 0x3574526d;
/** Flags and connection id. */
export const HEADER_SIZE = 8;

export const [DATA, SYN, ACK, RST] = [0, 1, 2, 4];
/** Only between peers that have agreed on the extensions. */
export const [FIN, CREDIT, PING, PONG] = [0x10, 0x20, 0x40, 0x80];

const VERSION = 1;
const [VERSION_SHIFT, WINDOW_SHIFT] = [16, 24];
const [MIN_WINDOW_LOG, MAX_WINDOW_LOG] = [12, 30];

/** What a segment takes from the window beyond its data, so that tiny ones are bounded too. */
export const SEGMENT_COST = 64;

/** The driver's own segment size. */
export const DRIVER_SEGMENT = 32_748;
/** How many segments the driver takes from its ring before its application has read them. */
export const DRIVER_BACKLOG = 3;

/** How much a peer may send ahead of our reader: two rings' worth, from 512 KiB to 16 MiB. */
export function windowFor(ringSize: number): number {
  return 2 ** Math.min(Math.max(Math.ceil(Math.log2(ringSize)) + 1, 19), 24);
}

/** The bits of a SYN or ACK that offer the extensions. */
export function offer(window: number): number {
  return (VERSION << VERSION_SHIFT) | (Math.log2(window) << WINDOW_SHIFT);
}

/** The window that a SYN or ACK offers, or 0 if it comes from a peer without the extensions. */
export function offeredWindow(flags: number): number {
  // Every later version also speaks this one.
  const version = (flags >> VERSION_SHIFT) & 0xff;
  const log = flags >>> WINDOW_SHIFT;
  return version >= VERSION && log >= MIN_WINDOW_LOG && log <= MAX_WINDOW_LOG ? 2 ** log : 0;
}
