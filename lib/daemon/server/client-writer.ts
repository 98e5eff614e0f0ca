import type { DomainTable } from '../../domains/table';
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
export class ClientWriter implements Supplier {
  readonly waiting = new Set<Supplier>();
  private isScheduled = false;
  /** Of the table of domains, as the client has it. */
  private toldVersion = -1;

  /** @param onFlushed - Called in each turn in which something was sent. */
  constructor(
    private readonly wire: Wire,
    private readonly domains: DomainTable,
    private readonly onFlushed: () => void,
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

  /** Call it when the table of domains has changed. */
  supply(): void {
    if (this.isBusy) this.waiting.add(this);
    else this.tellDomains();
  }

  /** Call it when the socket may have room again. */
  resume(): void {
    for (const supplier of this.waiting) {
      if (this.isBusy) break;
      this.waiting.delete(supplier);
      supplier.supply();
    }
  }

  /** No frame is newer than the table that the client has. */
  private tellDomains(): void {
    const { domains } = this;
    if (this.toldVersion === domains.version) return;
    this.toldVersion = domains.version;
    const table: frames.Table = {
      rows: domains.all(),
      isPartial: domains.directory.isPartial === true,
      failure: domains.failure && frames.describeFailure(domains.failure),
    };
    this.sendJson(frames.TABLE, 0, 0, table);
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
