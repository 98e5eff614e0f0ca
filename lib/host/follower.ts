import type { Directory, DomainEntry } from './contract';

const RETRY_MS = 1000;

/** Reads a directory whenever it may have changed, one reading at a time. */
export class DirectoryFollower {
  private stopWatching: (() => void) | undefined;
  private reading: 'no' | 'yes' | 'again' = 'no';
  private retry: NodeJS.Timeout | undefined;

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
    const deliver = (result: unknown): void => {
      process.nextTick(this.deliver, result);
    };
    this.directory.list().then(deliver, deliver);
  };

  /** Reads again in a second, even if nothing changes. */
  readLater(): void {
    clearTimeout(this.retry);
    if (this.stopWatching) this.retry = setTimeout(this.read, RETRY_MS).unref();
  }

  /** A reading that is under way is still delivered. */
  stop(): void {
    clearTimeout(this.retry);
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
