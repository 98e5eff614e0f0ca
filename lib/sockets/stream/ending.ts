import type { Duplex } from 'node:stream';

/** How long unread data may put off an error that something is waiting for. */
const GRACE_MS = 2000;

/**
 * Decides when a stream hears of the error that ended its connection. Destroying a stream drops
 * its unread data, so the error waits until that has been read, unless nobody is reading.
 */
export class Ending {
  private timer: NodeJS.Timeout | undefined;

  /**
   * @param peerFinished - All the peer's data has arrived, so only a writer need hear of this.
   * @param hasWriter - Whether something is, or may yet be, waiting to write.
   */
  constructor(
    private readonly stream: Duplex,
    private readonly error: Error,
    private readonly peerFinished: boolean,
    private readonly hasWriter: () => boolean,
  ) {}

  /** Call it whenever the stream has been read from or written to. */
  review(starved = false): void {
    const { stream } = this;
    this.cancel();
    if (stream.destroyed || (this.peerFinished && !this.hasWriter())) return;
    const drained = stream.readableLength === 0 || starved;
    if (!drained && !this.hasWriter() && stream.readableFlowing !== null) return;
    // Even when drained, not at once: `end` goes first, and its listeners may end the stream.
    this.timer = setTimeout(
      () => {
        if (!this.peerFinished || this.hasWriter()) stream.destroy(this.error);
      },
      drained ? 0 : GRACE_MS,
    );
  }

  cancel(): void {
    clearTimeout(this.timer);
  }
}
