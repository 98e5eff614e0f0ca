import { TX_WORD } from '../../../../abi/ring-math';
import { scheduler, type Timer } from '../../../../loop/scheduler';
import type { RingWatcher } from '../../../../native/addon';
import { addon } from '../../../../native/load';
import { NAPS, SLOWEST_POLL_MS } from '../../../../support/tuning';

/** Stands in for the interrupt. While the listener sleeps, a native thread watches each tx_ptr. */
export class Poller {
  isRunning = false;
  private readonly watcher: RingWatcher;
  private hurriedIn = 0;
  /** Until there has been a ring, no thread is needed. */
  private hasHadRing = false;
  private retry: Timer | undefined;

  constructor(private readonly onChange: () => void) {
    const naps = new Uint8Array(Uint32Array.from(NAPS).buffer);
    this.watcher = new (addon().RingWatcher)(naps, this.signal);
  }

  /** It is watched until it is unmapped. */
  watch(ring: ArrayBufferLike): void {
    this.watcher.add(ring, TX_WORD);
    if (this.hasHadRing) return;
    this.hasHadRing = true;
    this.onChange();
  }

  start(): void {
    if (this.isRunning) return;
    this.isRunning = true;
    // The listener arms it, and then looks at what has come meanwhile.
    this.onChange();
  }

  stop(): void {
    this.isRunning = false;
  }

  /** There has been traffic, so more is likely. */
  hurry(): void {
    // Once in a turn. While a flood keeps the loop busy, short naps would only take its CPU.
    if (!this.isRunning || this.hurriedIn === scheduler.turn) return;
    this.hurriedIn = scheduler.turn;
    this.watcher.hurry();
  }

  /** The listener is about to sleep. */
  arm(): void {
    if (!this.isRunning || !this.hasHadRing) return;
    // A limit on threads, or a shortage of memory, must not leave us deaf.
    if (this.watcher.arm() !== 0) this.retry ??= scheduler.after(SLOWEST_POLL_MS, this.signal);
  }

  close(): void {
    this.stop();
    this.retry?.cancel();
    this.watcher.close();
  }

  private readonly signal = (): void => {
    this.retry?.cancel();
    this.retry = undefined;
    this.onChange();
  };
}
