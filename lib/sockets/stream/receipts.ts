import type { Receipt } from '../../backends/contract';
import { scheduler } from '../../loop/scheduler';
import type { WritingHandle } from './writing-handle';

/**
 * What each end of a stream has said about how much its program has taken. A stream of the library's
 * only answers. The commands also ask, and choose their own answer. See docs/internals/protocol.md.
 */
export class Receipts {
  hasAsked = false;
  /** The peer has asked for ours. */
  isWanted = false;
  /** Ours says what the stream's owner tells it to, and not just how much has been read. */
  isHeld = false;
  /** How many of our bytes count as taken if the peer does not say. */
  presumed = 0;
  private listener: (() => void) | undefined;
  private taken: number | undefined;
  private isSent = false;

  constructor(private readonly handle: WritingHandle) {}

  /** Whether `finish`, after which the stream can close by itself, has to wait. */
  get arePending(): boolean {
    return (this.hasAsked && this.taken === undefined) || (this.isHeld && !this.isSent);
  }

  /** Once open. `finish` then means that the peer's program has taken every byte. */
  ask(): void {
    const { channel } = this.handle;
    this.hasAsked = channel?.hasReceipts === true;
    if (this.hasAsked) channel?.sendReceipt?.('wanted');
  }

  /** Tells the peer how much has been read. For a program that has failed, that is never all. */
  send(hasSucceeded: boolean): void {
    const { handle } = this;
    const { channel } = handle;
    // A peer that has ended without asking has no use for it.
    if (channel?.hasReceipts && !this.isSent && (this.isWanted || handle.peerEnd === 'no')) {
      const taken = handle.bytesRead - handle.socket.readableLength;
      channel.sendReceipt?.((hasSucceeded ? taken : taken - 1) >>> 0);
    }
    this.isSent = true;
    if (this.isHeld) scheduler.soon(handle.reviewShutdown.bind(handle));
  }

  /** Calls back when the peer's has come. */
  whenReceived(listener: () => void): void {
    if (this.taken === undefined) this.listener = listener;
    else listener();
  }

  receive(receipt: Receipt): void {
    if (receipt === 'wanted') this.isWanted = true;
    else {
      this.taken = receipt;
      this.listener?.();
    }
  }

  /** How many of the bytes that we wrote the peer may not have taken. */
  missing(written: number): number {
    // A peer that asks also answers, unless it has failed. Any other may have closed before we asked.
    const otherwise = !this.hasAsked ? this.presumed : this.isWanted ? written - 1 : 0;
    return (written - (this.taken ?? otherwise)) >>> 0;
  }
}
