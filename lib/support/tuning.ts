// The constants that trade speed against CPU time, each with its reason. None changes a result.

// Turns of the event loop

/** A flood gives way to the event loop after this long, which timers hardly notice. */
export const SLICE_MS = 1.5;
/** A slice reads the clock after so many messages. In some guests each reading is a system call. */
export const MESSAGES_PER_CLOCK_READING = 128;
/** Or after so many bytes. */
export const BYTES_PER_CLOCK_READING = 256 << 10;

/** While one ring keeps us busy, so many looks at it may pass without one at the others. */
export const LOOKS_PER_SWEEP = 32;

// Waiting

/** A blocked sender asks Xen for room after the first delay, and then half as often each time. */
export const ROOM_LOOK_MS = { first: 1, slowest: 16 };

/** The longest that polling lets a message wait. */
export const SLOWEST_POLL_MS = 16;
/**
 * The polling thread's naps after traffic, as pairs of microseconds and a count. The last goes on for
 * ever. An answer usually comes within the first millisecond, and a nap costs a tenth of a turn of the
 * event loop.
 */
export const NAPS = [
  [100, 8],
  [250, 8],
  [500, 8],
  [1000, 350],
  [4000, 160],
  [SLOWEST_POLL_MS * 1000, 0],
].flat();

// Receiving

/** What libuv reads at once. It reads a socket again in the same turn only after getting this much. */
export const FULL_READ = 64 << 10;
/** So many small frames that lie in a ring together become one chunk, as they would in a kernel. */
export const MOST_FRAMES_PER_READ = 256;

/** A bulk stream's chunks are cut from blocks this large. An unread window keeps at most three alive. */
export const RECEIVE_BLOCK = 512 << 10;
/** A stream gets blocks only after so much has come, so a peer pays for what it makes us hold. */
export const BULK_BYTES = 16 * RECEIVE_BLOCK;
/** For a smaller chunk, an allocation of its own is cheap enough. */
export const MIN_POOLED = 4096;
/** V8 collects after 32 MiB of new buffers, or 64 MiB on Node 24, and all those blocks come back at once. */
export const MOST_BLOCKS_KEPT = 160;

// On the driver

/**
 * The driver does not signal room, so a blocked sender tries again on a timer: first in the next turn,
 * since a timer counts whole milliseconds, and at least this often.
 */
export const DRIVER_RETRY_MS = { first: 0.9, slowest: 64, growth: 1 / 4 };
/** A ring is emptied far sooner than a timer fires, so a stream first naps. A spin would take the reader's CPU. */
export const DRIVER_NAP_MS = 0.1;

// Spinning

/** While spinning does not pay, as on a CPU that the peer needs, one spin in so many tries it again. */
export const MOST_SPINS_SKIPPED = 256;
/**
 * A spin first offers the CPU to the peer. If it comes back later than this, a busy neighbour had it, and
 * sleeping would have been quicker: Xen lets a domain that is woken run within a millisecond.
 */
export const LONGEST_YIELD_MS = 2;
/** However slow hypercalls are, a sleep is taken to cost no more than this. */
export const LONGEST_XEN_SPIN_MS = 1;
/** A polled wake-up takes a nap and two threads, so a spin is worth so many times as long. */
export const POLLING_SPINS = 2;
/** While spinning, how often to ask Xen for room: a masked interrupt is rarely the only sign of it. */
export const ROOM_HINT_MS = { interrupt: 2, polling: 0.25 };
/** On Xen a sleep costs about as much as so many hypercalls, whose price differs a hundredfold by machine. */
export const HYPERCALLS_PER_SLEEP = 30;
/** A spin on a bus outlasts the peer's wake-up and answer. Else two that have slept once would always sleep. */
export const BUS_SPIN_MS = 0.2;

// Copies and batches

/** Fewer messages than this do not repay the notify that a batch needs. */
export const MIN_BATCH = 3;
/** A batch copies its messages first. For a larger one, the copy costs more than a hypercall of its own. */
export const MAX_BATCHED_SIZE = 4096;
/** Small datagrams that wait to be sent are copied into blocks this large. */
export const SLAB_SIZE = 16384;
/** Larger messages get memory of their own. */
export const MAX_SLICE = 4096;
/** Chunks below this are cheaper to copy together than to send seven at a time. */
export const WORTH_JOINING = 2048;
/** Memory for joining chunks is kept for the next write up to twice a default `highWaterMark`. */
export const MOST_KEPT_FOR_JOINING = 128 << 10;
/** Larger segments save nothing more, and make the first byte wait. */
export const MAX_SEGMENT = 512 << 10;

// Connecting

/** So many SYNs may be on their way to a server of ours, which is enough to keep it busy. */
export const MAX_HANDSHAKES = 32;
/** A ring costs tens of connects to make, so a client's waits so many half seconds for its next stream. */
export const IDLE_TICKS_KEPT = 2;
/** Counting what the domain has left reads a file for each ring, so a shortage is believed so long. */
export const RECOUNT_MS = 1000;

// Datagrams

/** How many messages are handed over at a time while a socket's partners take turns. */
export const MESSAGES_IN_TURN = 64;
