import { ERRNO } from '../../../abi/errno';
import type { Channel, Sink } from '../../contract';
import { BatchDecoder, type BatchHeader, encodeAnswer } from '../protocol/trunk';
import { QueuedWriter } from './queued-writer';
import type { Trunk } from './trunk';

/** A sender that leaves so much of its answers unread, beyond its window, is not listening. */
const MOST_UNSENT = 64 << 10;

/**
 * A stream that brings a guest's datagrams to its trunk. It answers each batch at once, and keeps none
 * that does not fit. So a full port holds up no other.
 */
export class BatchReceiver extends QueuedWriter implements Sink {
  private readonly decoder = new BatchDecoder(
    (port) => this.trunk.datagramPorts.get(port)?.largest,
  );

  constructor(
    private readonly trunk: Trunk,
    channel: Channel,
  ) {
    super();
    this.channel = channel;
  }

  onData(data: Buffer): void {
    this.decoder.input.keep(data);
    for (let batch; this.channel && (batch = this.decoder.next()) !== undefined;) {
      if (batch === 'malformed' || this.queue.size > MOST_UNSENT) this.onEnd();
      else this.write(encodeAnswer(this.deliver(batch)));
    }
  }

  /** Before the trunk closes. The end tells the sender that no unanswered batch has been taken. */
  end(): void {
    if (this.queue.size === 0) this.channel?.shutdown();
  }

  onEnd(): void {
    this.channel?.close('reset');
    this.onClose();
  }

  onClose(): void {
    this.channel = undefined;
    for (const port of this.trunk.datagramPorts.values()) port.waiting.delete(this.tellOfRoom);
    this.trunk.senders.delete(this);
  }

  private deliver(batch: (BatchHeader & { messages: Buffer[] }) | number): Int32Array {
    if (typeof batch === 'number') return Int32Array.of(batch);
    const port = this.trunk.datagramPorts.get(batch.port)!;
    const from = { domain: this.channel!.remote.domain, port: batch.fromPort };
    const results = [];
    for (const message of batch.messages) {
      if (message.length > port.largest) results.push(-ERRNO.EMSGSIZE);
      else if (port.accept(message, from, batch.type)) results.push(message.length);
      else {
        port.waiting.add(this.tellOfRoom);
        results.push(-ERRNO.EAGAIN);
        break;
      }
    }
    return Int32Array.from(results);
  }

  private readonly tellOfRoom = (port: number): void => {
    this.write(encodeAnswer({ room: port }));
  };
}
