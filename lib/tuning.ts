// The constants that trade speed against CPU time, each with its reason. None changes a result.

/** A flood gives way to the event loop after this long, which timers hardly notice. */
export const SLICE_MS = 1.5;
/** Where a turn of the loop is slow, a slice is so many times as long, or the turns would take over. */
export const TURNS_PER_SLICE = 6;
/** A slice reads the clock after so many messages. In some guests each reading is a system call. */
export const MESSAGES_PER_CLOCK_READING = 128;
/** Or after so many bytes for each millisecond that it may last. */
export const BYTES_PER_SLICE_MS = 160 << 10;

/** While one ring keeps us busy, so many looks at it may pass without one at the others. */
export const LOOKS_PER_SWEEP = 32;
/**
 * Telling senders of room costs a hypercall. We do it at once for half a ring, at the next look for
 * an eighth, and for less only before we sleep.
 */
export const [NOTIFY_AT_ONCE, NOTIFY_NEXT_LOOK] = [1 / 2, 1 / 8];

/** A blocked sender asks Xen for room after the first delay, and then half as often each time. */
export const ROOM_LOOK_MS = {
  /** Only in case a wake-up was lost. */
  signalled: { first: 4, slowest: 128 },
  /** Nothing else will tell it. */
  polling: { first: 1, slowest: 16 },
};

/** The longest that polling lets a message wait. */
export const SLOWEST_POLL_MS = 16;
/**
 * The polling thread's naps after traffic, as pairs of microseconds and a count. The last goes on for
 * ever. An answer usually comes within the first millisecond, and a nap costs a tenth of a turn of the
 * event loop.
 */
export const NAPS = [
  100,
  8,
  250,
  8,
  500,
  8,
  1000,
  32,
  2000,
  160,
  4000,
  160,
  SLOWEST_POLL_MS * 1000,
  0,
];

/** What libuv reads at once. It reads a socket again in the same turn only after getting this much. */
export const FULL_READ = 64 << 10;
/** So many small frames that lie in a ring together become one chunk, as they would in a kernel. */
export const MOST_FRAMES_PER_READ = 256;

/** A bulk stream's chunks are cut from blocks this large. An unread window keeps at most three alive. */
export const RECEIVE_BLOCK = 512 << 10;
/** A block is at most this share of what has come so far, so a peer pays for what it makes us hold. */
export const BLOCK_SHARE = 1 / 16;
/** For a smaller chunk, an allocation of its own is cheap enough. */
export const MIN_POOLED = 4096;
/** V8 collects after 32 MiB of new buffers, and all of those blocks come back at once. */
export const MOST_BLOCKS_KEPT = 96;
/** For fewer pages, one system call saves nothing over their faults. */
export const WORTH_POPULATING = 16 << 10;

/**
 * The driver does not signal room, so a blocked sender tries again on a timer: first after the shortest
 * that there is, and at least this often. Before that, it may spin for as long as it would first sleep.
 */
export const DRIVER_RETRY_MS = { first: 1, slowest: 64 };
/** After a read of this size from the driver more is likely, so another follows, up to so many. */
export const [DRIVER_BULK_READ, DRIVER_READS_PER_TURN] = [16 << 10, 8];
/** For the driver, a piece below this size is cheaper to copy to the next than to send alone. */
export const DRIVER_SMALL_PART = 8192;
