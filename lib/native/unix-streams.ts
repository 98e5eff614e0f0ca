// Unix stream sockets that never block, for the daemon and its clients. Node's own do not show who
// the peer is, cannot be waited on, and need ten times the memory. A negative number is -errno.
import type { Addon } from './addon';
import { addon } from './load';

/** The events of poll and epoll. */
export const [READABLE, WRITABLE, FAILED, HUNG_UP, PEER_ENDED] = [1, 4, 8, 0x10, 0x2000];

export interface UnixStreams {
  connect(path: Uint8Array): number;
  listen(path: Uint8Array): number;
  /** 1 if it is a Unix stream socket that listens, else 0. */
  isListener(fd: number): number;
  /** Makes a descriptor that was passed to us as the others are: it never blocks, and closes on exec. */
  takeOver(fd: number): number;
  accept(fd: number): number;
  /** Writes the peer's pid, uid and gid as 32-bit words, and returns the number of bytes. */
  peerIds(fd: number, into: Uint8Array): number;
  /** The same for its supplementary groups. */
  peerGroups(fd: number, into: Uint8Array): number;
  setSendBuffer(fd: number, size: number): number;
  send(fd: number, ...parts: readonly Uint8Array[]): number;
  receive(fd: number, ...parts: readonly Uint8Array[]): number;
  /** As receive(), but the bytes stay unread. */
  peek(fd: number, into: Uint8Array): number;
  /** How many bytes wait to be received. */
  unread(fd: number): number;
  endWriting(fd: number): number;
  /** Blocks the thread. Returns the events that have come, or 0 if the time ran out. */
  wait(fd: number, events: number, ms: number): number;
  openEpoll(): number;
  /** epoll_ctl, always edge-triggered. */
  controlEpoll(epoll: number, operation: number, fd: number, events: number): number;
  /** Writes pairs of 32-bit words, a descriptor and its events, and returns how many pairs. */
  takeEvents(epoll: number, into: Uint8Array): number;
}

export function unixStreams(): UnixStreams {
  return (addon() as Addon & { unixStreams: UnixStreams }).unixStreams;
}
