// What native/ exports. A negative number is always -errno.
import type { EventSourceClass } from './event-source';

/** A descriptor. It is closed by close(), by garbage collection or with its thread. */
export interface File {
  readonly fd: number;
  read(into: Uint8Array): number;
  write(from: Uint8Array): number;
  ioctl(request: number, argument: Uint8Array): number;
  allocate(size: number): number;
  /** Locks one byte without waiting. The lock ends with this file, however that comes about. */
  lock(offset: number): number;
  unlock(offset: number): number;
  /** 1 if another open file holds the byte, else 0. */
  testLock(offset: number): number;
  /**
   * Calls back with 0 while the file is readable. If poll reports an error, it calls back once with
   * -errno, and watches no more. Does not keep the process alive.
   */
  watch(onReadable: (status: number) => void): number;
  /** After watch(): takes the file out of epoll, and adds it anew for these events, if any. */
  watchFor(events: number): number;
  setNonBlocking(): number;
  /** argo-linux's SEND ioctl. `to` is an 8-byte address. A part that is not within `from` gives EFAULT. */
  send(
    from: Uint8Array,
    flags: number,
    to: Uint8Array | undefined,
    at: number,
    size: number,
  ): number;
  /** Its RECV ioctl, which writes the sender's address to `from`. */
  receive(into: Uint8Array, flags: number, from?: Uint8Array): number;
  close(): void;
}

export interface Privcmd {
  readonly fd: number;
  call(op: number, ...args: (number | Uint8Array)[]): number;
  sendv(address: Uint8Array, type: number, ...parts: readonly Uint8Array[]): number;
  /** Takes scratch memory for sendBatch from an open /dev/xen/hypercall. */
  prepareBatches(fd: number): number;
  /** One multicall. `sizes` holds a 32-bit size for each payload, and then its result. */
  sendBatch(
    address: Uint8Array,
    type: number,
    payloads: Uint8Array,
    sizes: Uint8Array,
    count: number,
  ): number;
  close(): void;
}

/** Part of a journal's file. */
export type Slice = readonly [offset: number, length: number];

/** See native/journal.h. `entry` is the offset of a 64-byte multicall entry in the file. */
export interface Journal {
  open(privcmd: number, file: number, size: number): number;
  /** Puts a call before the next run()'s, in the same multicall and the entry before its own. */
  precede(op: number, ...args: (number | Slice)[]): void;
  run(entry: number, op: number, ...args: (number | Uint8Array | Slice)[]): number;
  /** Adds a call for settle() to make. It is skipped if its entry already holds 0 or `tolerated`. */
  addCleanup(entry: number, tolerated: number, op: number, ...args: (number | Slice)[]): void;
  /** As addCleanup(), for a signal that ends the process once the call in entry `done` has succeeded. */
  undoOnSignal(done: number, ...call: Parameters<Journal['addCleanup']>): void;
  seal(): void;
  /** Runs the cleanups if they are sealed, and then empties the file. Closes the journal in any case. */
  settle(): number;
}

/** A thread that naps, and compares words of mapped memory. It never keeps the process alive. */
export interface RingWatcher {
  /** Watches one 32-bit word of a buffer from map(). unmap() takes it off the list first. */
  add(mapping: ArrayBufferLike, index: number): number;
  /** Asks for one callback, when a word differs from what it is now. The first call starts the thread. */
  arm(): number;
  /** Starts the naps again from the shortest. */
  hurry(): void;
  /** The thread has ended when this returns. */
  close(): void;
}

/** Blocks of one size. One that has been garbage collected is handed out again, with its old bytes. */
export interface BlockPool {
  take(): ArrayBuffer | number;
  /** How many unused blocks it may hold, which is none at first. The rest go back to Linux. */
  keep(count: number): void;
}

export interface Addon {
  readonly interfaceVersion: number;
  readonly pageSize: number;
  BlockPool: new (blockSize: number) => BlockPool;
  EventSource: EventSourceClass;
  /** `naps` has pairs of 32-bit words: microseconds, and how many naps are that long. */
  RingWatcher: new (naps: Uint8Array, onChange: () => void) => RingWatcher;
  File: new (fd: number) => File;
  Privcmd: new (fd: number) => Privcmd;
  Journal: new () => Journal;
  /** Always close-on-exec. A new file is private to its user. */
  open(path: string, flags: number): number;
  makeFifo(path: string): number;
  mountRamfs(path: string, readOnly: boolean): number;
  /** Shows a mount, with those on top of it, in a second place, where it stays if the first goes. */
  bindMount(from: string, to: string): number;
  /** Milliseconds on a clock that moves with the kernel's tick, and costs no system call. */
  coarseTime(): number;
  /** A descriptor for a private copy of a mount, without the mounts on top of it. */
  cloneMount(path: string): number;
  /** Puts back the handler for undoOnSignal(), for each signal that nothing else handles. */
  catchFatalSignals(): void;
  /** A duplicate of another process's descriptor. */
  copyDescriptor(pid: number, fd: number): number;
  map(fd: number, offset: number, length: number, populate: boolean): ArrayBuffer | number;
  unmap(mapping: ArrayBuffer): void;
  /** Reads the 64-bit entry for each page of a mapping from an open /proc/self/pagemap. */
  readPagemap(pagemap: number, mapping: ArrayBuffer, entries: Uint8Array): number;
  /** Sends without waiting. A path that starts with a zero byte is an abstract name. */
  sendUnixDatagram(path: Uint8Array, message: Uint8Array): number;
  /** 0 once the peer of a Unix stream socket has read all that was written to it. */
  unreadByPeer(fd: number): number;
  /** SO_LINGER, with no time to linger. */
  resetOnClose(fd: number, on: 0 | 1): number;
}
