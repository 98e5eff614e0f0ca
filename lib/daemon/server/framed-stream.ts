import { ArgoError } from '../../abi/errors';
import type { Closing, Receipt } from '../../backends/contract';
import * as frames from '../wire/frames';
import type { ClientWriter } from './client-writer';
import type { ClientSide, Relay } from './relay';

/** One of the streams that a session carries in frames. */
export class FramedStream implements ClientSide {
  /** How many more bytes the client may send. */
  private credit = 0;
  /** Modulo 2^32. */
  private delivered = 0;

  /** @param all - The streams that the client knows, by id. */
  constructor(
    readonly relay: Relay,
    private readonly writer: ClientWriter,
    private readonly all: Map<number, FramedStream>,
    private readonly id: number,
  ) {
    all.set(id, this);
    relay.attach(this);
  }

  /** Throws if the frame breaks the protocol. After DATA, flush the relay. */
  onFrame(frame: frames.Frame): void {
    const { relay } = this;
    const { type, value, payload } = frame;
    if (type === frames.CLOSE) this.depart(value === this.delivered ? 'end' : 'reset');
    else if (type === frames.RESET) this.depart(value ? 'abort' : 'reset');
    else if (type === frames.KEEP_ALIVE) {
      const { delayMs, timeoutMs } = frames.fieldsOf(frame);
      relay.channel?.setKeepAlive(
        frames.duration('delayMs', delayMs),
        frames.duration('timeoutMs', timeoutMs),
      );
    } else if (type === frames.READING) relay.setReading(value !== 0);
    else if (type === frames.ACCEPT) relay.answer();
    else if (relay.isConnecting) throw frames.violation('it used a stream that is not open');
    else if (type === frames.RECEIPT) relay.channel?.sendReceipt?.(value);
    else if (relay.isEnding) throw frames.violation('it wrote to a stream after its end');
    else if (type === frames.END) relay.end();
    else if (type === frames.ASK) relay.channel?.sendReceipt?.('wanted');
    else if ((this.credit -= payload.length) < 0) throw frames.violation('it ignored its credit');
    else if (relay.channel && frame.isOwn) relay.outbound.keep(payload);
    else if (relay.channel) relay.outbound.copy(payload);
  }

  /** @param listener - For a call, the id of the port that it came to. */
  onOpen(listener?: number): void {
    const { remote, local, serial, channel, client } = this.relay;
    const { extended = false, hasReceipts } = channel ?? {};
    const opening: frames.Opening = {
      ...remote!,
      localPort: local!.port,
      serial,
      extended,
      hasReceipts,
      listener,
    };
    this.credit = client.account.window;
    this.writer.sendJson(listener ? frames.INCOMING : frames.OPENED, this.id, this.credit, opening);
  }

  send(data: Uint8Array): number {
    const { writer } = this;
    if (writer.wire.isBlocked) {
      writer.wire.waiting.add(this.relay);
      return 0;
    }
    this.delivered = (this.delivered + data.length) >>> 0;
    writer.send(frames.DATA, this.id, 0, [data]);
    return data.length;
  }

  onReceipt(receipt: Receipt): void {
    if (receipt === 'wanted') this.writer.send(frames.ASK, this.id);
    else this.writer.send(frames.RECEIPT, this.id, receipt);
  }

  onPeerEnd(): void {
    this.writer.send(frames.END, this.id, this.relay.sent >>> 0);
  }

  onOutcome(outcome: 'clean' | Error): void {
    if (outcome === 'clean') this.writer.send(frames.CLOSED, this.id);
    else this.writer.sendError(frames.CLOSED, this.id, outcome);
    this.depart('abort');
  }

  onRoom(): void {
    const { window } = this.relay.client.account;
    const due = window - this.credit - this.relay.outbound.size;
    if (due < window / 2) return;
    this.credit += due;
    this.writer.send(frames.CREDIT, this.id, due);
  }

  onEnded(): void {
    this.writer.send(frames.ENDED, this.id);
  }

  onDetached(): void {
    // The client may be accepting it just now.
    const isWithdrawn = this.all.delete(this.id) && this.relay.isConnecting && !this.relay.isClient;
    if (isWithdrawn)
      this.writer.sendError(frames.CLOSED, this.id, new ArgoError('ECONNRESET', 'accept'));
    this.writer.wire.waiting.delete(this.relay);
  }

  /** The client knows that it is closed, so its id is free. */
  private depart(how: Closing): void {
    this.all.delete(this.id);
    this.relay.attach(undefined);
    this.relay.leave(how);
  }
}
