import type { Socket } from 'node:net';

import type { Address } from '../../abi/address';
import type { Channel, Closing, Dial, Receipt, Sink, Backend } from '../../backends/contract';
import { type Activity, activityOf } from '../../inspect/activity';
import type { InspectedStream } from '../../inspect/contract';
import { now } from '../../support/clock';

/**
 * Stands between a channel and its sink, so that `connections` and `capture` see the stream. It is for
 * plain clients: one that uses the library shows its streams itself.
 */
export class ShownChannel implements Channel, Sink, InspectedStream {
  /** It has none, like a stream that is still being accepted. */
  declare readonly socket: Socket;
  readonly isClient = true;
  readonly remote: Address;
  channel: Channel | undefined;
  local: Address | undefined;
  serial = 0;
  extended = false;
  isConnecting = true;
  hasEnded = false;
  peerEnd: 'no' | 'delivered' = 'no';
  isReading = true;
  isWriting = false;
  writeSize = 0;
  sent = 0;
  received = 0;
  private readonly activity: Activity;

  /** Throws as Backend.connect() does. `held` is what the client has yet to read. */
  constructor(
    private readonly backend: Backend,
    dial: Dial,
    private readonly sink: Sink,
    readonly remoteName: string | undefined,
    readonly held: { readonly size: number },
  ) {
    this.remote = dial.to;
    this.channel = backend.connect(dial, this);
    this.activity = activityOf(backend);
    this.activity.streams.set(this, now());
  }

  get localPort(): number {
    return this.local?.port ?? 0;
  }

  get unsent(): number {
    return this.channel?.unsent ?? 0;
  }

  write(chunks: readonly Uint8Array[], size: number): boolean {
    this.writeSize = size;
    const isDone = this.channel?.write(chunks, size) ?? false;
    this.activity.tap?.onWrite(this, chunks, isDone);
    this.isWriting = !isDone;
    if (isDone) this.sent += size;
    return isDone;
  }

  shutdown(): boolean {
    this.activity.tap?.onEnd(this, true);
    this.hasEnded = true;
    return this.channel?.shutdown() ?? false;
  }

  close(how: Closing): void {
    const { channel } = this;
    if (!channel) return;
    this.activity.tap?.onHangUp(this, how === 'end');
    this.forget(how === 'end' ? undefined : 'destroyed');
    channel.close(how);
  }

  setReading(on: boolean): void {
    this.channel?.setReading((this.isReading = on));
  }

  setKeepAlive(delayMs: number, timeoutMs: number): void {
    this.channel?.setKeepAlive(delayMs, timeoutMs);
  }

  sendReceipt(receipt: Receipt): void {
    this.channel?.sendReceipt?.(receipt);
  }

  onReceipt(receipt: Receipt): void {
    this.sink.onReceipt?.(receipt);
  }

  onOpen(): void {
    const { localPort, serial, extended } = this.channel!;
    this.local = { domain: this.backend.domain, port: localPort };
    Object.assign(this, { serial, extended, isConnecting: false });
    this.activity.opened(this);
    this.sink.onOpen();
  }

  onData(data: Buffer): void {
    this.activity.tap?.onData(this, data);
    this.received += data.length;
    this.sink.onData(data);
  }

  onEnd(): void {
    this.activity.tap?.onEnd(this, false);
    this.peerEnd = 'delivered';
    this.sink.onEnd();
  }

  onWritten(): void {
    this.activity.tap?.onWritten(this);
    this.sent += this.writeSize;
    this.isWriting = false;
    this.sink.onWritten();
  }

  onShutdown(): void {
    this.sink.onShutdown();
  }

  onClose(error: Error | undefined): void {
    this.activity.tap?.onDown(this, error);
    this.forget(error);
    this.sink.onClose(error);
  }

  private forget(reset: Error | 'destroyed' | undefined): void {
    this.channel = undefined;
    this.activity.closed(this, reset);
  }
}
