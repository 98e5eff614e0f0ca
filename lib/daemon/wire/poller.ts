import { scheduler } from '../../loop/scheduler';
import type { File } from '../../native/addon';
import { adopt, check } from '../../native/system';
import { PEER_ENDED, READABLE, unixStreams, WRITABLE } from '../../native/unix-streams';

const [ADD, REMOVE, MODIFY] = [1, 2, 3];
const EVENTS_IN_TURN = 256;

export interface Polled {
  /** Comes only when something has changed, so whoever leaves input unread must remember that. */
  onEvents(events: number): void;
}

/** A socket that a poller watches. */
export interface Watched {
  readonly fd: number;
  /** Who hears of its events. */
  owner: Polled;
  /** The events so far. PEER_ENDED, HUNG_UP and FAILED are reported only once. */
  events: number;
}

/** Watches any number of sockets through one descriptor, and tells of them in the scheduler's tasks. */
export class Poller {
  readonly unix = unixStreams();
  private readonly epoll = adopt(check(this.unix.openEpoll(), 'epoll_create', 'cannot poll'));
  private readonly fd = this.epoll.fd;
  private readonly sockets = new Map<number, Watched & { file: File; wantsRoom: boolean }>();
  private readonly words = new Int32Array(2 * EVENTS_IN_TURN);
  private readonly bytes = new Uint8Array(this.words.buffer);
  private isClosed = false;

  constructor() {
    const result = this.epoll.watch(() => {
      scheduler.soon(this.dispatch);
    });
    if (result < 0) this.epoll.close();
    check(result, 'epoll_ctl', 'cannot poll');
  }

  /** Takes the descriptor over, and has closed it if this throws. */
  add(fd: number, owner: Polled): Watched {
    const socket = { fd, owner, events: 0, file: adopt(fd), wantsRoom: false };
    const result = this.unix.controlEpoll(this.fd, ADD, fd, READABLE | PEER_ENDED);
    if (result < 0) socket.file.close();
    check(result, 'epoll_ctl', 'cannot watch a socket');
    this.sockets.set(fd, socket);
    return socket;
  }

  /** While this is on, each read by the peer is an event. */
  watchRoom(watched: Watched, on: boolean): void {
    const socket = this.sockets.get(watched.fd);
    if (socket !== watched || socket.wantsRoom === on) return;
    socket.wantsRoom = on;
    this.unix.controlEpoll(this.fd, MODIFY, socket.fd, READABLE | PEER_ENDED | (on ? WRITABLE : 0));
  }

  /** Closes the socket. */
  remove(watched: Watched): void {
    const socket = this.sockets.get(watched.fd);
    if (socket !== watched) return;
    this.sockets.delete(socket.fd);
    // Closing is not enough while another process has the socket too, as systemd does.
    this.unix.controlEpoll(this.fd, REMOVE, socket.fd, 0);
    socket.file.close();
  }

  close(): void {
    this.isClosed = true;
    for (const socket of this.sockets.values()) this.remove(socket);
    this.epoll.close();
  }

  private readonly dispatch = (): void => {
    const { words, sockets } = this;
    const count = this.isClosed ? 0 : this.unix.takeEvents(this.fd, this.bytes);
    // All are looked up first: one may close, and another get its number, before its turn comes.
    const ready = [];
    for (let i = 0; i < count; i++) ready.push(sockets.get(words[2 * i]!));
    for (let i = 0; i < count; i++) {
      const socket = ready[i];
      if (!socket || sockets.get(socket.fd) !== socket) continue;
      socket.events |= words[2 * i + 1]!;
      socket.owner.onEvents(words[2 * i + 1]!);
    }
  };
}
