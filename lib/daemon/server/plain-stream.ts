import { ERRNO } from '../../abi/errno';
import { ArgoError } from '../../abi/errors';
import type { Channel, Dial, Receipt } from '../../backends/contract';
import type { DomainRecord } from '../../domains/contract';
import { knownAs, lookup } from '../../domains/names';
import { onceATurn } from '../../loop/once-a-turn';
import { receiveBuffer } from '../../loop/receive-buffer';
import { scheduler, type Timer } from '../../loop/scheduler';
import { peerHasRead } from '../../native/unix-socket';
import { FAILED, HUNG_UP, PEER_ENDED } from '../../native/unix-streams';
import { describeFailure } from '../wire/frames';
import type { Polled, Watched } from '../wire/poller';
import type { Client, Connection } from './client';
import { errorLine, type Target } from './first-line';
import { Relay } from './relay';
import { ShownChannel } from './shown-channel';

const CONNECT_TIMEOUT_MS = 10_000;
const LARGEST_READ = 128 << 10;
const OK = Buffer.from('OK\n');

/**
 * A stream that began with a CONNECT line, and is raw bytes on a Unix connection of its own.
 *
 * Such a connection has no reset. But Linux gives its peer ECONNRESET if it is closed with data
 * unread. So the client's latest byte is only peeked at, and is read for good when the stream has
 * ended well. That also holds if this process is killed.
 */
export class PlainStream extends Relay implements Polled, Connection {
  private isOpen = false;
  private timer: Timer | undefined;
  /** All the events that have come, since these three do not pass. */
  private events = 0;
  private isFull = false;
  private hasToldEnd = false;
  private isReceiptWanted = false;
  /** How many of the peer's bytes the client's socket has taken. */
  private taken = -OK.length;
  private readonly readSoon = onceATurn(this.work.bind(this));

  /** The newline that ends its first line must still be unread. */
  constructor(
    client: Client,
    private readonly socket: Watched,
    { host, port }: Target,
    events: number,
  ) {
    super(client);
    this.events = events;
    const at = typeof host === 'number' ? { domain: host, port } : undefined;
    this.timer = scheduler.after(CONNECT_TIMEOUT_MS, () => {
      this.revoke(new ArgoError('ETIMEDOUT', 'connect', at));
    });
    const { gate, backend } = client;
    const call = (asked: DomainRecord): void => {
      gate.whenKnown(asked, (subject) => {
        const to = { domain: subject.domain, port };
        const dial = { to, localPort: 0, ringSize: undefined, willRetry: false };
        if (!this.outcome && !this.isFinished) this.dial(dial, subject);
      });
    };
    const known =
      typeof host === 'number' ? gate.subjectOf(host) : knownAs(backend.domains, host.name);
    if (known) scheduler.soon(call, known);
    else if (typeof host === 'object') {
      lookup(backend.domains, host.name).then(
        (found) => {
          scheduler.soon(call, found);
        },
        (error: unknown) => {
          scheduler.soon(this.onClose.bind(this), error as Error);
        },
      );
    }
  }

  close(): void {
    this.finish();
  }

  onEvents(events: number): void {
    this.events |= events;
    this.isFull = false;
    if (this.isOpen) this.work();
  }

  onOpen(): void {
    this.timer?.cancel();
    this.timer = undefined;
    this.isOpen = true;
    this.receive(OK);
    this.work();
  }

  onReceipt(receipt: Receipt): void {
    this.isReceiptWanted ||= receipt === 'wanted';
  }

  protected connect(dial: Dial, { name }: DomainRecord): Channel {
    return new ShownChannel(this.client.backend, dial, this, name ?? undefined, this.inbound);
  }

  protected receive(data: Buffer): void {
    const sent = this.inbound.size > 0 ? 0 : this.send([data], data.length);
    if (sent === data.length) return;
    this.inbound.keep(data.subarray(sent));
    this.channel?.setReading(false);
    this.charge();
  }

  protected deliver(): void {
    const { inbound, outcome, socket } = this;
    const { poller } = this.client;
    if (!this.isOpen) {
      if (outcome && outcome !== 'clean') this.refuse(outcome);
      return;
    }
    while (inbound.size > 0 && !this.isFull) {
      const { parts, size } = inbound.front();
      inbound.drop(this.send(parts, size));
    }
    this.charge();
    if (inbound.size > 0 || this.isFinished) return;
    if (this.hasPeerEnded && !this.hasToldEnd) {
      this.hasToldEnd = true;
      poller.unix.endWriting(socket.fd);
      if (this.isReceiptWanted) this.sendReceipt();
    }
    poller.watchRoom(socket, outcome !== undefined);
    this.channel?.setReading(true);
    if (outcome === 'clean') {
      this.takeLastByte();
      this.finish();
    } else if (outcome) {
      // libuv takes a close that comes together with data for a clean end.
      const mayClose = this.hasToldEnd || this.events & HUNG_UP || peerHasRead(socket.fd);
      if (mayClose) this.finish();
      else this.timer ??= scheduler.onSlowClock(500, this.deliver.bind(this));
    }
  }

  protected onRoom(): void {
    this.readSoon();
  }

  protected onEnded(): void {
    this.readSoon();
  }

  protected onFinished(): void {
    this.timer?.cancel();
    this.client.poller.remove(this.socket);
    this.client.onClosed();
  }

  private refuse(error: Error): void {
    const { code, why } = describeFailure(error);
    const line = errorLine(code, why);
    this.send([line], line.length);
    this.takeLastByte();
    this.finish();
  }

  private sendReceipt(): void {
    if (!(this.events & FAILED)) this.channel?.sendReceipt?.(this.taken >>> 0);
  }

  private takeLastByte(): void {
    this.client.poller.unix.receive(this.socket.fd, Buffer.allocUnsafe(1));
  }

  /** Returns how many bytes need not be sent again. */
  private send(parts: Uint8Array[], length: number): number {
    const { poller } = this.client;
    const result = poller.unix.send(this.socket.fd, ...parts);
    if (result < 0 && result !== -ERRNO.EAGAIN) {
      // The client has closed, or reads no more. What it has written still counts.
      this.events |= FAILED;
      this.readSoon();
      return length;
    }
    this.isFull = result < length;
    this.taken += Math.max(result, 0);
    if (this.isFull) poller.watchRoom(this.socket, true);
    return Math.max(result, 0);
  }

  private work(): void {
    if (!this.isFinished) this.deliver();
    if (!this.channel) return;
    const { events } = this;
    if (events & (FAILED | HUNG_UP)) this.abortIfStuck();
    if (this.outbound.size > 0 || this.read()) return;
    if (events & FAILED) this.leave('reset');
    else if (events & PEER_ENDED && !this.isEnding) this.end();
    else if (events & HUNG_UP && !this.hasToldEnd) {
      this.sendReceipt();
      this.leave('end');
    }
  }

  /** True if there was anything new. */
  private read(): boolean {
    const { unix } = this.client.poller;
    const { fd } = this.socket;
    const size = this.isEnding
      ? 0
      : Math.min(unix.unread(fd) - 1, LARGEST_READ, this.client.account.window);
    if (size <= 0) return false;
    // The first byte was passed on last time, and the last stays unread.
    const buffer = receiveBuffer(size + 1);
    const count = unix.receive(fd, buffer.subarray(0, size));
    if (count > 0 && unix.peek(fd, buffer.subarray(count, count + 1)) === 1) {
      if (count === size) this.outbound.keep(buffer.subarray(1));
      else this.outbound.copy(buffer.subarray(1, count + 1));
      this.flush();
    } else {
      this.leave('reset');
    }
    return true;
  }
}
