import { keepFromTransfer } from '../../support/transfer';
import { SLAB_SIZE } from '../../support/tuning';

/** Memory that small messages are cut from, as with Buffer's pool. No byte is handed out twice. */
export class Slab {
  memory = new ArrayBuffer(0);
  words = new Int32Array(0);
  private used = 0;

  /** Returns the offset in `memory` of at least `size` bytes, aligned to 16. */
  take(size: number): number {
    const rounded = (size + 15) & ~15;
    if (this.used + rounded >= this.words.length * 4) this.renew();
    this.used += rounded;
    return this.used - rounded;
  }

  private renew(): void {
    this.memory = new ArrayBuffer(SLAB_SIZE);
    keepFromTransfer(this.memory);
    this.words = new Int32Array(this.memory);
    this.used = 0;
  }
}
