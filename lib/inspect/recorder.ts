import type { Address } from '../abi/address';
import { scheduler, type Timer } from '../loop/scheduler';
import { now } from '../support/clock';
import type { Activity } from './activity';
import { type Answer, type Filter, passes } from './answer';
import type { InspectedStream } from './contract';
import { type CaptureRecord, encodeRecord, LARGEST_DATAGRAM, LARGEST_SEGMENT } from './records';
import { sentOfWrite } from './rows';

const NOTHING = new Uint8Array(0);
/** How often a long write is looked at, to record what has gone of it. */
const PROGRESS_MS = 5;

/** A write that is under way: what has yet to be recorded, and how much has been. */
interface Progress {
  readonly rest: Uint8Array[];
  recorded: number;
}

/**
 * Copies one handle's traffic to the captures that are attached. No method throws, waits or runs code
 * of the user's, and each is called before the stream's own counts change.
 */
export class Recorder {
  private readonly captures = new Map<Answer, Filter>();
  private readonly writes = new Map<InspectedStream, Progress>();
  private readonly epoch = Date.now() - now();
  private timer: Timer | undefined;

  constructor(private readonly activity: Activity) {}

  /** Returns what ends the capture. */
  attach(answer: Answer, filter: Filter): () => void {
    this.captures.set(answer, filter);
    return () => {
      this.captures.delete(answer);
      answer.end(true);
      if (this.captures.size > 0) return;
      this.timer?.cancel();
      this.activity.tap = undefined;
    };
  }

  onOpen(stream: InspectedStream): void {
    this.note(stream, 'open', stream.isClient);
  }

  /** Unless `isDone`, the chunks stay as they are until onWritten() or the stream's end. */
  onWrite(stream: InspectedStream, chunks: readonly Uint8Array[], isDone: boolean): void {
    this.writes.set(stream, { rest: chunks.toReversed(), recorded: 0 });
    if (isDone) this.onWritten(stream);
    else this.followWrites();
  }

  onWritten(stream: InspectedStream): void {
    this.catchUp(stream, stream.writeSize);
    this.writes.delete(stream);
  }

  onData(stream: InspectedStream, data: Uint8Array): void {
    this.catchUp(stream);
    for (let at = 0; at < data.length; at += LARGEST_SEGMENT)
      this.note(stream, 'data', false, data.subarray(at, at + LARGEST_SEGMENT), at);
  }

  onEnd(stream: InspectedStream, isOurs: boolean): void {
    this.catchUp(stream);
    this.note(stream, 'end', isOurs);
  }

  /** This end closes the connection. */
  onHangUp(stream: InspectedStream, isClean: boolean): void {
    if (stream.isConnecting) {
      this.onDown(stream, new Error('the attempt was given up'));
      return;
    }
    this.catchUp(stream);
    if (isClean && !stream.hasEnded) this.note(stream, 'end', true);
    const isWhole = isClean || (stream.hasEnded && stream.peerEnd !== 'no');
    this.note(stream, isWhole ? 'closed' : 'reset', true);
    this.writes.delete(stream);
  }

  /** The connection has gone down by itself. */
  onDown(stream: InspectedStream, error: Error | undefined): void {
    const { local, remote } = stream;
    const why = error?.message ?? '';
    if (!stream.isConnecting) this.note(stream, error ? 'reset' : 'closed', false, words(why));
    else if (local && remote) this.onRefused(local, remote, stream.isClient, why);
    this.writes.delete(stream);
  }

  onRefused(local: Address, remote: Address, isClient: boolean, why: string): void {
    const ends = { local, remote, isClient, isOurs: !isClient, serial: 0, sent: 0, received: 0 };
    this.record({ kind: 'refused', time: this.time, data: words(why), ...ends });
  }

  onDatagram(port: number, remote: Address, isOurs: boolean, whole: Uint8Array): void {
    const local = { domain: this.activity.backend.domain, port };
    const ends = { local, remote, isOurs, isClient: false, serial: 0, received: 0 };
    const data = whole.length > LARGEST_DATAGRAM ? whole.subarray(0, LARGEST_DATAGRAM) : whole;
    this.record({ kind: 'datagram', time: this.time, data, sent: whole.length, ...ends });
  }

  private get time(): number {
    return Math.round(1000 * (this.epoch + now()));
  }

  private readonly followWrites = (): void => {
    this.timer ??= scheduler.after(PROGRESS_MS, () => {
      this.timer = undefined;
      for (const stream of this.writes.keys()) this.catchUp(stream);
      if (this.writes.size > 0) this.followWrites();
    });
  };

  /** Records a write as far as it has gone, and no further: a capture shows what has crossed. */
  private catchUp(stream: InspectedStream, gone = sentOfWrite(stream)): void {
    const progress = this.writes.get(stream);
    if (!progress) return;
    for (let chunk; progress.recorded < gone && (chunk = progress.rest.pop());) {
      // It may have been detached.
      if (chunk.length === 0) continue;
      const size = Math.min(chunk.length, gone - progress.recorded, LARGEST_SEGMENT);
      this.note(stream, 'data', true, chunk.subarray(0, size));
      progress.recorded += size;
      if (size < chunk.length) progress.rest.push(chunk.subarray(size));
    }
  }

  private note(
    stream: InspectedStream,
    kind: CaptureRecord['kind'],
    isOurs: boolean,
    data: Uint8Array = NOTHING,
    offset = 0,
  ): void {
    const { local, remote, isClient, serial } = stream;
    if (!local || !remote) return;
    const sent = stream.sent + (this.writes.get(stream)?.recorded ?? 0);
    const received = stream.received + offset;
    const { time } = this;
    this.record({ kind, time, isOurs, isClient, local, remote, serial, sent, received, data });
  }

  private record(record: CaptureRecord): void {
    const { local, remote } = record;
    for (const [answer, filter] of this.captures) {
      try {
        if (passes(filter, [remote.domain], [local.port, remote.port]))
          answer.add(encodeRecord(record));
      } catch {
        // The traffic goes on, whatever becomes of its capture.
      }
    }
  }
}

function words(text: string): Uint8Array {
  return Buffer.from(text.slice(0, 1000));
}
