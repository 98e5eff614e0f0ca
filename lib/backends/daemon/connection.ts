import { ERRNO } from '../../abi/errno';
import { ArgoError, withoutStack } from '../../abi/errors';
import * as frames from '../../daemon/wire/frames';
import { type Frame, violation } from '../../daemon/wire/frames';
import { type Polled, Poller } from '../../daemon/wire/poller';
import { Wire } from '../../daemon/wire/wire';
import { onceATurn } from '../../loop/once-a-turn';
import { check } from '../../native/system';
import { unixStreams } from '../../native/unix-streams';
import { now } from '../../support/clock';
import { retryFor } from '../../support/retry';
import { FULL_READ } from '../../support/tuning';
import type { DaemonBackend } from './backend';
import type { DaemonChannel } from './channel';

/** How long the thread may block for an answer. After that the call fails, and the connection goes on. */
const PATIENCE_MS = 10_000;
const BUSY_MS = 1000;
/** The event loop gets a turn after so many frames, or so many bytes. */
const [FRAMES_IN_TURN, BYTES_IN_TURN] = [256, 8 * FULL_READ];

/**
 * One connection to the daemon. Frames may be sent before the daemon has answered. During a call to
 * the connection, its owner hears of nothing but a new table of domains.
 */
export class DaemonConnection implements Polled {
  /** Why it is down. */
  failure: ArgoError | undefined;
  /** The same, if the daemon has said so itself. It has then answered every request that it acted on. */
  farewell: ArgoError | undefined;
  /** The owner has heard the last of it. */
  isOver = false;
  /** Its streams by id. */
  readonly channels = new Map<number, DaemonChannel>();
  readonly wire: Wire;

  private readonly poller = new Poller();
  /** What came while call() waited. */
  private readonly backlog: Frame[] = [];
  private readonly replies = new Map<number, (reply: Frame | ArgoError) => void>();
  private lastRequest = 0;
  private isGreeted = false;
  private isWelcomed = false;
  private readonly schedule = onceATurn(this.work.bind(this));
  /** A wait has run out, and nothing has come since. Further calls then do not wait. */
  private isStalled = false;

  /** Throws an ArgoError if nothing listens there. Only if `mayBlock` does it wait for a busy daemon. */
  constructor(
    private readonly path: string,
    private readonly owner?: DaemonBackend,
    mayBlock = true,
  ) {
    let fd = 0;
    // EAGAIN says that others have filled the daemon's backlog.
    const attempt = (): boolean =>
      (fd = unixStreams().connect(Buffer.from(path))) !== -ERRNO.EAGAIN;
    retryFor(mayBlock ? BUSY_MS : 0, attempt);
    if (fd < 0) this.poller.close();
    const socket = this.poller.add(
      check(fd, 'connect', `cannot reach the daemon at ${path}`),
      this,
    );
    this.wire = new Wire(this.poller, socket, () => frames.LARGEST_BATCH);
    this.wire.queueLine(`HELLO ${frames.VERSION}`);
    this.wire.flush();
  }

  /** Whether the daemon has answered, and as far as is known still does. */
  get isReady(): boolean {
    return this.isWelcomed && this.isUsable;
  }

  get isUsable(): boolean {
    return !this.failure && !this.wire.isUnheard;
  }

  /** Sends a request, and returns its id. The callback gets its REPLY, its error, or why the connection was lost. */
  ask(
    type: number,
    id: number,
    parts: readonly Uint8Array[],
    onReply: (reply: Frame | ArgoError) => void,
  ): number {
    const request = (this.lastRequest = (this.lastRequest % 0x7fffffff) + 1);
    this.replies.set(request, onReply);
    this.wire.send(type, id, request, parts);
    return request;
  }

  /** Blocks until that request's callback has been called. False if it got no REPLY. */
  awaitReply(request: number): boolean {
    const isReply = (frame: Frame): boolean => frame.type === frames.REPLY && frame.id === request;
    let reply;
    try {
      reply = this.backlog.find(isReply) ?? this.await(isReply);
    } catch (error) {
      this.answer(request, error as ArgoError);
      return false;
    }
    this.answer(request, reply);
    return true;
  }

  /**
   * Sends a request, and blocks until its REPLY, which is valid until the connection is next used. Throws
   * its error, `failure` or ETIMEDOUT. Returns undefined if the daemon was gone before it could hear.
   */
  call(type: number, id: number, parts: readonly Uint8Array[]): Frame | undefined {
    let outcome!: Frame | ArgoError;
    const request = this.ask(type, id, parts, (reply) => (outcome = reply));
    if (!this.isUsable) return undefined;
    this.awaitReply(request);
    if (outcome instanceof ArgoError) throw outcome;
    return outcome;
  }

  /** The owner hears nothing more. */
  close(): void {
    this.isOver = true;
    this.fail(
      withoutStack(() => new ArgoError('EBADF', 'daemon', undefined, 'this Argo handle is closed')),
    );
    this.abandonRequests();
  }

  onEvents(events: number): void {
    this.wire.note(events);
    this.work();
  }

  /** The owner hears in the next turn. */
  fail(error: ArgoError): void {
    if (this.failure) return;
    this.failure = error;
    this.wire.close();
    this.poller.close();
    this.schedule();
  }

  /** Blocks until that frame has come. Throws `failure` or ETIMEDOUT. */
  await(isAwaited: (frame: Frame) => boolean): Frame {
    // The poller may not tell again of what arrives meanwhile.
    this.schedule();
    for (let deadline = 0, isLate = false; ;) {
      for (let frame; (frame = this.read());) {
        if (isAwaited(frame)) return frame;
        this.backlog.push(frames.owned(frame));
      }
      if (this.failure) throw this.failure;
      const time = now();
      deadline ||= time + (this.isStalled ? 0 : PATIENCE_MS);
      this.isStalled ||= isLate;
      if (isLate) throw this.lost('ETIMEDOUT', 'did not answer');
      this.wire.wait(Math.max(deadline - time, 0));
      // There is always one more look, since this process may have been the one that was stopped.
      isLate = time >= deadline;
    }
  }

  private read(): Frame | undefined {
    const { wire } = this;
    try {
      if (!this.isGreeted) this.readGreeting();
      const frame = this.isGreeted ? wire.read() : undefined;
      if (frame) this.isStalled = false;
      if (frame?.type === frames.GOODBYE) throw (this.farewell = frames.failureIn(frame));
      this.isWelcomed ||= frame?.type === frames.WELCOME;
      if (frame?.type === frames.TABLE && this.owner?.connection === this)
        this.owner.directory.take(frame, this);
      if (!frame && wire.isEnded) throw this.lost('ECONNRESET', 'has gone');
      return frame;
    } catch (error) {
      const what = `the daemon at ${this.path} makes no sense: ${(error as Error).message}`;
      this.fail(error instanceof ArgoError ? error : violation(what));
      return undefined;
    }
  }

  private readGreeting(): void {
    const line = this.wire.readLine();
    this.isGreeted = line === 'OK';
    if (line === undefined || this.isGreeted) return;
    const [, code = '', why] = /^ERR (\w+) (.*)$/.exec(line) ?? [];
    if (!Object.hasOwn(ERRNO, code)) throw violation(`${this.path} is not a xen-argo daemon`);
    throw new ArgoError(code as keyof typeof ERRNO, 'daemon', undefined, why);
  }

  lost(code: keyof typeof ERRNO, what: string): ArgoError {
    return new ArgoError(code, 'daemon', undefined, `the daemon at ${this.path} ${what}`);
  }

  private work(): void {
    this.wire.resume();
    for (let count = 0, bytes = 0; !this.isOver; count++) {
      if (count >= FRAMES_IN_TURN || bytes >= BYTES_IN_TURN) {
        this.schedule();
        return;
      }
      const frame = this.backlog.shift() ?? this.read();
      if (!frame) break;
      bytes += frame.payload.length;
      if (frame.type === frames.REPLY) this.answer(frame.id, frame);
      else if (frames.TO_STREAM.includes(frame.type)) this.channels.get(frame.id)?.onFrame(frame);
      else this.owner?.onFrame(frame, this);
    }
    if (!this.failure || this.isOver) return;
    this.isOver = true;
    this.owner?.onLost(this.failure, this);
    for (const channel of this.channels.values()) channel.cutOff(this.failure);
    this.abandonRequests();
  }

  private abandonRequests(): void {
    for (const request of this.replies.keys()) this.answer(request, this.failure!);
  }

  private answer(request: number, reply: Frame | ArgoError): void {
    const onReply = this.replies.get(request);
    this.replies.delete(request);
    onReply?.(reply instanceof ArgoError || reply.value === 0 ? reply : frames.failureIn(reply));
  }
}
