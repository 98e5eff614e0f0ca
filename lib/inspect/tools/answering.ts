// The process's side of being looked at. Nothing that a command sends is trusted.
import type { FrameOutput, LookFrame } from '../../backends/contract';
import * as frames from '../../daemon/wire/frames';
import { type Polled, Poller, type Watched } from '../../daemon/wire/poller';
import { Wire } from '../../daemon/wire/wire';
import { scheduler } from '../../loop/scheduler';
import { check } from '../../native/system';
import type { Answer, Observed, Request, Source } from '../contract';
import {
  ALL,
  CAPTURE_ROOM,
  FramedAnswer,
  ONLY_OWN,
  parseRequest,
  roomFor,
  TOO_MANY,
} from './answer';
import { Recorder } from './recorder';
import { rowsOf } from './rows';

/** How many commands may look at once: of root and our own user, and in the daemon of the others. */
const [MOST_LOOKS, MOST_OF_OTHERS, MOST_OF_ONE_OTHER] = [32, 16, 4];
const LARGEST_REQUEST = 8192;

/** Root, or our own user. Anybody else sees only their own clients of the daemon. */
const seesAll = (uid: number): boolean => uid === 0 || uid === process.geteuid!();

/** As Source.ask(), for this handle itself. */
function answer(activity: Observed, { capture }: Request, to: Answer): () => void {
  to.begin();
  if (capture) return Recorder.attach(activity, to, capture);
  for (const row of rowsOf(activity)) to.add([frames.encode(row)]);
  to.end(true);
  return () => undefined;
}

/** A command's connection. It asks once, and may then say STOP. */
class Look implements Polled, FrameOutput {
  request: Request | undefined;
  private readonly wire: Wire;
  /** What ends each source's answer. */
  private readonly stops = new Map<Source, () => void>();
  private state: 'new' | 'greeted' | 'asking' | 'stopped' | 'closed' = 'new';
  private lastId = 0;

  constructor(
    poller: Poller,
    socket: Watched,
    readonly uid: number,
    private readonly owner: { onRequest(request: Request): void; onClosed(): void },
  ) {
    this.wire = new Wire(poller, socket, () => LARGEST_REQUEST);
  }

  get unsent(): number {
    return this.wire.unsent;
  }

  send(type: number, id: number, value = 0, parts: readonly Uint8Array[] = []): void {
    this.wire.queue(type, id, value, parts);
    this.wire.flush();
  }

  onEvents(events: number): void {
    const { wire } = this;
    try {
      wire.note(events);
      if (this.state === 'new' && wire.readLine() !== undefined) this.state = 'greeted';
      for (let frame; this.state !== 'new' && (frame = wire.read());) this.onFrame(frame);
      if (wire.isEnded) this.close();
    } catch {
      // Being looked at must not end a process.
      this.close();
    }
  }

  /** Asks a handle, if the command may see it. */
  include(source: Source): void {
    const { request, uid } = this;
    if (this.state !== 'asking' || !request || !(seesAll(uid) || source.uid === uid)) return;
    const room = seesAll(uid) ? roomFor(request) : CAPTURE_ROOM;
    // Frames without an item are never dropped, and the daemon's clients come and go without end.
    if (this.unsent > 2 * room) {
      this.close();
      return;
    }
    this.send(frames.SOURCE, ++this.lastId, source.pid);
    this.stops.set(source, source.ask(request, new FramedAnswer(this, this.lastId, room)));
  }

  forget(source: Source): void {
    this.stops.delete(source);
  }

  close(): void {
    if (this.state === 'closed') return;
    this.stop();
    this.state = 'closed';
    this.wire.close();
    this.owner.onClosed();
  }

  private stop(): void {
    this.state = 'stopped';
    for (const stop of this.stops.values()) stop();
    this.stops.clear();
  }

  private onFrame({ type, payload }: frames.Frame): void {
    if (type === frames.LOOK && this.state === 'greeted') {
      this.state = 'asking';
      this.owner.onRequest(parseRequest(payload));
    } else if (type === frames.STOP && this.state === 'asking') this.stop();
    else this.close();
  }
}

/** Answers for one handle, and in the daemon for its clients too. */
export class Answerer {
  private readonly looks = new Set<Look>();
  /** Behind the daemon: the captures that it has passed on. */
  private readonly relayed = new Set<{ output: FrameOutput; id: number; stop: () => void }>();

  constructor(private readonly activity: Observed) {}

  /** Takes a connection from the door. Throws in a shortage. */
  accept(door: number): void {
    const poller = new Poller();
    try {
      const fd = check(poller.unix.accept(door), 'accept', 'a door');
      const socket = poller.add(fd, { onEvents: () => undefined });
      const ids = new Uint32Array(3);
      check(poller.unix.peerIds(fd, new Uint8Array(ids.buffer)), 'getsockopt', 'a door');
      socket.owner = this.admit(poller, socket, ids[1]!, 0, poller.close.bind(poller));
    } catch (error) {
      poller.close();
      throw error;
    }
  }

  /** For a connection whose first line, or the end of it, is still unread. */
  admit(poller: Poller, socket: Watched, uid: number, events: number, onClosed: () => void): Look {
    const look: Look = new Look(poller, socket, uid, {
      onRequest: (request) => {
        this.start(look, request);
      },
      onClosed: () => {
        this.looks.delete(look);
        onClosed();
      },
    });
    const isAdmitted = this.hasRoomFor(uid);
    if (isAdmitted) this.looks.add(look);
    else look.send(frames.LISTED, 0, TOO_MANY);
    scheduler.soon(() => {
      if (isAdmitted) look.onEvents(events);
      else look.close();
    });
    return look;
  }

  /** A client of the daemon has come, or gone. */
  onClient(client: Source, isThere: boolean): void {
    for (const look of this.looks) {
      if (!isThere) look.forget(client);
      else if (look.request?.capture) look.include(client);
    }
  }

  /** Behind the daemon: LOOK or STOP. */
  onRelayed({ type, id, payload }: LookFrame, output: FrameOutput): void {
    if (type !== frames.LOOK) {
      this.stopRelayed(output, id);
      return;
    }
    try {
      const request = parseRequest(payload);
      const stop = answer(this.activity, request, new FramedAnswer(output, id, roomFor(request)));
      if (request.capture) this.relayed.add({ output, id, stop });
    } catch {
      // The command says that this process does not answer.
    }
  }

  /** Ends one of the captures that a daemon has passed on, or all of them. */
  stopRelayed(output: FrameOutput, id?: number): void {
    for (const each of this.relayed) {
      if (each.output !== output || (id ?? each.id) !== each.id) continue;
      this.relayed.delete(each);
      each.stop();
    }
  }

  close(): void {
    for (const look of this.looks) look.close();
    for (const { output } of this.relayed) this.stopRelayed(output);
  }

  private hasRoomFor(uid: number): boolean {
    const alike = [...this.looks].filter((look) => seesAll(look.uid) === seesAll(uid));
    if (seesAll(uid)) return alike.length < MOST_LOOKS;
    const own = alike.filter((look) => look.uid === uid);
    return alike.length < MOST_OF_OTHERS && own.length < MOST_OF_ONE_OTHER;
  }

  private start(look: Look, request: Request): void {
    const { activity } = this;
    // A command can find the daemon both by its door and by its socket.
    const isSecond = [...this.looks].some(
      (each) => each.uid === look.uid && each.request?.token === request.token,
    );
    if (!isSecond) {
      look.request = request;
      look.include({ uid: 0, pid: process.pid, ask: answer.bind(undefined, activity) });
      for (const client of activity.clients) look.include(client);
    }
    look.send(frames.LISTED, 0, seesAll(look.uid) ? ALL : ONLY_OWN);
  }
}
