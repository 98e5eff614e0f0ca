import { loadedAddon } from './load';

/** For fewer pages, a system call saves nothing over their faults. */
const WORTH_POPULATING = 16 << 10;

/**
 * Uninitialised memory that is about to be filled. Much of it comes straight from Linux, since glibc
 * gives back what V8 has collected. A fault for each page then costs many times the copy, above all
 * in a PV domain, so the pages are asked for in one call.
 */
export function receiveBuffer(size: number): Buffer {
  const buffer = Buffer.allocUnsafeSlow(size);
  // New pages read as zeros. Used ones mostly do not, and for them the call would be wasted.
  if (size >= WORTH_POPULATING && buffer[size >> 1] === 0) loadedAddon()?.populate(buffer);
  return buffer;
}
