import { ERRNO } from '../../abi/errno';
import { ArgoError } from '../../abi/errors';
import type { Receipt } from '../../backends/contract';
import type { DomainRecord } from '../../domains/contract';
import { knownAs, lookup } from '../../domains/names';
import { onceATurn } from '../../loop/once-a-turn';
import { scheduler, type Timer } from '../../loop/scheduler';
import { peerHasRead } from '../../native/unix-socket';
import { FAILED, HUNG_UP, PEER_ENDED, unixStreams } from '../../native/unix-streams';
import type { Role } from './client';
import type { Connection } from './connection';
import { type ClientSide, Relay } from './relay';

const CONNECT_TIMEOUT_MS = 10_000;
const LARGEST_READ = 128 << 10;

/**
 * A stream that began with CONNECT or ACCEPT, and is raw bytes on a Unix connection of its own.
 *
 * Such a connection has no reset. But Linux gives its peer ECONNRESET if it is closed with data
 * unread. So the client's latest byte is only peeked at, and is read for good when the stream has
 * ended well. That also holds if this process is killed.
 */
export class PlainStream implements ClientSide, Role {
  private timer: Timer | undefined;
  private isReceiptWanted = false;
  /** How many of the peer's bytes the client's socket has taken. */
  private taken = 0;
  private readonly workSoon = onceATurn(this.onEvents.bind(this));
  readonly onRoom = this.workSoon;
  readonly onEnded = this.workSoon;

  constructor(
    private readonly connection: Connection,
    private readonly relay: Relay,
  ) {
    connection.role = this;
    relay.attach(this);
    relay.show();
  }

  static connect(connection: Connection, host: number | { name: string }, port: number): void {
    const { gate, backend } = connection.client;
    const relay = new Relay(connection.client);
    const at = typeof host === 'number' ? { domain: host, port } : undefined;
    new PlainStream(connection, relay).timer = scheduler.after(CONNECT_TIMEOUT_MS, () => {
      relay.revoke(new ArgoError('ETIMEDOUT', 'connect', at));
    });
    const call = (asked: DomainRecord): void => {
      gate.whenKnown(asked, (subject) => {
        const to = { domain: subject.domain, port };
        relay.dial({ to, localPort: 0, ringSize: undefined, willRetry: false }, subject);
      });
    };
    const known =
      typeof host === 'number' ? gate.subjectOf(host) : knownAs(backend.domains, host.name);
    if (known) call(known);
    else if (typeof host === 'object')
      lookup(backend.domains, host.name).then(call, relay.revoke.bind(relay));
  }

  close(): void {
    this.relay.finish();
  }

  onOpen(line = 'OK'): void {
    this.timer?.cancel();
    this.timer = undefined;
    this.send(Buffer.from(`${line}\n`));
    this.taken = 0;
    this.workSoon();
  }

  onEvents(): void {
    const { relay } = this;
    const { socket, client, role } = this.connection;
    if (relay.isConnecting || role !== this) return;
    relay.supply();
    if (!relay.channel) return;
    if (relay.held.size === 0) client.poller.watchRoom(socket, false);
    const { events } = socket;
    if (events & (FAILED | HUNG_UP)) relay.abortIfStuck();
    if (relay.outbound.size > 0 || this.read()) return;
    if (events & FAILED) relay.leave('reset');
    else if (events & PEER_ENDED && !relay.isEnding) relay.end();
    else if (events & HUNG_UP && relay.peerEnd !== 'delivered') {
      this.sendReceipt();
      relay.leave('end');
    }
  }

  send(data: Uint8Array): number {
    const { socket, client } = this.connection;
    const result = unixStreams().send(socket.fd, data);
    if (result < 0 && result !== -ERRNO.EAGAIN) {
      // The client has closed, or reads no more. What it has written still counts.
      socket.events |= FAILED;
      this.workSoon();
      return data.length;
    }
    if (result < data.length) client.poller.watchRoom(socket, true);
    this.taken += Math.max(result, 0);
    return Math.max(result, 0);
  }

  onReceipt(receipt: Receipt): void {
    this.isReceiptWanted ||= receipt === 'wanted';
  }

  onPeerEnd(): void {
    unixStreams().endWriting(this.connection.socket.fd);
    if (this.isReceiptWanted) this.sendReceipt();
  }

  onOutcome(outcome: 'clean' | Error): void {
    const { connection, relay } = this;
    const { socket, client } = connection;
    if (outcome === 'clean') unixStreams().receive(socket.fd, Buffer.allocUnsafe(1));
    else if (relay.isConnecting) connection.refuse(outcome);
    else if (relay.peerEnd === 'no' && !(socket.events & HUNG_UP) && !peerHasRead(socket.fd)) {
      // libuv takes a close that comes together with data for a clean end.
      client.poller.watchRoom(socket, true);
      this.timer ??= scheduler.onSlowClock(500, this.workSoon);
      return;
    }
    relay.finish();
  }

  onDetached(): void {
    this.timer?.cancel();
    this.connection.close();
  }

  private sendReceipt(): void {
    if (!(this.connection.socket.events & FAILED))
      this.relay.channel?.sendReceipt?.(this.taken >>> 0);
  }

  /** True if there was anything new. */
  private read(): boolean {
    const [unix, { relay }] = [unixStreams(), this];
    const { fd } = this.connection.socket;
    const most = Math.min(LARGEST_READ, relay.client.account.window);
    const size = relay.isEnding ? 0 : Math.min(unix.unread(fd) - 1, most);
    if (size <= 0) return false;
    // The first byte was passed on last time, and the last stays unread.
    const buffer = Buffer.allocUnsafeSlow(size + 1);
    const count = unix.receive(fd, buffer.subarray(0, size));
    if (count > 0 && unix.peek(fd, buffer.subarray(count, count + 1)) === 1) {
      if (count === size) relay.outbound.keep(buffer.subarray(1));
      else relay.outbound.copy(buffer.subarray(1, count + 1));
      relay.flush();
    } else {
      relay.leave('reset');
    }
    return true;
  }
}
