// Limits that Xen enforces and argo.h does not state.

/** The smallest ring length, in bytes. */
export const MIN_RING_SIZE = 48;
/** The largest ring length: with its 64-byte header it fills 4,096 pages. */
export const MAX_RING_SIZE = 16_777_152;
/** The most that one sendv may gather, whatever the ring. */
export const MAX_MESSAGE_SIZE = 16_777_184;
export const MAX_RINGS_PER_DOMAIN = 128;
export const MAX_NOTIFY_ENTRIES = 256;
export const MAX_WAITING_DOMAINS = 32;
/** Where a daemon has its one ring for each guest: "trk1". No program may use this port. */
export const TRUNK_PORT = 0x74726b31;
