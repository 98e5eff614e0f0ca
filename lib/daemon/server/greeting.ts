import { ArgoError } from '../../abi/errors';
import { activityOf } from '../../inspect/activity';
import { scheduler, type Timer } from '../../loop/scheduler';
import { HUNG_UP, PEER_ENDED } from '../../native/unix-streams';
import { describeFailure, LONGEST_LINE } from '../wire/frames';
import type { Polled, Poller, Watched } from '../wire/poller';
import type { Client, Connection } from './client';
import { errorLine, parseFirstLine, type Target } from './first-line';
import { PlainStream } from './plain-stream';
import { ClientSession } from './session';

const LINE_TIMEOUT_MS = 10_000;
const NEWLINE = 10;

const scratch = Buffer.alloc(LONGEST_LINE);

/** Answers with ERR. What has come is read first, so that the close which follows is no reset. */
export function turnAway({ unix }: Poller, fd: number, error: Error): void {
  const { code, why } = describeFailure(error);
  unix.receive(fd, scratch);
  unix.send(fd, errorLine(code, why));
}

/** A new connection, until its caller is known and its first line has come. */
export class Greeting implements Polled, Connection {
  /** What it has become. */
  private successor: (Polled & Connection) | undefined;
  client: Client | undefined;
  private readonly socket: Watched;
  private timer: Timer | undefined;
  private events = 0;
  private isClosed = false;

  /** If this throws, the descriptor is closed. */
  constructor(
    private readonly poller: Poller,
    fd: number,
    private readonly onClosed: () => void,
  ) {
    this.socket = poller.add(fd, this);
  }

  get isWaiting(): boolean {
    return !this.isClosed && !this.successor;
  }

  start(client: Client): void {
    this.client = client;
    this.timer = scheduler.after(LINE_TIMEOUT_MS, () => {
      this.onEvents(0);
      const detail = `no first line came within ${LINE_TIMEOUT_MS / 1000} seconds`;
      if (this.isWaiting) this.refuse(new ArgoError('ETIMEDOUT', 'daemon', undefined, detail));
    });
    this.onEvents(0);
  }

  refuse(error: Error): void {
    turnAway(this.poller, this.socket.fd, error);
    this.close();
  }

  end(): void {
    if (this.successor?.end) this.successor.end();
    else this.close();
  }

  close(): void {
    this.successor?.close();
    if (!this.isWaiting) return;
    this.isClosed = true;
    this.timer?.cancel();
    this.poller.remove(this.socket);
    this.onClosed();
  }

  onRestored(): void {
    this.successor?.onRestored?.();
  }

  onEvents(events: number): void {
    const { client, socket } = this;
    this.events |= events;
    if (!client) return;
    try {
      const line = this.takeLine();
      if (line === undefined) return;
      socket.owner = this.successor = this.become(parseFirstLine(line), client);
      this.timer?.cancel();
      this.timer = undefined;
    } catch (error) {
      this.refuse(error as Error);
    }
  }

  private become(target: Target | 'frames' | 'look', client: Client): Polled & Connection {
    const { socket, events, poller } = this;
    if (target === 'frames') return new ClientSession(client, socket, events);
    if (target !== 'look') return new PlainStream(client, socket, target, events);
    const { answerer } = activityOf(client.backend);
    return answerer.admit(poller, socket, client.caller.uid, events, client.onClosed);
  }

  /** Its newline stays unread. */
  private takeLine(): string | undefined {
    const { unix } = this.poller;
    const { fd } = this.socket;
    const count = Math.max(unix.peek(fd, scratch), 0);
    const length = scratch.subarray(0, count).indexOf(NEWLINE);
    if (length > 0) unix.receive(fd, scratch.subarray(0, length));
    if (length >= 0) return scratch.toString('utf8', 0, length);
    if (count < LONGEST_LINE && !(this.events & (PEER_ENDED | HUNG_UP))) return undefined;
    const detail = `the first line must end with a newline, within ${LONGEST_LINE} bytes`;
    throw new ArgoError('EINVAL', 'daemon', undefined, detail);
  }
}
