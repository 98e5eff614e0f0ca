import type { Receipt } from '../../backends/contract';

/**
 * What each end of a stream has said about how much its program has taken. A stream of the library's
 * only answers. The commands also ask, and choose their own answer. See docs/protocol.md.
 */
export class Receipts {
  hasAsked = false;
  /** The peer has asked for ours. */
  isWanted = false;
  /** Ours says what the stream's owner tells it to, and not just how much has been read. */
  isHeld = false;
  isSent = false;
  /** How many of our bytes count as taken if the peer does not say. */
  presumed = 0;
  private listener: (() => void) | undefined;
  private taken: number | undefined;

  /** Whether `finish`, after which the stream can close by itself, has to wait. */
  get arePending(): boolean {
    return (this.hasAsked && this.taken === undefined) || (this.isHeld && !this.isSent);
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
