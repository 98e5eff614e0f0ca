// The process's side of being looked at. Nothing that a command sends is trusted.
import type { FrameOutput, LookFrame } from '../backends/contract';
import * as frames from '../daemon/wire/frames';
import { type Polled, Poller, type Watched } from '../daemon/wire/poller';
import { Wire } from '../daemon/wire/wire';
import { scheduler } from '../loop/scheduler';
import { check } from '../native/system';
import type { Activity } from './activity';
import { ALL, Answer, CAPTURE_ROOM, ONLY_OWN, parseRequest, roomFor, TOO_MANY } from './answer';
import type { Request, Source } from './answer';
import { peerOf } from './door';
import { Recorder } from './recorder';
import { rowsOf } from './rows';

/** How many commands may look at once: of root and our own user, and in the daemon of the others. */
const [MOST_LOOKS, MOST_OF_OTHERS, MOST_OF_ONE_OTHER] = [32, 16, 4];
const LARGEST_REQUEST = 8192;

/** Root, or our own user. Anybody else sees only their own clients of the daemon. */
const seesAll = (uid: number): boolean => uid === 0 || uid === process.geteuid!();

/** A command's connection. It asks once, and may then say STOP. */
class Look implements Polled {
  request: Request | undefined;
  /** What ends each source's answer. */
  readonly stops = new Map<Source, () => void>();
  private state: 'new' | 'greeted' | 'asking' | 'stopped' | 'closed' = 'new';
  private lastId = 0;

  constructor(
    private readonly answerer: Answerer,
    readonly wire: Wire,
    readonly uid: number,
    private readonly onClosed: () => void,
  ) {}

  onEvents(events: number): void {
    const { wire } = this;
    try {
      wire.note(events);
      if (this.state === 'new' && wire.readLine() !== undefined) this.state = 'greeted';
      for (let frame; this.state !== 'new' && (frame = wire.read());) {
        if (frame.type === frames.LOOK && this.state === 'greeted') this.start(frame.payload);
        else if (frame.type === frames.STOP && this.state === 'asking') this.stop('stopped');
        else this.close();
      }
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
    this.wire.send(frames.SOURCE, ++this.lastId, source.pid);
    this.stops.set(source, source.ask(request, new Answer(this.wire, this.lastId, room)));
    // Frames without an item are never dropped, and the daemon's clients come and go without end.
    if (this.wire.unsent > 2 * room) this.close();
  }

  close(): void {
    if (this.state === 'closed') return;
    this.stop('closed');
    this.wire.close();
    this.answerer.looks.delete(this);
    this.onClosed();
  }

  private start(payload: Buffer): void {
    const { answerer, uid } = this;
    const request = parseRequest(payload);
    // A command can find the daemon both by its door and by its socket.
    const isTwin = (look: Look): boolean =>
      look.uid === uid && look.request?.token === request.token;
    if (![...answerer.looks].some(isTwin)) this.request = request;
    this.state = 'asking';
    for (const source of [answerer, ...answerer.activity.clients]) this.include(source);
    this.wire.send(frames.LISTED, 0, seesAll(uid) ? ALL : ONLY_OWN);
  }

  private stop(state: 'stopped' | 'closed'): void {
    this.state = state;
    for (const stop of this.stops.values()) stop();
    this.stops.clear();
  }
}

/** Answers for one handle, and in the daemon for its clients too. */
export class Answerer implements Source {
  /** As a source, it is for those who see all. */
  readonly uid = 0;
  readonly pid = process.pid;
  readonly looks = new Set<Look>();
  /** Behind the daemon: the captures that it has passed on, by id. */
  private readonly relayed = new Map<number, { output: FrameOutput; stop: () => void }>();

  constructor(readonly activity: Activity) {}

  ask({ capture }: Request, to: Answer): () => void {
    const { activity } = this;
    to.begin();
    if (capture) return (activity.tap ??= new Recorder(activity)).attach(to, capture);
    for (const row of rowsOf(activity)) to.add([frames.encode(row)]);
    to.end(true);
    return () => undefined;
  }

  /** Takes a connection from the door. Throws in a shortage. */
  accept(door: number): void {
    const poller = new Poller();
    try {
      const fd = check(poller.unix.accept(door), 'accept', 'a door');
      const socket = poller.add(fd, { onEvents: () => undefined });
      socket.owner = this.admit(poller, socket, peerOf(fd).uid, 0, poller.close.bind(poller));
    } catch (error) {
      poller.close();
      throw error;
    }
  }

  /** For a connection whose first line, or the end of it, is still unread. */
  admit(poller: Poller, socket: Watched, uid: number, events: number, onClosed: () => void): Look {
    const look = new Look(this, new Wire(poller, socket, () => LARGEST_REQUEST), uid, onClosed);
    const isAdmitted = this.hasRoomFor(uid);
    if (isAdmitted) this.looks.add(look);
    else look.wire.send(frames.LISTED, 0, TOO_MANY);
    scheduler.soon(isAdmitted ? look.onEvents.bind(look, events) : look.close.bind(look));
    return look;
  }

  /** A client of the daemon has come, or gone. */
  onClient(client: Source, isThere: boolean): void {
    for (const look of this.looks) {
      if (!isThere) look.stops.delete(client);
      else if (look.request?.capture) look.include(client);
    }
  }

  /** Behind the daemon: LOOK or STOP. */
  onRelayed({ type, id, payload }: LookFrame, output: FrameOutput): void {
    this.relayed.get(id)?.stop();
    this.relayed.delete(id);
    if (type !== frames.LOOK) return;
    try {
      const request = parseRequest(payload);
      const stop = this.ask(request, new Answer(output, id, roomFor(request)));
      if (request.capture) this.relayed.set(id, { output, stop });
    } catch {
      // The command says that this process does not answer.
    }
  }

  /** Ends every look, or those that came on one connection to a daemon. */
  close(only?: FrameOutput): void {
    for (const look of only ? [] : this.looks) look.close();
    for (const [id, { output, stop }] of this.relayed)
      if (output === (only ?? output) && this.relayed.delete(id)) stop();
  }

  private hasRoomFor(uid: number): boolean {
    const alike = [...this.looks].filter((look) => seesAll(look.uid) === seesAll(uid));
    if (seesAll(uid)) return alike.length < MOST_LOOKS;
    const own = alike.filter((look) => look.uid === uid);
    return alike.length < MOST_OF_OTHERS && own.length < MOST_OF_ONE_OTHER;
  }
}
