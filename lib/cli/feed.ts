import type { Readable } from 'node:stream';
import { setImmediate as nextTurn } from 'node:timers/promises';

import type { ArgoStream } from '..';

/** Copies a source into a stream, and knows whether every byte was handed over. */
export class Feed {
  private unsent = 0;

  constructor(
    private readonly source: Readable,
    stream: ArgoStream,
  ) {
    source.on('data', (data: Buffer) => {
      this.unsent++;
      if (!stream.writable || !stream.write(data, (error) => error ?? this.unsent--))
        source.pause();
    });
    stream.on('drain', () => source.resume());
  }

  /** Whether all that the source has given so far is with the peer. */
  get upToDate(): boolean {
    return this.unsent === 0;
  }

  /**
   * For when the stream has closed: takes what the source has ready, so that it counts.
   * @param stored - The source always has data or its end ready, however long the read takes.
   */
  async settle(stored: boolean): Promise<void> {
    const { source } = this;
    if (!source.readable || !this.upToDate) return;
    source.resume();
    if (stored) {
      await new Promise((resolve, reject) => {
        source.once('data', resolve).once('end', resolve).once('error', reject);
      });
    } else {
      // The first turn may be past its poll already.
      await nextTurn();
      await nextTurn();
    }
  }
}
