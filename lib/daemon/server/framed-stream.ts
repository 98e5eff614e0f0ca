import type { Channel, Dial, Receipt } from '../../backends/contract';
import type { DomainRecord } from '../../domains/contract';
import * as frames from '../wire/frames';
import type { Client } from './client';
import type { ClientWriter, Supplier } from './client-writer';
import { Relay } from './relay';

/** The streams of a slow client take turns after so many bytes. */
const BYTES_IN_TURN = 64 << 10;

/** What a stream needs of its session. */
export interface StreamHome {
  readonly client: Client;
  readonly writer: ClientWriter;
  /** Those that the client knows, or is about to, by id. */
  readonly streams: Map<number, FramedStream>;
}

/** One of the streams that a session carries in frames. */
export class FramedStream extends Relay implements Supplier {
  /** Whether the client has been told that it is open. */
  private isAnnounced = false;
  private hasToldEnd = false;
  private clientReads = true;
  /** How many more bytes the client may send. */
  private credit = 0;
  /** Modulo 2^32. */
  private delivered = 0;

  /** @param listener - The id of the listener that it came to, unless the client has dialled. */
  constructor(
    private readonly home: StreamHome,
    private readonly id: number,
    private readonly listener?: number,
  ) {
    super(home.client);
    home.streams.set(id, this);
  }

  /** Throws if the frame breaks the protocol. After DATA, call flush(). */
  onFrame(frame: frames.Frame): void {
    const { type, value, payload } = frame;
    if (type === frames.CLOSE) this.depart(value === this.delivered ? 'end' : 'reset');
    else if (type === frames.RESET) this.depart(value ? 'abort' : 'reset');
    else if (type === frames.KEEP_ALIVE) {
      const { delayMs, timeoutMs } = frames.decode(frame) as Record<string, unknown>;
      this.channel?.setKeepAlive(
        frames.duration('delayMs', delayMs),
        frames.duration('timeoutMs', timeoutMs),
      );
    } else if (type === frames.READING) {
      this.clientReads = value !== 0;
      this.channel?.setReading(this.clientReads && this.inbound.size === 0);
    } else if (!this.isAnnounced) throw frames.violation('it used a stream that is not open');
    else if (type === frames.ACCEPT) this.channel?.withholdAnswer?.(false);
    else if (type === frames.RECEIPT) this.channel?.sendReceipt?.(value);
    else if (this.isEnding) throw frames.violation('it wrote to a stream after its end');
    else if (type === frames.END) this.end();
    else if (type === frames.ASK) this.channel?.sendReceipt?.('wanted');
    else if ((this.credit -= payload.length) < 0) throw frames.violation('it ignored its credit');
    else if (this.channel && frame.isOwn) this.outbound.keep(payload);
    else if (this.channel) this.outbound.copy(payload);
  }

  /** The client has closed it, or has died. */
  depart(how: 'end' | 'reset' | 'abort'): void {
    this.onFinished();
    this.leave(this.isAnnounced ? how : 'abort');
  }

  onOpen(): void {
    if (this.listener === undefined) {
      this.announce(frames.OPENED);
      return;
    }
    const { gate } = this.client;
    gate.whenKnown(gate.subjectOf(this.domain), this.offer.bind(this));
  }

  onReceipt(receipt: Receipt): void {
    const { streams, writer } = this.home;
    if (!this.isAnnounced || streams.get(this.id) !== this) return;
    if (receipt === 'wanted') writer.send(frames.ASK, this.id);
    else writer.send(frames.RECEIPT, this.id, receipt);
  }

  supply(): void {
    const { parts, size } = this.inbound.front(BYTES_IN_TURN);
    for (const part of parts) this.send(part);
    this.inbound.drop(size);
    if (this.inbound.size === 0) this.channel?.setReading(this.clientReads);
    this.deliver();
  }

  protected connect(dial: Dial): Channel {
    return this.client.backend.connect(dial, this);
  }

  protected receive(data: Buffer): void {
    if (this.isAnnounced && this.inbound.size === 0 && !this.home.writer.isBusy) {
      this.send(data);
      return;
    }
    this.inbound.keep(data);
    this.channel?.setReading(false);
    this.deliver();
  }

  protected deliver(): void {
    const { id, outcome, isAnnounced } = this;
    const { writer } = this.home;
    if (isAnnounced && this.inbound.size > 0) writer.waiting.add(this);
    else {
      if (isAnnounced && this.hasPeerEnded && !this.hasToldEnd) {
        this.hasToldEnd = true;
        writer.send(frames.END, id, this.sent >>> 0);
      }
      if (outcome === 'clean') writer.send(frames.CLOSED, id);
      else if (outcome && (isAnnounced || !this.listener))
        writer.sendError(frames.CLOSED, id, outcome);
      if (outcome) this.finish();
    }
    this.charge();
  }

  protected onRoom(): void {
    const { window } = this.client.account;
    const due = window - this.credit - this.outbound.size;
    if (due < window / 2) return;
    this.credit += due;
    this.home.writer.send(frames.CREDIT, this.id, due);
  }

  protected onEnded(): void {
    this.home.writer.send(frames.ENDED, this.id);
  }

  protected onFinished(): void {
    const { streams, writer } = this.home;
    if (streams.get(this.id) === this) streams.delete(this.id);
    writer.waiting.delete(this);
  }

  private offer(subject: DomainRecord): void {
    const { caller, gate } = this.client;
    if (!this.channel) return;
    try {
      const needs = [['listen', this.channel.localPort]] as const;
      gate.grant({ caller, subject, syscall: 'read', needs }, this);
    } catch {
      this.finish();
      return;
    }
    this.announce(frames.INCOMING);
  }

  private announce(type: number): void {
    const { remote, localPort, serial, extended, hasReceipts } = this.channel!;
    const { domain, port } = remote;
    const opening: frames.Opening = {
      domain,
      port,
      localPort,
      serial,
      extended,
      hasReceipts,
      listener: this.listener,
    };
    this.isAnnounced = true;
    this.credit = this.client.account.window;
    this.home.writer.sendJson(type, this.id, this.credit, opening);
    this.deliver();
  }

  private send(data: Uint8Array): void {
    this.delivered = (this.delivered + data.length) >>> 0;
    this.home.writer.sendData(this.id, data);
  }
}
