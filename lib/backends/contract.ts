// What a backend must do: carry connections and datagrams. test/support/backend-suite.js holds
// every backend to it.
//
// Arguments have been checked for type and range. Nothing here blocks, except that opening or closing a
// port waits for the daemon. Only drain() and awaitResults() call back before they return. Each other
// callback comes from one of the scheduler's tasks or timers. It may call any method, since it runs the user's code, and it
// does not throw. The sockets above do the rest: connect timeouts and retries, picking free ports,
// lists of partners, limits on connections and send queues, and holding data for a slow reader.
import type { Address } from '../abi/address';
import type { DomainRecord } from '../domains/contract';
import type { DomainTable } from '../domains/table';
import type { Lifetime } from '../loop/lifetime';
import type { HeldRing, Hypercalls, RingSpec, Route } from './rings/hypervisor/contract';
import type { Receipt } from './rings/protocol/frames';

export type { HeldRing, Hypercalls, Route } from './rings/hypervisor/contract';
export { STREAM_TYPE } from './rings/protocol/frames';
export { MAX_BATCH } from './rings/hypervisor/contract';
export type { Receipt };

export type BackendName = 'xen' | 'software' | 'driver' | 'daemon';

/** One port, open to one partner, with a ring of about this size. The port is never 0. */
export interface Binding extends RingSpec {
  /** For datagrams, where `size` was chosen to save pages: the ring that they would otherwise have. */
  readonly fullSize?: number | undefined;
  /** Only for a backend with that capability. */
  readonly handover?: Handover | undefined;
}

/** Lets another server or socket of the same user's take a port over. */
export interface Handover {
  /** How long the port waits for a successor. */
  readonly ms: number;
  /** When its server began to listen, in microseconds since the boot. The newest is served. */
  readonly since: number;
  /** The names and patterns, or `'each'`, of the guests that its server would let in if they booted. */
  readonly follows: readonly string[];
  /** Set before the port is closed to this partner for good, so that nothing waits. */
  isFinal?: boolean;
}

/** What a domain has left for more rings. */
export interface Spare {
  readonly rings: number;
  /** Infinity where Linux sets no limit. */
  readonly pages: number;
}

export interface TrunkEvents {
  /** Gets what shortage() would say of the guests that it has not heard of yet. */
  onShortage(message: string): void;
  /** A guest has called, through its trunk, a port that is not open to it. */
  onRefused(domain: number, port: number): void;
}

export interface Trunks {
  /** Which guests lack rings that a program on the driver would need, and what to do, in words. */
  shortage(): string | undefined;
}

/** What a handle can do, which depends on its backend. */
export interface Capabilities {
  /** `registerRing()`, `sendv()` and `notify()`. */
  readonly rawOperations: boolean;
  /** A stream can still be read after `end()`, if it is `extended`. */
  readonly halfClose: boolean;
  /** `setKeepAlive()` has an effect, if the stream is `extended`. */
  readonly keepAlive: boolean;
  /** A datagram socket can have a `type` other than the default. */
  readonly messageTypes: boolean;
  /** The option `handover` has an effect. */
  readonly handover: boolean;
}

export interface Backend {
  readonly name: BackendName;
  /** This domain's id now. */
  readonly domain: number;
  /** False where only this thread can be reached. */
  readonly crossProcess: boolean;
  readonly capabilities: Capabilities;
  /**
   * The sockets take their leases here, and closing it closes the backend. Only a lease keeps the
   * process alive: a backend's own timers and watchers never do.
   */
  readonly lifetime: Lifetime;
  readonly datagrams: DatagramSender;
  readonly domains: DomainTable;
  /** Which simulated host this is on: the real path of its bus. Undefined on a real one. */
  readonly place?: string | undefined;
  /** What this backend has asked of the hypervisor, where it does that itself. */
  readonly hypercalls?: Hypercalls;

  /** For the handle to set. It is told with an error that the daemon has gone, and without that all works again. */
  onConnection?: ((error?: Error) => void) | undefined;

  /** The rings that our processes hold in this domain, where those can be seen. It may throw. */
  heldRings?(): HeldRing[];
  /** What the domain has left for more rings, where that can be seen. It may throw. */
  spare?(): Spare | undefined;
  /**
   * For the daemon, before it opens a port. From then on a guest takes one ring, however many ports
   * are open to it or call it.
   */
  useTrunks?(events: TrunkEvents): void;
  readonly trunks?: Trunks | undefined;
  /** Where `connections` and `capture` ask through the backend, and the handle needs no door. */
  acceptLooks?(sink: LookSink): void;

  // Each of these three throws an ArgoError if it fails at once, having kept nothing. A port and
  // partner that are taken give EEXIST or EADDRINUSE. An EACCES with `concernsPartner: true` denies
  // this partner, where others may be allowed.

  /** Makes one attempt, with no time limit. It ends in the sink's onOpen() or onClose(). */
  connect(dial: Dial, sink: Sink): Channel;
  listen(binding: Binding, acceptor: Acceptor): Listener;
  /** Takes messages of this type, and drops all others. It starts with reading off. */
  bind(binding: Binding, type: number, sink: DatagramSink): DatagramPort;

  /**
   * Calls back after this domain was restored or migrated, when listeners and ports work again. One
   * that was partnered with the old own id has the new one. Returns what stops the calls.
   */
  onRestored(listener: () => void): () => void;
}

export interface Dial {
  readonly to: Address;
  /** If given, the attempt fails with ESRCH unless that very domain has the id. */
  readonly peer?: DomainRecord | undefined;
  /** For 0: the backend's choice. */
  readonly localPort: number;
  /** Undefined for the backend's default. */
  readonly ringSize: number | undefined;
  /** A refusal will be tried again, so it should cost little, and need not tell ESRCH apart. */
  readonly willRetry: boolean;
}

/** One connection. After close(), or its sink's onClose(), no method does anything. */
export interface Channel {
  readonly remote: Address;
  /** It may change until the channel is open. */
  readonly localPort: number;
  /** Tells it from the others between the same two ports, alike at both ends. */
  readonly serial: number;
  /** Whether both ends have half-close, flow control and keep-alive. Known once open. */
  readonly extended: boolean;
  /** Whether both ends know receipts. Known once open. */
  readonly hasReceipts?: boolean;
  /** How many bytes of the current write are not in the peer's ring yet. */
  readonly unsent: number;
  /** What holds up the current write, if the backend can tell. Asked only when somebody looks. */
  readonly obstacle?: 'no-credit' | 'peer-ring-full' | undefined;

  /**
   * Only once open, one at a time, and not after shutdown(). `size` is the chunks' total, and not 0.
   * True if all of it is in the peer's ring. If not, onWritten() or onClose() follows.
   */
  write(chunks: readonly Uint8Array[], size: number): boolean;
  /**
   * Ends our data, and unless `extended` the whole connection, as gently as it can. Only once open,
   * and with no write under way. True if that is done. If not, onShutdown() or onClose() follows.
   */
  shutdown(): boolean;
  /** Ends the connection at once, and drops what is unsent. The sink hears nothing more. */
  close(how: Closing): void;
  /**
   * On at first. Off holds the peer back, though data still comes up to a bound of the backend's,
   * and so do the end and the close.
   */
  setReading(on: boolean): void;
  /** Pings after `delayMs` of silence, or never for Infinity, and allows `timeoutMs` to answer. */
  setKeepAlive(delayMs: number, timeoutMs: number): void;
  /**
   * Asks for the peer's, before shutdown(), or sends ours: each at most once. Once either end has
   * asked, the connection stays until one of them closes it. Without `hasReceipts` it does nothing.
   */
  sendReceipt?(receipt: Receipt): void;
  /** From Acceptor.accept(): while on, the caller gets no answer yet, and a close refuses it. */
  withholdAnswer?(on: boolean): void;
}

/**
 * - `end`: the peer sees a clean end, where it can tell one from a reset. With bytes unsent, or
 *   known to be unread, a reset.
 * - `reset`: the peer sees a reset, after all that was written.
 * - `abort`: the same, with no care for data that the peer has yet to read.
 */
export type Closing = 'end' | 'reset' | 'abort';

/** The owner of a channel. */
export interface Sink {
  /** The first event, unless the attempt fails. */
  onOpen(): void;
  /** Whether it expects to be done with the next data when onData() returns. */
  readonly borrowsData?: boolean;
  /** Never empty. The sink may keep it, unless it is borrowed: that memory is used again. */
  onData(data: Buffer, isBorrowed?: boolean): void;
  /**
   * The peer has sent all that it meant to. Where a finished write may not be in the peer's ring yet,
   * `sent` is how many bytes are, modulo 2^32.
   */
  onEnd(sent?: number): void;
  /** It can overtake the peer's data. */
  onReceipt?(receipt: Receipt): void;
  onWritten(): void;
  onShutdown(): void;
  /**
   * The last event, after all the data that arrived. There is no error if both ends have ended.
   * After onEnd(), an error means only that nothing more can be written.
   * @param isLocal - It is an ECONNRESET that did not come from the peer.
   */
  onClose(error: Error | undefined, isLocal?: boolean): void;
}

/** The owner of a listener. */
export interface Acceptor {
  /** How long an unread channel that is not `extended` may hold up others, in ms, or Infinity. */
  readonly stallTimeout: number;
  /** Gives the sink of a new channel, whose onOpen() follows, or undefined to refuse it. */
  accept(channel: Channel): Sink | undefined;
  /**
   * The listener will take no more connections. It still has to be closed. The error is ESRCH, and
   * comes within 2 s, if its partner has died. Its channels then close too.
   */
  onFailure(error: Error): void;
}

export interface Listener {
  /** Refuses further connections. Those that are open go on. */
  close(): void;
}

export interface Datagram {
  /** A copy, which stays valid. */
  data: Buffer;
  from: Address;
  /** The id may have passed on since it arrived, so that its sender has no known name. */
  isUncertain?: boolean;
}

/** Where datagrams arrive. They wait there, and hold up their senders, until they are taken. */
export interface DatagramPort {
  /** While on, the sink's onReadable() is called, again and again, as long as messages wait. */
  setReading(on: boolean): void;
  /** The next message, or null. It works with reading off too, though perhaps only at a later try. */
  read(): Datagram | null;
  /** Hands over messages until there are none, reading is turned off, or the event loop needs a turn. */
  drain(deliver: (data: Buffer, from: Address, whole?: Datagram) => void): void;
  /**
   * Refuses further messages, and keeps all that were accepted. True if read() can now give each of
   * those without a pause. If not, onEnd() says when. If it throws, some may be lost. Call it once. The
   * port still has to be closed.
   */
  end(): boolean;
  /** Drops what is unread. */
  close(): void;
}

export interface DatagramSink {
  onReadable(port: DatagramPort): void;
  /** Only the daemon's clients get it. With an error, messages may have been lost. */
  onEnd?(error?: Error): void;
  /** Nothing more will arrive, with ESRCH as for a listener. The port still has to be closed. */
  onFailure(error: Error): void;
}

/** Gets results, of which there may be none, or else the error of the first message. */
export type OnResults = (outcome: Int32Array | Error) => void;

/** Sends datagrams. A route's `fromPort` and `type` are those of a port that has been bound. */
export interface DatagramSender {
  /** Whether this turn of the event loop has sent enough, so that more should wait for the next. */
  readonly shouldYield: boolean;
  /**
   * Sends from the front of `messages`, in order, and returns how many results it wrote. A result is a
   * size or -errno. Only the last can be -EAGAIN, which says that there is no room. If it returns 0,
   * they go to `onResults` later, and until then the caller must send no more to that destination.
   */
  trySend(
    route: Route,
    messages: readonly Uint8Array[],
    results: Int32Array,
    onResults: OnResults,
  ): number;
  /** For closing: blocks until it has called `onResults`. False if it had to give up on the answer. */
  awaitResults?(onResults: OnResults): boolean;
  /**
   * Call it on hearing EAGAIN. Resumes the waiter once, when `length` bytes may fit, or there is a reason
   * why they never will.
   */
  whenWritable(waiter: RoomWaiter, length: number): void;
  /** False if it was not waiting. */
  stopWaiting(waiter: RoomWaiter): boolean;
}

export interface RoomWaiter {
  readonly route: Route;
  resume(): void;
}

/** Takes the frames of an answer to `connections` or `capture`. It never waits. */
export interface FrameOutput {
  /** How many bytes have yet to go. */
  readonly unsent: number;
  send(type: number, id: number, value?: number, parts?: readonly Uint8Array[]): void;
}

export interface LookFrame {
  readonly type: number;
  readonly id: number;
  readonly payload: Buffer;
}

export interface LookSink {
  onFrame(frame: LookFrame, output: FrameOutput): void;
  onLost(output: FrameOutput): void;
}
