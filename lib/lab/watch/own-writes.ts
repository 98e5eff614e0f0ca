// On a bus a run works in the project's own folder, and Linux does not say who has changed a file.
// What tells the run's writes from the user's saves is that they come again at about the same
// moment of each run.
import { hash } from 'node:crypto';
import { readFileSync } from 'node:fs';

import { ifShown } from '../../support/files';
import type { Item } from '../xen/project';

/** It takes more to believe that such a file is the run's. */
const SOURCE = /\.([cm]?[jt]sx?|sh|py)$|\bpolicy$/;
const RUNS_IN_A_ROW = { source: 5, other: 2 };

const isSource = (path: string): boolean => SOURCE.test(path) && !path.includes('/node_modules/');
const digestOf = (path: string, item?: Item): unknown =>
  isSource(path) && item && ifShown(() => `${item.mode} ${hash('sha1', readFileSync(path))}`);

export class OwnWrites {
  private run = 0;
  private startedAt = 0;
  /** What the present run began with. Undefined between runs. */
  private digests: Map<string, unknown> | undefined;
  /** In how many runs in a row each file has changed, up to which, and how long after its start. */
  private readonly streaks = new Map<string, { length: number; run: number; ms: number }>();
  private lastAddition: string | undefined;

  /** @param onFound - Told of a file that the user might not expect to be passed over. */
  constructor(private readonly onFound: (path: string) => void) {}

  begin(items: Map<string, Item>): void {
    [this.run, this.startedAt] = [this.run + 1, Date.now()];
    this.digests = new Map([...items].map(([path, item]) => [path, digestOf(path, item)]));
  }

  /** Whether that change is the run's. Tests make and remove files, so that is left to end(). */
  has(path: string, item?: Item): boolean {
    if (!this.digests) this.streaks.delete(path);
    if (!this.digests || !item) return Boolean(this.digests);
    // A build writes the same files again.
    if (isSource(path) && this.digests.get(path) === digestOf(path, item)) return true;
    const limit = RUNS_IN_A_ROW[isSource(path) ? 'source' : 'other'];
    const [{ run }, ms] = [this, item.ctimeMs - this.startedAt];
    const last = this.streaks.get(path) ?? { length: 0, run: 0, ms };
    // A run that is being ended may still write.
    if (last.length >= limit || (last.run === run && this.digests.has(path))) return true;
    const isRegular = Math.abs(ms - last.ms) < 500 + ms / 4;
    if (!this.digests.has(path)) {
      this.streaks.set(path, { length: isSource(path) ? limit - 1 : limit, run, ms });
      return isRegular;
    }
    const length = last.run === run - 1 && isRegular ? last.length + 1 : 1;
    this.streaks.set(path, { length, run, ms });
    if (length === limit) this.onFound(path);
    return length === limit;
  }

  /** Returns a source file that has come or gone during the run, but not for two runs in a row. */
  end(items: Map<string, Item>): string | undefined {
    const before = this.digests ?? items;
    const sources = [...before.keys(), ...items.keys()].filter(isSource);
    const [last, path] = [
      this.lastAddition,
      sources.find((each) => before.has(each) !== items.has(each)),
    ];
    [this.digests, this.lastAddition] = [undefined, path];
    return last ? undefined : path;
  }
}
