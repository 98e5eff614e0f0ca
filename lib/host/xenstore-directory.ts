import { ArgoError, hasCode } from '../abi/errors';
import { nextTick, scheduler, type Timer } from '../domain/scheduler';
import type { Directory, DomainEntry } from './contract';
import { openXenbus, Xenstore, type XenstoreFile } from './xenstore';
import { EntryReader, listIds, nodeOf } from './xenstore-entries';
import { readShown, SHOWN } from './xenstore-shown';
import { XS_UNWATCH, XS_WATCH } from './xenstore-wire';

const COMINGS_AND_GOINGS = ['@introduceDomain', '@releaseDomain'];
const TOKEN = 'xen-argo';
/** How soon watches that could not be set are tried again, and nodes without a watch are read again. */
const RETRY_MS = 1000;

function explained(error: unknown): unknown {
  if (!hasCode(error, 'EACCES', 'EPERM', 'ENOENT')) return error;
  const { code, message } = error as ArgoError;
  const detail =
    `this domain may not read the names of others: ${message.replace(/^[^:]*: /, '')}. ` +
    'Only root in dom0, or in another privileged domain, may. Ids work without names, and ' +
    `"xen-argo daemon" in dom0 can show names to a guest`;
  return new ArgoError(code === 'EPERM' ? 'EPERM' : 'EACCES', 'xenstore', undefined, detail);
}

/**
 * The domains of a Xen host, or in a guest those that dom0 shows to it. It has a connection only while
 * someone lists or watches.
 */
export class XenstoreDirectory implements Directory {
  isPartial = false;
  /** For following other domains' lives, which takes the whole list. It never asks what dom0 shows. */
  readonly whole: Directory = {
    list: async () => {
      const all = await this.share();
      if (this.isPartial) throw new ArgoError('EACCES', 'xenstore');
      return all;
    },
    watch: (onChange) => this.addWatcher(onChange),
  };
  private wantsNames = false;
  private store: Xenstore | undefined;
  private readonly entries = new EntryReader();
  private readonly watchers = new Set<() => void>();
  private readonly watched = new Set<string>();
  private listings = 0;
  private newest: Promise<unknown> = Promise.resolve();
  private next: Promise<DomainEntry[]> | undefined;
  private retry: Timer | undefined;
  private closed = false;

  constructor(private readonly open: () => XenstoreFile = openXenbus) {}

  list(): Promise<DomainEntry[]> {
    this.wantsNames = true;
    return this.share();
  }

  watch(onChange: () => void): () => void {
    this.wantsNames = true;
    return this.addWatcher(onChange);
  }

  close(): void {
    this.closed = true;
    this.watchers.clear();
    this.disconnect();
  }

  /** All who ask during one reading share the next, so many connects cost little, and none is told old news. */
  private share(): Promise<DomainEntry[]> {
    if (this.next) return this.next;
    this.listings++;
    const reading = this.newest
      .then(() => {
        this.next = undefined;
        return this.read();
      })
      .catch((error: unknown) => {
        throw explained(error);
      })
      .finally(() => {
        this.listings--;
        this.disconnectIfIdle();
      });
    this.newest = reading.catch(() => undefined);
    return (this.next = reading);
  }

  private addWatcher(onChange: () => void): () => void {
    const watcher = (): void => {
      if (this.watchers.has(watcher)) onChange();
    };
    this.watchers.add(watcher);
    if (this.watched.size === 0) this.setWatches();
    return () => {
      this.watchers.delete(watcher);
      this.disconnectIfIdle();
    };
  }

  private async read(): Promise<DomainEntry[]> {
    if (this.closed) throw new ArgoError('EBADF', 'xenstore');
    const store = (this.store ??= new Xenstore(this.open(), this.tell, this.recover));
    let domains: number[];
    try {
      domains = await listIds(store);
    } catch (error) {
      if (!this.wantsNames || !hasCode(error, 'EACCES')) throw error;
      if (this.watchers.size > 0) await this.watchOnly(store, new Set([SHOWN]));
      const shown = await readShown(store);
      if (!shown) throw error;
      this.isPartial = true;
      return shown;
    }
    // A watch fires once when it is set, so nothing between the listing and this is missed.
    if (this.watchers.size > 0) await this.follow(store, domains);
    const entries = await this.entries.read(store, domains);
    if (this.entries.forgeable.size > 0) this.later(this.tell);
    this.isPartial = false;
    return entries;
  }

  /** Watches nothing that a guest can write, since it could keep the watch firing. */
  private follow(store: Xenstore, domains: number[]): Promise<void> {
    const nodes = domains.flatMap((domain) => [nodeOf(domain, 'name'), nodeOf(domain, 'vm')]);
    const safe = nodes.filter((path) => !this.entries.forgeable.has(path));
    return this.watchOnly(store, new Set([...COMINGS_AND_GOINGS, ...safe]));
  }

  private async watchOnly(store: Xenstore, paths: Set<string>): Promise<void> {
    for (const path of this.watched) {
      if (paths.has(path)) continue;
      await store.request(XS_UNWATCH, path, TOKEN);
      this.watched.delete(path);
    }
    for (const path of paths) {
      if (this.watched.has(path)) continue;
      await store.request(XS_WATCH, path, TOKEN);
      this.watched.add(path);
    }
  }

  private readonly setWatches = (): void => {
    this.share().catch((error: unknown) => {
      if (!hasCode(error, 'EACCES', 'EPERM')) this.later(this.setWatches);
    });
  };

  private later(action: () => void): void {
    this.retry?.cancel();
    if (this.watchers.size > 0) this.retry = scheduler.after(RETRY_MS, action);
  }

  private readonly tell = (): void => {
    for (const watcher of this.watchers) nextTick(watcher);
    // A new domain's name needs a watch, whether or not a watcher lists.
    if (this.watchers.size > 0) this.setWatches();
  };

  private readonly recover = (): void => {
    this.disconnect();
    this.later(this.setWatches);
  };

  private disconnectIfIdle(): void {
    if (this.listings === 0 && this.watchers.size === 0) this.disconnect();
  }

  private disconnect(): void {
    this.retry?.cancel();
    this.store?.close();
    this.store = undefined;
    this.watched.clear();
  }
}
