import { scheduler } from '../../loop/scheduler';
import * as frames from '../wire/frames';
import type { Wire } from '../wire/wire';

/** So much may wait for a client before it is refused callers, and its own requests wait. */
const OVERFULL = 1 << 20;
const NO_PARTS: Uint8Array[] = [];

/** Has data for a client whose socket was full. */
export interface Supplier {
  /** Sends a bounded amount. With more left, it waits again. */
  supply(): void;
}

/** The way to one client. Its small frames go together, and its streams take turns when it is slow. */
export class ClientWriter {
  readonly waiting = new Set<Supplier>();
  private isScheduled = false;

  /**
   * @param onFlushed - Called in each turn in which something was sent.
   * @param tellDomains - Sends the table of domains if it has changed, so that no frame is newer than it.
   */
  constructor(
    private readonly wire: Wire,
    private readonly onFlushed: () => void,
    private readonly tellDomains: () => void,
  ) {}

  /** Whether data should wait where it is. */
  get isBusy(): boolean {
    return this.wire.isBlocked;
  }

  get isOverfull(): boolean {
    return this.wire.unsent > OVERFULL;
  }

  send(type: number, id: number, value = 0, parts: readonly Uint8Array[] = NO_PARTS): void {
    this.tellDomains();
    this.wire.queue(type, id, value, parts);
    this.flushSoon();
  }

  /** The data must not change afterwards. */
  sendData(id: number, data: Uint8Array): void {
    this.wire.queueData(id, data);
    this.flushSoon();
  }

  sendJson(type: number, id: number, value: number, content: unknown): void {
    this.send(type, id, value, [frames.encode(content)]);
  }

  sendError(type: number, id: number, error: Error): void {
    const failure = frames.describeFailure(error);
    this.sendJson(type, id, Math.abs(failure.errno), failure);
  }

  /** Call it when the socket may have room again. */
  resume(): void {
    for (const supplier of this.waiting) {
      if (this.isBusy) break;
      this.waiting.delete(supplier);
      supplier.supply();
    }
  }

  private flushSoon(): void {
    if (this.isScheduled) return;
    this.isScheduled = true;
    scheduler.atEndOfTurn(this.flush, undefined);
  }

  private readonly flush = (): void => {
    this.isScheduled = false;
    this.wire.flush();
    this.resume();
    this.onFlushed();
  };
}
