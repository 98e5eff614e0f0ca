// One question, put to all the handles in a domain. Their processes may be another user's, and are not trusted.
import { ERRNO } from '../../abi/errno';
import * as frames from '../../daemon/wire/frames';
import { type Polled, Poller } from '../../daemon/wire/poller';
import { Wire } from '../../daemon/wire/wire';
import { scheduler } from '../../loop/scheduler';
import { check } from '../../native/system';
import { now } from '../../support/clock';
import type { Filter, Request } from '../contract';
import { pidOfDoor } from '../door';
import { ONLY_OWN, roomFor, TOO_MANY, VERSION } from './answer';
import { type Inspector, isStopped, type Silence } from './inspector';

const POLL_MS = 5;
/** What holding a frame costs, beyond its payload. */
const FRAME_COST = 128;
const MOST_HANDLES = 65_536;

/** One handle's answer, as far as it has come. */
export interface Reply {
  readonly pid: number;
  /** `cut`: it has gone without ending its answer. */
  state: 'asked' | 'answering' | 'done' | 'cut' | 'bad-answer' | 'too-many';
  items: Buffer[];
  dropped: number;
  heardAt: number;
}

export const isOpen = ({ state }: Reply): boolean => state === 'asked' || state === 'answering';

/** To a door, or to the daemon. */
class Connection implements Polled {
  readonly wire: Wire;
  /** Stands for the process until it has said which handles it answers for. */
  private readonly greeting: Reply;
  private readonly replies = new Map<number, Reply>();
  /** Whether its word about pids counts. Another user's door could name any. */
  private readonly isBelieved: boolean;
  private held = 0;

  constructor(
    private readonly inquiry: Inquiry,
    fd: number,
    private readonly isDaemon: boolean,
  ) {
    const { poller, request } = inquiry;
    this.wire = new Wire(poller, poller.add(fd, this), () => frames.LARGEST_DATA);
    const ids = new Uint32Array(3);
    check(poller.unix.peerIds(fd, new Uint8Array(ids.buffer)), 'getsockopt', 'a door');
    this.isBelieved = ids[1] === 0 || ids[1] === process.geteuid!();
    this.greeting = inquiry.expect(ids[0]!);
    this.wire.queueLine('LOOK');
    this.wire.queue(frames.LOOK, 0, 0, [frames.encode(request)]);
    this.wire.flush();
  }

  /** Call it once the items have been taken. */
  resume(): void {
    const wasFull = this.isFull;
    this.held = 0;
    if (!wasFull) return;
    for (const reply of this.replies.values()) reply.heardAt = now();
    this.onEvents(0);
  }

  onEvents(events: number): void {
    const { wire } = this;
    wire.note(events);
    try {
      for (let frame; !this.isFull && (frame = wire.read());) this.onFrame(frame);
      if (wire.isEnded) this.close('cut');
    } catch {
      this.close('bad-answer');
    }
  }

  private get isFull(): boolean {
    return this.held > 2 * roomFor(this.inquiry.request);
  }

  private close(state: Reply['state']): void {
    this.wire.close();
    for (const reply of [this.greeting, ...this.replies.values()]) {
      if (isOpen(reply)) reply.state = state;
    }
  }

  private onFrame(frame: frames.Frame): void {
    const { type, id, value } = frame;
    const { inquiry, greeting, replies } = this;
    this.held += frame.payload.length + FRAME_COST;
    if (type === frames.LISTED) {
      greeting.state = value === TOO_MANY ? 'too-many' : 'done';
      inquiry.isPartial ||= value === ONLY_OWN;
      return;
    }
    if (type === frames.SOURCE) {
      // At a door the process's own handle comes first, with the pid that it has in its container.
      const isClient = this.isDaemon || (this.isBelieved && id > 1);
      if (replies.size >= MOST_HANDLES) throw frames.violation('it has too many handles');
      replies.set(id, inquiry.expect(isClient ? value : greeting.pid));
      return;
    }
    const reply = replies.get(id);
    if (!reply) throw frames.violation(`handle ${id} was not announced`);
    reply.heardAt = now();
    reply.dropped += value;
    if (type === frames.ITEM) reply.items.push(frames.owned(frame).payload);
    else if (type === frames.READY) reply.state = 'answering';
    else {
      reply.state = type === frames.DONE ? 'done' : 'cut';
      replies.delete(id);
    }
  }
}

export class Inquiry {
  readonly poller = new Poller();
  readonly request: Request;
  /** Whoever has dealt with a reply for good deletes it. */
  readonly replies = new Set<Reply>();
  /** Whether there are processes, or may be, that this user cannot look into. */
  isPartial = false;
  /** By the socket's path. */
  private readonly connections = new Map<string, Connection>();

  constructor(
    private readonly inspector: Inspector,
    private readonly timeoutMs: number,
    capture?: Filter,
  ) {
    this.request = { version: VERSION, token: crypto.randomUUID(), capture };
  }

  /** Asks at each door that it has no connection to. */
  search(): void {
    const { inspector, connections } = this;
    for (const [path, { wire }] of connections) if (wire.isEnded) connections.delete(path);
    const { doors, isPartial } = inspector.doors();
    this.isPartial ||= isPartial;
    for (const path of inspector.daemon ? [inspector.daemon, ...doors] : doors) {
      if (connections.has(path)) continue;
      const fd = inspector.connect(path);
      if (fd >= 0) connections.set(path, new Connection(this, fd, path === inspector.daemon));
      else if (fd === -ERRNO.EACCES) this.isPartial = true;
      else if (fd === -ERRNO.EAGAIN) this.expect(pidOfDoor(path) || 0).state = 'too-many';
      else if (fd !== -ERRNO.ENOENT && fd !== -ERRNO.ECONNREFUSED) check(fd, 'connect', path);
    }
  }

  expect(pid: number): Reply {
    const reply: Reply = { pid, state: 'asked', items: [], dropped: 0, heardAt: now() };
    this.replies.add(reply);
    return reply;
  }

  /** Why a reply that is awaited is not worth waiting for, if it is not. */
  silenceOf({ pid, heardAt }: Reply): Silence['reason'] | undefined {
    if (isStopped(pid)) return 'stopped';
    return now() - heardAt > this.timeoutMs ? 'timeout' : undefined;
  }

  /** Whether any reply that `isAwaited` picks is worth waiting for. */
  awaits(isAwaited: (reply: Reply) => boolean): boolean {
    return [...this.replies].some((reply) => isAwaited(reply) && !this.silenceOf(reply));
  }

  /** Keeps the process alive while awaits() holds. */
  async settle(isAwaited: (reply: Reply) => boolean): Promise<void> {
    scheduler.hold(1);
    do await new Promise<void>((resolve) => scheduler.after(POLL_MS, resolve));
    while (this.awaits(isAwaited));
    scheduler.hold(-1);
  }

  /** Reads on, once the items have been taken. */
  resume(): void {
    for (const connection of this.connections.values()) connection.resume();
  }

  /** Asks each handle to end its answer. */
  stop(): void {
    for (const reply of this.replies) reply.heardAt = now();
    for (const { wire } of this.connections.values()) {
      wire.queue(frames.STOP, 0, 0, []);
      wire.flush();
    }
  }

  close(): void {
    this.poller.close();
  }
}
