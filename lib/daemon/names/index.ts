// Carries out the policy's `show` lines. dom0 leaves each guest's names where that guest can read them,
// so it needs no ring, and no guest can send it anything.
import { hasCode } from '../../abi/errors';
import type { Directory, DomainEntry, Noticeboard } from '../../host/contract';
import { DirectoryFollower } from '../../host/follower';
import type { PolicyFile } from '../policy';
import { XenstoreNoticeboard } from './xenstore-noticeboard';

export interface Host {
  readonly domain: number;
  readonly host: Directory;
}

export interface ShownNames {
  /** Takes the names back. Never rejects. */
  close(): Promise<void>;
}

class Publisher implements ShownNames {
  private readonly follower: DirectoryFollower;
  private readonly stopListening: () => void;
  /** What each guest was last posted. The summary is undefined if that failed. */
  private posted = new Map<number, { guest: DomainEntry; summary: string | undefined }>();
  /** The newest reading that has not been acted on. */
  private reading: DomainEntry[] | undefined;
  private work = Promise.resolve();
  private hasShown = false;
  private isFailing = false;
  private isClosed = false;

  constructor(
    directory: Directory,
    private readonly board: Noticeboard,
    private readonly file: PolicyFile,
    private readonly onError: (error: Error) => void,
  ) {
    this.follower = new DirectoryFollower(directory, this.onReading);
    this.stopListening = file.onReloaded(this.follower.read);
    // Also without `show` lines, to clear what a daemon that was killed has left.
    this.follower.read();
  }

  async close(): Promise<void> {
    this.isClosed = true;
    this.stopListening();
    this.follower.stop();
    await this.work;
    for (const { guest } of this.hasShown ? this.posted.values() : []) {
      try {
        await this.board.withdraw(guest);
      } catch (error) {
        this.fail(error);
        if (hasCode(error, 'ETIMEDOUT')) break;
      }
    }
    this.posted.clear();
  }

  private get isWanted(): boolean {
    return this.file.current.showings.length > 0;
  }

  private readonly onReading = (reading: DomainEntry[] | Error): void => {
    if (this.isClosed) return;
    if (Array.isArray(reading)) {
      if (!this.reading) this.work = this.work.then(this.publish);
      this.reading = reading;
    } else if (this.isWanted || this.hasShown) this.fail(reading);
    else this.follower.stop();
  };

  private readonly publish = async (): Promise<void> => {
    const [all, policy, before] = [this.reading!, this.file.current, this.posted];
    this.reading = undefined;
    this.posted = new Map();
    let failure: unknown;
    for (const guest of all.filter(({ domain }) => domain !== 0)) {
      const shown = policy.shownTo(guest, all);
      let summary: string | undefined = JSON.stringify([guest, shown]);
      this.hasShown ||= shown !== undefined;
      try {
        if (summary !== before.get(guest.domain)?.summary) {
          // A xenstore that does not answer would cost as long again for each guest.
          if (hasCode(failure, 'ETIMEDOUT')) throw failure;
          await this.board.post(guest, shown);
        }
      } catch (error) {
        [summary, failure] = [undefined, error];
      }
      this.posted.set(guest.domain, { guest, summary });
    }
    if (failure) this.fail(failure);
    else this.isFailing = false;
    if (!failure && !this.isWanted && policy === this.file.current) this.follower.stop();
  };

  private readonly fail = (cause: unknown): void => {
    const message = `cannot show names to guests: ${(cause as Error).message}`;
    if (!this.isFailing) this.onError(new Error(message, { cause }));
    this.isFailing = true;
    this.follower.readLater();
  };
}

/**
 * Keeps the guests' names in step with the domains and the policy. It keeps the process alive only
 * while it writes.
 *
 * @param onError - Hears when a trouble begins. What failed is tried again each second.
 */
export function showNames(
  { domain, host }: Host,
  file: PolicyFile,
  onError: (error: Error) => void,
  board: Noticeboard = host.noticeboard ?? new XenstoreNoticeboard(),
): ShownNames {
  if (domain === 0) return new Publisher(host, board, file, onError);
  const [first] = file.current.showings;
  if (first) onError(new Error(`${file.path}:${first.line}: "show" has an effect only in dom0`));
  return { close: () => Promise.resolve() };
}
