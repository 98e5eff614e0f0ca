// Notices changes to the project and to the policies.
import { fstatSync, type FSWatcher, readFileSync, statSync, watch } from 'node:fs';
import { basename, dirname } from 'node:path';

import { unlessMissing } from '../../support/files';
import { placeOf, type Settled } from '../options';
import { type FileChange, pack } from '../patch';
import { filesAt } from '../policy';
import { type Item, listProject } from '../xen/project';

/** Changes that are closer than this are one save. */
const QUIET_MS = 100;
const LONGEST_BURST_MS = 1000;
const LARGEST_PATCH = 64 << 20;
/** What editors keep beside a file, and logs. */
const SCRATCH = /^(\.#.*|#.*#|\..*\.(sw[a-px]|kate-swp)|4913)$|(~|___jb_\w+___|\.log)$/;

const stampOf = (item?: Item): unknown =>
  item?.isFile() ? `${item.ino} ${item.size} ${item.ctimeMs}` : (item?.link ?? item?.mode);

export class Saves {
  items = new Map<string, Item>();
  /** What has changed since the last patch. */
  readonly unsent = new Set<string>();
  private watchers: FSWatcher[] = [];
  private timer: NodeJS.Timeout | undefined;
  private burstEnds = 0;

  /** @param onEvent - Called when something may have been saved. */
  constructor(
    private readonly options: Settled,
    private readonly onEvent: () => void,
  ) {
    this.look();
  }

  /** Returns the paths that are new, changed or gone since the last time. */
  look(): string[] {
    const [before, former] = [this.items, this.watchers.splice(0)];
    // A folder may have been replaced, so each is watched anew.
    const listen = (folder: string) =>
      this.watchers.push(watch(folder, { persistent: false }, this.hear.bind(this)));
    try {
      this.items = listProject(this.options, listen);
      for (const path of this.options.policies.filter((each) => !this.items.has(each))) {
        unlessMissing(() => {
          [dirname(path), path].forEach(listen);
          for (const file of filesAt(path)) this.items.set(file, statSync(file));
        });
      }
    } finally {
      for (const watcher of former) watcher.close();
    }
    const outputs = [1, 2].map((fd) => fstatSync(fd));
    return [...new Set([...before.keys(), ...this.items.keys()])].filter((path) => {
      const item = this.items.get(path);
      if (stampOf(item) === stampOf(before.get(path)) || SCRATCH.test(basename(path))) return false;
      return !outputs.some(({ dev, ino }) => item?.dev === dev && item.ino === ino);
    });
  }

  /** What brings the domains up to date. */
  takePatch(): string {
    const paths = [...this.unsent].sort();
    if (paths.reduce((sum, path) => sum + (this.items.get(path)?.size ?? 0), 0) > LARGEST_PATCH) {
      throw new Error('Too much has changed to copy it. Start the lab again.');
    }
    // What is gone comes first, since a file or a link may have taken the place of its folder.
    const gone = paths.filter((path) => !this.items.has(path)).reverse();
    const changes = [...new Set([...gone, ...paths])].map((path): FileChange => {
      const item = this.items.get(path);
      const content = item?.isFile() ? unlessMissing(() => readFileSync(path)) : item?.link;
      return [placeOf(this.options, path), item?.mode, content, item?.mtimeMs];
    });
    this.unsent.clear();
    return pack(changes).toString('base64');
  }

  close(): void {
    clearTimeout(this.timer);
    for (const watcher of this.watchers) watcher.close();
  }

  private hear(_: string, name: string | null): void {
    if (SCRATCH.test(name ?? '')) return;
    if (performance.now() < this.burstEnds) this.timer?.refresh();
    if (this.timer) return;
    this.burstEnds = performance.now() + LONGEST_BURST_MS;
    this.timer = setTimeout(() => {
      this.timer = undefined;
      this.onEvent();
    }, QUIET_MS);
  }
}
