import { nextTick, scheduler, type Timer } from '../domain/scheduler';
import type { Directory, DomainEntry } from './contract';

const RETRY_MS = 1000;

/** Reads a directory whenever it may have changed, one reading at a time. */
export class DirectoryFollower {
  private stopWatching: (() => void) | undefined;
  private reading: 'no' | 'yes' | 'again' = 'no';
  private retry: Timer | undefined;

  /** @param onReading - Never called inside a promise, so what it throws is an uncaught exception. */
  constructor(
    private readonly directory: Directory,
    private readonly onReading: (result: DomainEntry[] | Error) => void,
  ) {}

  /** Starts following, if need be, and reads now. */
  readonly read = (): void => {
    this.stopWatching ??= this.directory.watch(this.read);
    const wasReading = this.reading !== 'no';
    this.reading = wasReading ? 'again' : 'yes';
    if (wasReading) return;
    const deliver = async (result: unknown): Promise<void> => {
      // The rings are read first, so that a domain's last words come before the news of its death.
      await scheduler.nextTurn();
      nextTick(this.deliver, result);
    };
    void this.directory.list().then(deliver, deliver);
  };

  /** Reads again in a second, even if nothing changes. */
  readLater(): void {
    this.retry?.cancel();
    if (this.stopWatching) this.retry = scheduler.after(RETRY_MS, this.read);
  }

  /** A reading that is under way is still delivered. */
  stop(): void {
    this.retry?.cancel();
    this.stopWatching?.();
    this.stopWatching = undefined;
  }

  private readonly deliver = (result: DomainEntry[] | Error): void => {
    const isOutdated = this.reading === 'again';
    this.reading = 'no';
    if (isOutdated && this.stopWatching) this.read();
    this.onReading(result);
  };
}
