// A command's connection to a door, or to the daemon. That process may be another user's, and is not trusted.
import * as frames from '../../daemon/wire/frames';
import type { Polled, Poller } from '../../daemon/wire/poller';
import { Wire } from '../../daemon/wire/wire';
import { now } from '../../support/clock';
import { ONLY_OWN, type Request, roomFor, TOO_MANY } from '../answer';
import { peerOf } from '../door';
import type { Inspector } from './inspector';

/** What holding a frame costs, beyond its payload. */
const FRAME_COST = 128;
const MOST_HANDLES = 65_536;

/** One handle's answer, as far as it has come. */
export interface Reply {
  readonly pid: number;
  hasBegun: boolean;
  /** Unset while it is open. `cut`: the handle has gone without ending its answer. */
  end?: 'whole' | 'cut';
  items: Buffer[];
  dropped: number;
  heardAt: number;
}

export class Connection implements Polled {
  readonly wire: Wire;
  private readonly peer: { pid: number; uid: number };
  /** Those that are open. 0 stands for the process until it has said which handles it answers for. */
  private readonly replies = new Map<number, Reply>();
  private held = 0;

  constructor(
    private readonly inspector: Inspector,
    poller: Poller,
    fd: number,
    private readonly request: Request,
    private readonly isDaemon: boolean,
  ) {
    this.wire = new Wire(poller, poller.add(fd, this), () => frames.LARGEST_DATA);
    this.peer = peerOf(fd);
    this.expect(0, this.peer.pid);
    this.wire.queueLine('LOOK');
    this.send(frames.LOOK, [frames.encode(request)]);
  }

  send(type: number, parts: Uint8Array[] = []): void {
    for (const reply of this.replies.values()) reply.heardAt = now();
    this.wire.send(type, 0, 0, parts);
  }

  /** Call it once the items have been taken. */
  resume(): void {
    if (this.isFull) for (const reply of this.replies.values()) reply.heardAt = now();
    this.held = 0;
    this.onEvents(0);
  }

  onEvents(events: number): void {
    const { wire } = this;
    wire.note(events);
    try {
      for (let frame; !this.isFull && (frame = wire.read());) this.onFrame(frame);
      if (!wire.isEnded) return;
    } catch {
      this.inspector.report(this.peer.pid, 'bad-answer');
    }
    wire.close();
    for (const reply of this.replies.values()) reply.end = 'cut';
  }

  private get isFull(): boolean {
    return this.held > 2 * roomFor(this.request);
  }

  private expect(id: number, pid: number): void {
    const { replies, inspector } = this;
    if (replies.has(id) || replies.size >= MOST_HANDLES) throw frames.violation('too many handles');
    const reply = { pid, hasBegun: false, items: [], dropped: 0, heardAt: now() };
    replies.set(id, reply);
    inspector.replies.add(reply);
  }

  private onFrame(frame: frames.Frame): void {
    const { type, id, value } = frame;
    const { inspector, peer, replies } = this;
    this.held += frame.payload.length + FRAME_COST;
    if (type === frames.SOURCE) {
      // At a door the process's own handle comes first, with the pid that it has in its container.
      // Another user's door could name any pid.
      const isBelieved = id > 1 && (peer.uid === 0 || peer.uid === process.geteuid!());
      this.expect(id, this.isDaemon || isBelieved ? value : peer.pid);
      return;
    }
    const reply = replies.get(id);
    if (!reply) throw frames.violation(`handle ${id} was not announced`);
    reply.heardAt = now();
    if (type !== frames.LISTED) reply.dropped += value;
    else if (value === TOO_MANY) inspector.report(peer.pid, 'too-many');
    else if (value === ONLY_OWN) inspector.isPartial = true;
    if (type === frames.ITEM) reply.items.push(frames.owned(frame).payload);
    else if (type === frames.READY) reply.hasBegun = true;
    else {
      reply.end = type === frames.GONE ? 'cut' : 'whole';
      replies.delete(id);
    }
  }
}
