import { TICK_MS } from './peer-watch';

/** Measures a peer's silence. It counts ticks, so a stall of our own loop is not held against it. */
export class KeepAlive {
  /** Set on every message. */
  heard = true;
  quietMs = 0;
  /** The silence after which to ping. */
  delayMs = Infinity;
  /** How long an answer may take. */
  timeoutMs = 0;
  private pingedAt: number | undefined;

  tick(): 'ping' | 'expired' | undefined {
    if (this.heard) {
      this.heard = false;
      this.quietMs = 0;
      this.pingedAt = undefined;
      return undefined;
    }
    this.quietMs += TICK_MS;
    if (this.quietMs < this.delayMs) return undefined;
    if (this.pingedAt !== undefined) {
      return this.quietMs - this.pingedAt >= this.timeoutMs ? 'expired' : undefined;
    }
    this.pingedAt = this.quietMs;
    return 'ping';
  }
}
