// Carries out the policy's `show` lines. dom0 leaves each guest's names where that guest can read them,
// so it needs no ring, and no guest can send it anything.
import { hasCode } from '../../abi/errors';
import type { DomainEntry, Noticeboard } from '../../domains/contract';
import type { DomainTable } from '../../domains/table';
import { XenstoreNoticeboard } from '../../domains/xenstore/noticeboard';
import { scheduler, type Timer } from '../../loop/scheduler';
import type { PolicyFile } from '../policy';

const RETRY_MS = 1000;

class Publisher {
  private retry: Timer | undefined;
  /** What each guest was last posted. The summary is undefined if that failed. */
  private posted = new Map<number, { guest: DomainEntry; summary: string | undefined }>();
  private isDue = false;
  private work = Promise.resolve();
  private hasShown = false;
  private isFailing = false;
  private isClosed = false;

  constructor(
    private readonly domains: DomainTable,
    private readonly board: Noticeboard,
    private readonly file: PolicyFile,
    private readonly onError: (error: Error) => void,
  ) {
    domains.follow();
    domains.onChange(this.review);
    file.onReloaded(this.review);
    // Also without `show` lines, to clear what a daemon that was killed has left.
    this.review();
  }

  /** Takes the names back. Never rejects. */
  async close(): Promise<void> {
    this.isClosed = true;
    this.retry?.cancel();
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

  private readonly review = (): void => {
    if (!this.isDue && !this.isClosed) this.work = this.work.then(this.publish);
    this.isDue = true;
  };

  private readonly publish = async (): Promise<void> => {
    const { domains } = this;
    this.isDue = false;
    const isWanted = this.hasShown || this.file.current.showings.length > 0;
    if (domains.failure && isWanted) this.fail(domains.failure);
    if (domains.failure) return;
    const [all, policy, before] = [domains.listed(), this.file.current, this.posted];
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
  };

  private readonly fail = (cause: unknown): void => {
    const message = `cannot show names to guests: ${(cause as Error).message}`;
    if (!this.isFailing) this.onError(new Error(message, { cause }));
    this.isFailing = true;
    this.retry?.cancel();
    if (!this.isClosed) this.retry = scheduler.after(RETRY_MS, this.review);
  };
}

/**
 * Keeps the guests' names in step with the domains and the policy. It keeps the process alive only
 * while it writes.
 *
 * @param onError - Hears when a trouble begins. What failed is tried again each second.
 */
export function showNames(
  { domain, domains }: { domain: number; domains: DomainTable },
  file: PolicyFile,
  onError: (error: Error) => void,
  board: Noticeboard = domains.directory.noticeboard ?? new XenstoreNoticeboard(),
): Pick<Publisher, 'close'> {
  if (domain === 0) return new Publisher(domains, board, file, onError);
  const [first] = file.current.showings;
  const why = `guests believe only what domain 0 writes to xenstore, and this is domain ${domain}`;
  if (first) onError(new Error(`${first.file}:${first.line}: "show" has no effect: ${why}`));
  return { close: () => Promise.resolve() };
}
