import { ERRNO } from '../../../abi/errno';
import type { Acceptor, Channel, Sink } from '../../contract';
import { type Answer, BatchDecoder, type BatchHeader, encodeAnswer } from '../protocol/trunk';
import { QueuedWriter } from './queued-writer';
import type { Trunk } from './trunk';

/** A guest has one such stream for each process that is sending, and each can make us hold one batch. */
const MOST_SENDERS = 256;
/** A sender that leaves so much of its answers unread, beyond its window, is not listening. */
const MOST_UNSENT = 64 << 10;

/** Listens on a trunk's own port, for the streams that bring its guest's datagrams. */
export class DatagramServer implements Acceptor {
  readonly stallTimeout = Infinity;
  private readonly senders = new Set<BatchReceiver>();

  constructor(private readonly trunk: Trunk) {}

  accept(channel: Channel): Sink | undefined {
    const { senders, trunk } = this;
    if (!channel.extended || senders.size >= MOST_SENDERS) return undefined;
    const sender: BatchReceiver = new BatchReceiver(trunk, channel, () => senders.delete(sender));
    senders.add(sender);
    return sender;
  }

  /** Before the trunk closes. Its end tells a sender that no unanswered batch has been taken. */
  end(): void {
    for (const sender of this.senders) sender.end();
  }

  onFailure(error: Error): void {
    this.trunk.fail(error);
  }
}

/** Answers each batch at once, and keeps none that does not fit. So a full port holds up no other. */
class BatchReceiver extends QueuedWriter implements Sink {
  private readonly decoder = new BatchDecoder(
    (port) => this.trunk.datagramPorts.get(port)?.largest,
  );

  constructor(
    private readonly trunk: Trunk,
    channel: Channel,
    private readonly onClosed: () => void,
  ) {
    super();
    this.channel = channel;
  }

  onData(data: Buffer): void {
    this.decoder.input.keep(data);
    for (let batch; this.channel && (batch = this.decoder.next()) !== undefined;) {
      if (batch === 'malformed' || this.unsent > MOST_UNSENT) this.onEnd();
      else this.answer(typeof batch === 'number' ? Int32Array.of(batch) : this.deliver(batch));
    }
  }

  end(): void {
    if (this.unsent === 0) this.channel?.shutdown();
  }

  onEnd(): void {
    this.channel?.close('reset');
    this.onClose();
  }

  onClose(): void {
    this.channel = undefined;
    for (const port of this.trunk.datagramPorts.values()) port.waiting.delete(this.tellOfRoom);
    this.onClosed();
  }

  private deliver(batch: BatchHeader & { messages: Buffer[] }): Int32Array {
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

  private answer(answer: Answer): void {
    this.write(encodeAnswer(answer));
  }

  private readonly tellOfRoom = (port: number): void => {
    this.answer({ room: port });
  };
}
