import { ByteQueue } from '../../../support/byte-queue';
import type { Channel } from '../../contract';

/** The part of a sink that writes to its channel, which takes one write at a time, and none before it is open. */
export class QueuedWriter {
  protected channel: Channel | undefined;
  protected isOpen = false;
  protected readonly queue = new ByteQueue();
  private writing = 0;

  onOpen(): void {
    this.isOpen = true;
    this.onWritten();
  }

  onWritten(): void {
    const { queue } = this;
    do {
      if (this.writing > 0) queue.drop(this.writing);
      const { parts, size } = queue.front();
      this.writing = size;
      if (size === 0 || !this.channel?.write(parts, size)) return;
    } while (this.writing > 0);
  }

  onShutdown(): void {
    // The close follows at once.
  }

  protected write(data: Uint8Array): void {
    this.queue.keep(data);
    if (this.isOpen && this.writing === 0) this.onWritten();
  }
}
