import type { Address } from '../../abi/address';
import { ArgoError } from '../../abi/errors';
import {
  footprint,
  isValidPointer,
  MESSAGE_HEADER_SIZE,
  RING_HEADER_SIZE,
  RX_WORD,
  TX_WORD,
  usedBytes,
} from '../../abi/ring-math';
import { ZERO_AS_DOUBLE } from '../../support/totals';
import { MAX_SLICE } from '../../support/tuning';
import type { RegisteredRing } from './hypervisor/contract';

const FIRST_WORD = RING_HEADER_SIZE / 4;

type Guard = Pick<RegisteredRing, 'vouchFor' | 'awaitHeader'>;

/**
 * The receiving end of a ring. Every word is read once and then checked, and rx_ptr is kept here,
 * so nothing in the ring can make it read outside.
 */
export class RingReader {
  readonly size: number;
  // The message that peek() found.
  length = 0;
  fromDomain = 0;
  fromPort = 0;
  type = 0;
  /** Bytes of ring passed since it was registered. */
  consumed = ZERO_AS_DOUBLE;
  rx = 0;

  private words!: Int32Array;
  private data!: Uint8Array;
  private knownTx = 0;

  constructor(
    memory: Uint8Array,
    private readonly address: Address,
    private guard?: Guard,
  ) {
    this.size = memory.length - RING_HEADER_SIZE;
    this.attach(memory, guard);
  }

  /** Starts again on a new ring of the same size. Without one, it reads as empty. */
  attach(memory: Uint8Array = new Uint8Array(RING_HEADER_SIZE), guard?: Guard): void {
    this.guard = guard;
    this.words = new Int32Array(memory.buffer, memory.byteOffset, memory.length >> 2);
    this.data = memory.subarray(RING_HEADER_SIZE);
    this.rx = this.knownTx = 0;
  }

  /** This load comes before any of the bytes that it covers. */
  get tx(): number {
    return Atomics.load(this.words, TX_WORD);
  }

  get used(): number {
    return usedBytes(this.size, this.rx, this.tx);
  }

  /** Looks at the next message without passing it. Throws EBADMSG if the ring is corrupt. */
  peek(): boolean {
    if (this.rx === this.knownTx) {
      const { tx } = this;
      if (tx === this.rx) return false;
      if (!isValidPointer(this.size, tx)) throw this.corrupt(`tx_ptr is ${tx >>> 0}`);
      if (this.guard?.vouchFor(this.rx, tx) === false) return false;
      this.knownTx = tx;
    }
    const { words } = this;
    const at = FIRST_WORD + (this.rx >> 2);
    const used = usedBytes(this.size, this.rx, this.knownTx);
    if (used === MESSAGE_HEADER_SIZE) this.guard?.awaitHeader?.();
    const length = words[at]! - MESSAGE_HEADER_SIZE;
    if (length < 0 || length > used - MESSAGE_HEADER_SIZE) {
      throw this.corrupt(`a message of ${length} bytes, where ${used} are in use`);
    }
    this.length = length;
    this.fromPort = words[at + 1]! >>> 0;
    this.fromDomain = words[at + 2]! & 0xffff;
    this.type = words[at + 3]! >>> 0;
    return true;
  }

  /** As peek(), but leaves a corrupt ring for the next peek() to report. */
  peekQuietly(): boolean {
    try {
      return this.peek();
    } catch {
      return false;
    }
  }

  /** One of the payload's first four words, as a signed number. */
  word(index: number): number {
    return this.words[FIRST_WORD + (this.offsetOf(0) >> 2) + index]!;
  }

  /** The payload. A small one shares its ArrayBuffer with others. */
  copyPooled(): Buffer {
    const { length } = this;
    const data = length > MAX_SLICE ? Buffer.allocUnsafeSlow(length) : Buffer.allocUnsafe(length);
    return this.copyTo(data, 0);
  }

  /** Fills `target` with the payload from byte `skip` on, which must be exactly as long. */
  copyTo(target: Buffer, skip: number): Buffer {
    const start = this.offsetOf(skip);
    const { data } = this;
    const first = Math.min(target.length, this.size - start);
    target.set(data.subarray(start, start + first));
    if (first < target.length) target.set(data.subarray(0, target.length - first), first);
    return target;
  }

  /** Passes the message. Senders see the room only after publish(). */
  advance(): void {
    const step = footprint(this.length);
    const rx = this.rx + step;
    this.rx = rx >= this.size ? rx - this.size : rx;
    this.consumed += step;
  }

  publish(): void {
    // Orders our copies before the store that lets a sender overwrite them.
    Atomics.store(this.words, RX_WORD, this.rx);
  }

  /** Whether any unread message passes the test, which sees each as after peek(). */
  some(test: () => boolean): boolean {
    const { rx, consumed } = this;
    try {
      while (this.peekQuietly()) {
        if (test()) return true;
        this.advance();
      }
      return false;
    } finally {
      this.rx = rx;
      this.consumed = consumed;
    }
  }

  private offsetOf(payloadByte: number): number {
    const offset = this.rx + MESSAGE_HEADER_SIZE + payloadByte;
    return offset >= this.size ? offset - this.size : offset;
  }

  private corrupt(what: string): ArgoError {
    return new ArgoError('EBADMSG', 'read', this.address, `the ring is corrupt: ${what}`);
  }
}
