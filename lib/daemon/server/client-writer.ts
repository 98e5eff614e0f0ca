import type { DomainTable } from '../../domains/table';
import { onceATurn } from '../../loop/once-a-turn';
import * as frames from '../wire/frames';
import type { Supplier, Wire } from '../wire/wire';

/** The way to one client. The small frames of one turn go together. */
export class ClientWriter implements Supplier {
  /** Of the table of domains, as the client has it. */
  private toldVersion = -1;
  private readonly flushSoon = onceATurn(() => {
    this.wire.flush();
    this.wire.resume();
    this.onFlushed();
  }, 'atEndOfTurn');

  /** @param onFlushed - Called in each turn in which something was sent. */
  constructor(
    readonly wire: Wire,
    private readonly domains: DomainTable,
    private readonly onFlushed: () => void,
  ) {}

  send(type: number, id: number, value = 0, parts: readonly Uint8Array[] = []): void {
    this.tellDomains();
    this.wire.queue(type, id, value, parts);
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
    if (this.wire.isBlocked) this.wire.waiting.add(this);
    else this.tellDomains();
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
}
