// node:tls and node:http2 take over a net.Socket's handle, and from then on decide when it ends.
// Any other stream they wrap in a JSStreamSocket, which drops what it has yet to write if the stream
// ends by itself, and what it has yet to deliver if the stream closes by itself.
import type { Duplex } from 'node:stream';

/** Whether the running pause() comes from that wrapper's constructor, which gives no other sign. */
export function isBeingWrapped(stream: Duplex): boolean {
  return stream.listenerCount('data') === 0 && /\bJSStreamSocket\b/.test(new Error().stack ?? '');
}

/** Leaves ending and closing to the wrapper. An error still destroys the stream. */
export function yieldToWrapper(stream: Duplex): void {
  (stream as Duplex & { _readableState: { autoDestroy: boolean } })._readableState.autoDestroy =
    false;
  // Not yet: a TLSSocket is about to take its own setting from this one.
  process.nextTick(() => (stream.allowHalfOpen = true));
}
