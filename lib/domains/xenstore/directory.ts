import { ArgoError, hasCode } from '../../abi/errors';
import { scheduler, type Timer } from '../../loop/scheduler';
import type { Directory, DomainEntry } from '../contract';
import { openXenbus, Xenstore, type XenstoreFile } from './client';
import { EntryReader, listIds, nodeOf } from './entries';
import { readShown, SHOWN } from './shown';
import { XS_UNWATCH, XS_WATCH } from './wire';

const COMINGS_AND_GOINGS = ['@introduceDomain', '@releaseDomain'];
const TOKEN = 'xen-argo';
/** Every toolstack writes this again after a guest's kexec, for which xenopsd changes nothing else. */
const RESTART_NODE = 'store/port';
/** How soon nodes without a watch are read again. */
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

/** The domains of a Xen host, or in a guest those that dom0 shows to it. */
export class XenstoreDirectory implements Directory {
  isPartial = false;
  /** Hears of a hint that this guest has done a kexec. */
  onRestart: ((domain: number) => void) | undefined;
  private store: Xenstore | undefined;
  private readonly entries = new EntryReader();
  private onChange: (() => void) | undefined;
  /** Each watch, and whether it has fired, as it does once when it is set. */
  private readonly watched = new Map<string, boolean>();
  private retry: Timer | undefined;

  constructor(private readonly open: () => XenstoreFile = openXenbus) {}

  async list(): Promise<DomainEntry[]> {
    try {
      return await this.read();
    } catch (error) {
      this.refresh();
      throw explained(error);
    } finally {
      if (!this.onChange) this.disconnect();
    }
  }

  watch(onChange: (() => void) | undefined): void {
    this.onChange = onChange;
    if (!onChange) this.disconnect();
  }

  refresh(): void {
    this.entries.unchanged.clear();
  }

  private async read(): Promise<DomainEntry[]> {
    const store = (this.store ??= new Xenstore(this.open(), this.onEvent, this.onFailure));
    let domains: number[];
    try {
      // Linux answers a watch only when xenstore has, so the first request shows that it is awake.
      domains = await listIds(store);
    } catch (error) {
      if (!hasCode(error, 'EACCES')) throw error;
      await this.watchOnly(store, new Set([SHOWN]));
      const shown = await readShown(store);
      if (!shown) throw error;
      this.isPartial = true;
      return shown;
    }
    await this.follow(store, domains);
    const entries = await this.entries.read(store, domains);
    if (this.entries.forgeable.size > 0) this.tellLater();
    this.isPartial = false;
    return entries;
  }

  /** Watches nothing that a guest can write, since it could keep the watch firing. */
  private follow(store: Xenstore, domains: number[]): Promise<void> {
    const nodesOf = (domain: number): string[] => {
      const nodes = ['name', 'vm', RESTART_NODE].map((node) => nodeOf(domain, node));
      return nodes.some((path) => this.entries.forgeable.has(path)) ? [] : nodes;
    };
    return this.watchOnly(store, new Set([...COMINGS_AND_GOINGS, ...domains.flatMap(nodesOf)]));
  }

  private async watchOnly(store: Xenstore, paths: Set<string>): Promise<void> {
    for (const path of this.watched.keys()) {
      if (paths.has(path)) continue;
      await store.request(XS_UNWATCH, path, TOKEN);
      this.watched.delete(path);
    }
    for (const path of paths) {
      if (this.watched.has(path)) continue;
      this.watched.set(path, false);
      await store.request(XS_WATCH, path, TOKEN).catch((error: unknown) => {
        this.watched.delete(path);
        throw error;
      });
    }
  }

  private readonly onEvent = (path: string): void => {
    const isFirst = this.watched.get(path) === false;
    if (isFirst) this.watched.set(path, true);
    const [, id, node] = /^\/local\/domain\/(\d+)\/(.*)/.exec(path) ?? [];
    // Nodes are read after their watches are set, and the list of ids before.
    if (isFirst && !COMINGS_AND_GOINGS.includes(path)) return;
    if (id) this.entries.unchanged.delete(Number(id));
    if (node === RESTART_NODE) this.onRestart?.(Number(id));
    else this.onChange?.();
  };

  private readonly onFailure = (): void => {
    this.disconnect();
    this.tellLater();
  };

  private tellLater(): void {
    this.retry?.cancel();
    if (this.onChange) this.retry = scheduler.after(RETRY_MS, this.onChange);
  }

  private disconnect(): void {
    this.retry?.cancel();
    this.store?.close();
    this.store = undefined;
    this.watched.clear();
    this.refresh();
  }
}
