// When a socket hears that its connection has failed. Destroying a socket drops its unread data, so
// the reader gets the chance to finish first.
import type { Handle } from './handle';
import { inside } from './node-internals';

/** How long unread data may put off an error that something waits for. */
const UNREAD_GRACE_MS = 5000;
/** How long a half-open stream has to end by itself, once its peer has vanished. */
const HALF_OPEN_GRACE_MS = 1000;

/**
 * - `done`: it has all that it can use, so an error would cost it nothing.
 * - `behind`: data is waiting, and it is reading.
 * - `absent`: data is waiting, and nobody has started to read.
 * - `blocked`: it will read on only when the current write is done.
 */
function readerOf(handle: Handle): 'done' | 'behind' | 'absent' | 'blocked' {
  const { socket, lastRead } = handle;
  // HTTP/2 stops reading while it writes, and does not say so in `reading`.
  if (handle.isWrapped) return !handle.reading ? 'behind' : handle.isReading ? 'done' : 'blocked';
  if (socket.readableLength === 0 || lastRead === 'nothing') return 'done';
  if (lastRead === 'never' && socket.readableFlowing === null) return 'absent';
  return inside(socket)._readableState.pipes?.includes(socket) ? 'blocked' : 'behind';
}

/** So many milliseconds after the last read; or not until things change; or the write counts as done. */
export function verdictFor(handle: Handle): number | 'wait' | 'finish the write' {
  const { asNet, resetOnDestroy } = handle.settings;
  const reader = readerOf(handle);
  const isAllRead = (asNet ? handle.isReading : reader === 'done') && handle.held.size === 0;
  const hasPeerEnded = handle.peerEnd !== 'no';

  if (handle.hasShutdownFailed) return isAllRead ? 0 : UNREAD_GRACE_MS;
  if (handle.isWriting) {
    if (handle.isWrapped && reader === 'blocked') return 'finish the write';
    if (hasPeerEnded && handle.wouldTcpTakeWrite) return 'finish the write';
    return isAllRead || asNet || reader === 'blocked' ? 0 : UNREAD_GRACE_MS;
  }
  if (hasPeerEnded) {
    // To other sockets, a reset after the peer's end is just how peers close.
    const mindsLateReset = handle.extended && resetOnDestroy && !handle.isWrapped;
    return isAllRead && mindsLateReset ? HALF_OPEN_GRACE_MS : 'wait';
  }
  if (isAllRead) return 0;
  return reader === 'absent' && !asNet ? UNREAD_GRACE_MS : 'wait';
}
