import { now } from '../support/clock';
import type { Channel, Closing, Dial, Sink, Transport } from '../transports/contract';
import { type Activity, activityOf } from './activity';
import type { InspectedStream } from './contract';

/**
 * A connection that has no socket of ours at either side of the daemon, as for a program in another
 * language. It stands between the channel and its sink, and reports what a socket would.
 */
export class RelayedStream implements Channel, Sink, InspectedStream {
  readonly socket = undefined;
  readonly remoteName = undefined;
  readonly isClient = true;
  channel: Channel | undefined;
  isConnecting = true;
  hasEnded = false;
  peerEnd: InspectedStream['peerEnd'] = 'no';
  isReading = true;
  writeSize = 0;
  sent = 0;
  received = 0;
  private readonly inner: Channel;
  private readonly activity: Activity;

  /** Connects, or throws. `held` is what the sink has been given and has not passed on. */
  constructor(
    transport: Transport,
    dial: Dial,
    private readonly sink: Sink,
    readonly held: InspectedStream['held'],
  ) {
    this.channel = this.inner = transport.connect(dial, this);
    (this.activity = activityOf(transport)).streams.set(this, now());
  }

  get local(): InspectedStream['local'] {
    return { domain: this.activity.transport.domain, port: this.localPort };
  }

  get remote(): Channel['remote'] {
    return this.inner.remote;
  }

  get localPort(): number {
    return this.inner.localPort;
  }

  get serial(): number {
    return this.inner.serial;
  }

  get extended(): boolean {
    return this.inner.extended;
  }

  get unsent(): number {
    return this.inner.unsent;
  }

  write(chunks: readonly Uint8Array[], size: number): boolean {
    this.writeSize = size;
    const isDone = this.inner.write(chunks, size);
    this.activity.tap?.onWrite(this, chunks, isDone);
    if (isDone) this.sent += size;
    return isDone;
  }

  shutdown(): boolean {
    this.activity.tap?.onEnd(this, true);
    this.hasEnded = true;
    return this.inner.shutdown();
  }

  close(how: Closing): void {
    if (this.channel) this.activity.tap?.onHangUp(this, how === 'end');
    this.forget();
    this.inner.close(how);
  }

  setReading(on: boolean): void {
    this.isReading = on;
    this.inner.setReading(on);
  }

  setKeepAlive(delayMs: number, timeoutMs: number): void {
    this.inner.setKeepAlive(delayMs, timeoutMs);
  }

  onOpen(): void {
    this.isConnecting = false;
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
    this.peerEnd = 'arrived';
    this.sink.onEnd();
  }

  onWritten(): void {
    this.activity.tap?.onWritten(this);
    this.sent += this.writeSize;
    this.sink.onWritten();
  }

  onShutdown(): void {
    this.sink.onShutdown();
  }

  onClose(error: Error | undefined): void {
    this.activity.tap?.onDown(this, error);
    this.forget();
    this.sink.onClose(error);
  }

  /** No program reads the daemon's counters, so how it ended is not counted. */
  private forget(): void {
    this.channel = undefined;
    this.activity.streams.delete(this);
  }
}
