import { ArgoError } from '../../abi/errors';
import * as frames from '../../daemon/wire/frames';
import type { Directory, DomainEntry, Probe } from '../../domains/contract';
import { DomainTable, isListed } from '../../domains/table';
import { scheduler } from '../../loop/scheduler';
import type { DaemonConnection } from './connection';

/** Feeds a client's table of domains from what the daemon pushes. While that is away, nothing changes. */
export class DaemonDirectory implements Directory, Probe {
  readonly trustMs = 0;
  readonly table = new DomainTable(this, this);
  isPartial = false;
  private rows = new Map<number, frames.Table['rows'][number]>();
  private failure: Error | undefined;
  /** Where the rows came from. Another daemon numbers the incarnations differently. */
  private connection: DaemonConnection | undefined;
  private onChange: (() => void) | undefined;
  private newest: Promise<unknown> = Promise.resolve();
  private next: Promise<void> | undefined;

  /** @param reach - Connects again if need be, or throws. */
  constructor(private readonly reach: () => DaemonConnection) {
    this.table.follow();
  }

  take(frame: frames.Frame, connection: DaemonConnection): void {
    const { rows, isPartial, failure } = frames.decode(frame) as frames.Table;
    const isNewDaemon = connection !== this.connection;
    this.rows = new Map(rows.map((row) => [row.record.domain, row]));
    this.isPartial = isPartial;
    this.failure = failure && frames.toError(failure);
    this.connection = connection;
    if (isNewDaemon) this.table.forgetProbes();
    else this.onChange?.();
    this.table.announce();
  }

  /** Tells the daemon on this connection which incarnation we mean by an id, or 0 if it has told us of none. */
  numberOf(domain: number, connection: DaemonConnection): number {
    return (connection === this.connection && this.probe(domain)) || 0;
  }

  probe(domain: number): number | undefined {
    const row = this.rows.get(domain);
    return row && (row.isLive ? row.record.incarnation : 0);
  }

  list(): DomainEntry[] {
    if (this.failure) throw this.failure;
    return [...this.rows.values()].flatMap(({ record, isLive }) =>
      isLive && isListed(record) ? record : [],
    );
  }

  watch(onChange: (() => void) | undefined): void {
    this.onChange = onChange;
  }

  /** The daemon takes one such request at a time, so all who ask during it share the next. */
  refresh(): Promise<void> {
    if (this.next) return this.next;
    scheduler.hold(1);
    const reading = this.newest.then(this.ask).finally(() => {
      scheduler.hold(-1);
    });
    this.newest = reading.catch(() => undefined);
    return (this.next = reading);
  }

  private readonly ask = (): Promise<void> =>
    new Promise((resolve, reject) => {
      this.next = undefined;
      this.reach().ask(frames.REFRESH, 0, [], (reply) => {
        if (reply instanceof ArgoError) reject(reply);
        else resolve();
      });
    });
}
