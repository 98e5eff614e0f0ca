/** One connection's PINGs: when its keep-alive wants one, and what has become of those that were sent. */
export class Pings {
  /** The keep-alive pings after this much silence, and allows so long for the answer. */
  delayMs = Infinity;
  timeoutMs = 0;
  unanswered = 0;
  /** Those that may have crossed the peer's clean close, so that the RST they earn means nothing. */
  crossing = 0;
  /** Whether a frame has come since somebody last cleared this. */
  hasHeard = false;

  /** Negative until the first tick after a frame, since some of that tick was not silent. */
  private quietMs = -1;
  private pingedAtMs = Infinity;

  onFrame(): void {
    this.quietMs = -1;
    this.pingedAtMs = Infinity;
    this.hasHeard = true;
  }

  onPong(): void {
    this.unanswered = Math.max(this.unanswered - 1, 0);
    this.crossing = Math.min(this.crossing, this.unanswered);
  }

  /** Says what the keep-alive calls for now. */
  tick(elapsedMs: number): 'ping' | 'give up' | undefined {
    this.quietMs = this.quietMs < 0 ? 0 : this.quietMs + elapsedMs;
    if (this.quietMs - this.pingedAtMs >= this.timeoutMs) return 'give up';
    if (this.pingedAtMs < Infinity || this.quietMs < this.delayMs) return undefined;
    this.pingedAtMs = this.quietMs;
    return 'ping';
  }
}
