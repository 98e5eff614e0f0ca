// Ring arithmetic, as Xen does it.
import { MAX_RING_SIZE, MIN_RING_SIZE } from './limits';

export const PAGE_SIZE = 4096;
export const RING_HEADER_SIZE = 64;
export const MESSAGE_HEADER_SIZE = 16;

/** Indexes of rx_ptr and tx_ptr, with the ring's header seen as 32-bit words. */
export const [RX_WORD, TX_WORD] = [0, 1];

/** Rounds up to a message slot, wrapping at 32 bits. */
export function roundToSlot(bytes: number): number {
  return ((bytes + 15) & ~15) >>> 0;
}

/** How many pages a ring of this length needs. */
export function ringPages(size: number): number {
  return Math.ceil((size + RING_HEADER_SIZE) / PAGE_SIZE);
}

/** The largest payload that a ring of this length takes. One slot always stays free. */
export function maxPayload(size: number): number {
  return size - 2 * MESSAGE_HEADER_SIZE;
}

/** The bytes of ring that a message with this payload takes up. */
export function footprint(payload: number): number {
  return ((payload + 15) & ~15) + MESSAGE_HEADER_SIZE;
}

/** The bytes of ring that hold unread messages. */
export function usedBytes(size: number, rx: number, tx: number): number {
  return tx >= rx ? tx - rx : tx - rx + size;
}

/** What Xen makes of an rx_ptr, which the guest may have set to anything. */
export function sanitizeRx(size: number, rx: number): number {
  const rounded = roundToSlot(rx);
  return rounded >= size ? 0 : rounded;
}

export function isValidPointer(size: number, pointer: number): boolean {
  return pointer >= 0 && pointer < size && (pointer & 15) === 0;
}

export function isRingSize(size: number): boolean {
  return size >= MIN_RING_SIZE && size <= MAX_RING_SIZE && size % 16 === 0;
}
