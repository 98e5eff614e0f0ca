import type { Address } from '../../abi/address';
import { ArgoError } from '../../abi/errors';
import * as frames from '../../daemon/wire/frames';
import type { Supplier } from '../../daemon/wire/wire';
import { scheduler } from '../../loop/scheduler';
import { MOST_PARTS } from '../../support/byte-queue';
import { FULL_READ } from '../../support/tuning';
import type { Acceptor, Channel, Closing, Receipt, Sink } from '../contract';
import { Outgoing } from '../rings/protocol/flow';
import type { DaemonConnection } from './connection';

/** A stream that the daemon carries. A write is done once the daemon is sure to get it. */
export class DaemonChannel implements Channel, Supplier {
  serial = 0;
  extended = false;
  hasReceipts = false;

  private isOpen = false;
  private outgoing: Outgoing | undefined;
  /** How many more bytes the daemon will take. */
  private credit = 0;
  /** Modulo 2^32. It tells the daemon whether any were on their way when we closed. */
  private received = 0;
  private isReading = true;
  /** What has come since reading went off. A short pause is not worth telling the daemon. */
  private unwanted = 0;

  constructor(
    private readonly connection: DaemonConnection,
    private readonly id: number,
    readonly remote: Address,
    public localPort: number,
    private sink?: Sink,
  ) {
    connection.channels.set(id, this);
  }

  get unsent(): number {
    return this.outgoing?.unsent ?? 0;
  }

  get obstacle(): 'no-credit' | undefined {
    return this.outgoing && 'no-credit';
  }

  offerTo(acceptor: Acceptor | undefined, opening: frames.Opening, credit: number): void {
    this.open(opening, credit);
    const sink = acceptor?.accept(this);
    if (!sink) this.close('abort');
    if (!this.isLive) return;
    this.connection.wire.send(frames.ACCEPT, this.id);
    this.sink = sink;
    sink?.onOpen();
  }

  write(chunks: readonly Uint8Array[], size: number): boolean {
    if (!this.isLive) return false;
    this.outgoing = new Outgoing(chunks, size);
    return this.sendWhatFits();
  }

  supply(): void {
    if (this.sendWhatFits()) this.sink?.onWritten();
  }

  shutdown(): boolean {
    this.tell(frames.END);
    return false;
  }

  close(how: Closing): void {
    if (how === 'end' && !this.outgoing) this.tell(frames.CLOSE, this.received);
    else this.tell(frames.RESET, how === 'abort' ? 1 : 0);
    this.forget();
  }

  setReading(on: boolean): void {
    this.isReading = on;
    if (!on) return;
    if (this.unwanted >= FULL_READ) this.tell(frames.READING, 1);
    this.unwanted = 0;
  }

  setKeepAlive(delayMs: number, timeoutMs: number): void {
    this.tell(frames.KEEP_ALIVE, 0, [frames.encode({ delayMs, timeoutMs })]);
  }

  sendReceipt(receipt: Receipt): void {
    if (receipt === 'wanted') this.tell(frames.ASK);
    else this.tell(frames.RECEIPT, receipt);
  }

  onFrame(frame: frames.Frame): void {
    const { type, value, payload } = frame;
    if (type === frames.DATA) {
      this.onData(frames.owned(frame).payload);
    } else if (type === frames.CREDIT) {
      this.credit += value;
      this.supply();
    } else if (type === frames.OPENED) {
      this.open(frames.decode(frame) as frames.Opening, value);
      this.sink?.onOpen();
    } else if (type === frames.END) this.sink?.onEnd(value);
    else if (type === frames.ASK) this.sink?.onReceipt?.('wanted');
    else if (type === frames.RECEIPT) this.sink?.onReceipt?.(value);
    else if (type === frames.ENDED) this.sink?.onShutdown();
    else if (type === frames.CLOSED)
      this.forget()?.onClose(payload.length > 0 ? frames.failureIn(frame) : undefined);
  }

  /** The daemon has gone. That must never look like the peer's end. */
  cutOff(cause: ArgoError): void {
    const { why } = frames.describeFailure(cause);
    const error = this.isOpen
      ? new ArgoError('ECONNRESET', 'read', this.remote, why)
      : new ArgoError('ECONNREFUSED', 'connect', this.remote, why);
    this.forget()?.onClose(error, true);
  }

  private get isLive(): boolean {
    return this.connection.channels.get(this.id) === this;
  }

  private open({ localPort, serial, extended, hasReceipts }: frames.Opening, credit: number): void {
    this.isOpen = true;
    this.localPort = localPort;
    this.serial = serial;
    this.extended = extended;
    this.hasReceipts = hasReceipts === true;
    this.credit = credit;
  }

  private onData(data: Buffer): void {
    this.received = (this.received + data.length) >>> 0;
    if (!this.isReading && this.unwanted < FULL_READ) {
      this.unwanted += data.length;
      if (this.unwanted >= FULL_READ) this.tell(frames.READING, 0);
    }
    this.sink?.onData(data);
  }

  /** True if that ends the write. */
  private sendWhatFits(): boolean {
    const { connection, outgoing } = this;
    while (outgoing && this.credit > 0 && connection.isUsable) {
      if (connection.wire.isBlocked) {
        connection.wire.waiting.add(this);
        break;
      }
      const size = Math.min(outgoing.nextSize(frames.LARGEST_DATA), this.credit);
      const piece = { flags: 0, parts: [], length: 0 };
      if (!outgoing.fill(piece, size, MOST_PARTS / 2)) {
        this.failDetached();
        break;
      }
      connection.wire.send(frames.DATA, this.id, 0, piece.parts);
      if (!(connection.isUsable as boolean)) break;
      this.credit -= piece.length;
      outgoing.advance(piece.length);
      if (outgoing.unsent > 0) continue;
      this.outgoing = undefined;
      return true;
    }
    return false;
  }

  private failDetached(): void {
    const detail = 'a buffer was detached or resized while it waited';
    this.outgoing = undefined;
    scheduler.soon(() => {
      this.tell(frames.RESET, 1);
      this.forget()?.onClose(new ArgoError('EFAULT', 'write', this.remote, detail));
    });
  }

  private tell(type: number, value = 0, parts?: Uint8Array[]): void {
    if (this.isLive) this.connection.wire.send(type, this.id, value, parts);
  }

  /** Returns the sink, if that has not heard the last yet. */
  private forget(): Sink | undefined {
    const { sink } = this;
    if (this.isLive) this.connection.channels.delete(this.id);
    this.connection.wire.waiting.delete(this);
    this.sink = this.outgoing = undefined;
    return sink;
  }
}
