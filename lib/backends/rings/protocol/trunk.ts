// Datagrams for a port without a ring. They go in batches on a stream to the trunk's own port, and
// each batch is answered. See docs/internals/protocol.md. Whatever the decoders are given is untrusted.
import { ERRNO } from '../../../abi/errno';
import { BATCH_SIZE, MOST_IN_BATCH, packBatch, unpackBatch } from '../../../support/batch';
import { ByteQueue } from '../../../support/byte-queue';

const HEADER_SIZE = 16;

export interface BatchHeader {
  readonly port: number;
  readonly fromPort: number;
  readonly type: number;
}

/** For each message that was tried, its size or -errno. Or else a port that has room again. */
export type Answer = Int32Array | { readonly room: number };

export function encodeBatch(
  { port, fromPort, type }: BatchHeader,
  messages: readonly Uint8Array[],
): { batch: Buffer; count: number } {
  return packBatch((size) => [port, fromPort, type, size], messages);
}

export function encodeAnswer(answer: Answer): Uint8Array {
  const words = 'room' in answer ? [0, answer.room] : [answer.length, ...answer];
  return new Uint8Array(Int32Array.from(words).buffer);
}

/** Undefined until there are so many bytes. */
function take(queue: ByteQueue, size: number): Buffer | undefined {
  if (queue.size < size) return undefined;
  const bytes = Buffer.allocUnsafeSlow(size);
  for (let at = 0; at < size;) at += queue.shift(size - at).copy(bytes, at);
  return bytes;
}

/** The receiver's side. It holds at most one batch, and none with a message that its port cannot take. */
export class BatchDecoder {
  readonly input = new ByteQueue();
  private header: (BatchHeader & { size: number }) | undefined;
  private skipping = 0;

  /** @param largestFor - The largest message that a port takes, or undefined if it is closed. */
  constructor(private readonly largestFor: (port: number) => number | undefined) {}

  /** The next batch, or the -errno that refuses it whole. Undefined if more must come first. */
  next(): (BatchHeader & { messages: Buffer[] }) | number | 'malformed' | undefined {
    const { input } = this;
    const skipped = Math.min(this.skipping, input.size);
    if (skipped > 0) input.drop(skipped);
    this.skipping -= skipped;
    const header = (this.header ??= this.takeHeader());
    if (!header) return undefined;

    const largest = this.largestFor(header.port);
    if (largest === undefined || header.size > Math.max(BATCH_SIZE, 4 + largest)) {
      this.header = undefined;
      this.skipping = header.size;
      return largest === undefined ? -ERRNO.ECONNREFUSED : -ERRNO.EMSGSIZE;
    }
    const bytes = take(input, header.size);
    if (!bytes) return undefined;
    this.header = undefined;
    const messages = unpackBatch(bytes);
    return messages ? { ...header, messages } : 'malformed';
  }

  private takeHeader(): BatchDecoder['header'] {
    const bytes = take(this.input, HEADER_SIZE);
    const word = (index: number): number => bytes!.readUInt32LE(4 * index);
    return bytes && { port: word(0), fromPort: word(1), type: word(2), size: word(3) };
  }
}

/** The sender's side. */
export class AnswerDecoder {
  readonly input = new ByteQueue();
  private count: number | undefined;

  /** Undefined if more must come first. */
  next(): Answer | 'malformed' | undefined {
    const count = (this.count ??= take(this.input, 4)?.readUInt32LE());
    if (count === undefined) return undefined;
    if (count > MOST_IN_BATCH) return 'malformed';
    const bytes = take(this.input, 4 * Math.max(count, 1));
    if (!bytes) return undefined;
    this.count = undefined;
    return count === 0 ? { room: bytes.readUInt32LE() } : new Int32Array(bytes.buffer);
  }
}
