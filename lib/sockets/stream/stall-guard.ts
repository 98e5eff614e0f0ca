import { ArgoError } from '../../abi/errors';
import type { Connection } from './connection';

/**
 * A peer without flow control can be held back only by not reading the ring, which holds back every
 * connection on it. This keeps the list of connections that cause that, and resets one that keeps
 * others waiting for too long.
 */
export class StallGuard {
  timeoutMs = Infinity;
  private readonly stalled = new Map<Connection, NodeJS.Timeout | undefined>();

  constructor(private readonly hindersOthers: (connection: Connection) => boolean) {}

  get any(): boolean {
    return this.stalled.size > 0;
  }

  /** Returns whether anything changed. */
  set(connection: Connection, stalled: boolean): boolean {
    if (stalled === (this.any && this.stalled.has(connection))) return false;
    if (stalled) {
      const limited = this.timeoutMs !== Infinity;
      const judge = (): void => {
        this.judge(connection);
      };
      this.stalled.set(
        connection,
        limited ? setInterval(judge, this.timeoutMs).unref() : undefined,
      );
    } else {
      clearInterval(this.stalled.get(connection));
      this.stalled.delete(connection);
    }
    return true;
  }

  private judge(connection: Connection): void {
    if (!this.hindersOthers(connection)) return;
    const detail =
      `it was not read for ${this.timeoutMs} ms and, its peer having no flow control, held up ` +
      'the other connections of its server. See stallTimeout';
    connection.fail(new ArgoError('ENOBUFS', 'read', connection.route, detail));
  }
}
