import type { Readable, Writable } from 'node:stream';
import { setImmediate as nextTurn } from 'node:timers/promises';

/** Calls back at the stream's end, or at once if that has been. */
export function onEnd(source: Readable, listener: () => void): void {
  if (source.readableEnded) listener();
  else source.once('end', listener);
}

/** Copies a source into a sink, at the sink's pace, and knows whether every byte was handed over. */
export class Pump {
  private writing = 0;
  private hasLost = false;
  private mayPause = true;
  private onFlushed: (() => void) | undefined;

  /** @param onLoss - Called for each chunk that the sink does not take. */
  constructor(
    private readonly source: Readable,
    sink: Writable,
    onLoss?: () => void,
  ) {
    const onWritten = (error?: unknown): void => {
      if (error) {
        this.hasLost = true;
        onLoss?.();
      }
      if (--this.writing === 0) this.onFlushed?.();
    };
    source.on('data', (data: Buffer) => {
      const { writable } = sink;
      this.writing++;
      if (!writable) onWritten(true);
      if (!(writable && sink.write(data, onWritten)) && this.mayPause) source.pause();
    });
    sink.on('drain', () => source.resume());
  }

  /** Whether all that the source has given so far is with the sink. */
  get upToDate(): boolean {
    return this.writing === 0 && !this.hasLost;
  }

  /** Waits for the writes that are under way, and resolves to `upToDate`. */
  async flush(): Promise<boolean> {
    if (this.writing > 0) await new Promise<void>((resolve) => (this.onFlushed = resolve));
    return this.upToDate;
  }

  /**
   * Reads on without waiting for the sink. It is for a source whose peer has left, which closes only
   * once the rest is read, and for a sink that has gone, since the peer may not read until it has written.
   */
  readonly release = (): void => {
    this.mayPause = false;
    this.source.resume();
  };

  /**
   * For when the sink has closed: takes what the source has ready, so that it counts.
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
