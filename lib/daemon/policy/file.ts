import { closeSync, constants, fstatSync, lstatSync, openSync, readFileSync } from 'node:fs';
import { readdirSync, readlinkSync, statSync, type Stats } from 'node:fs';
import { dirname, isAbsolute, join } from 'node:path';
import { getSystemErrorMap } from 'node:util';

import { scheduler } from '../../loop/scheduler';
import { now } from '../../support/clock';
import { type Entry, parse } from './parse';
import { Policy } from './policy';

const MOST_BYTES = 1 << 20;
const MOST_LINKS = 40;
/** A client's request takes several turns, and each may have to wait for a slice. */
const SLICE_MS = 2;
const [OTHERS_WRITE, STICKY] = [0o022, 0o1000];

/** Why someone other than root and ourselves could change this file, folder or link, if so. */
function exposure(path: string, status: Stats, isStep = false): string | undefined {
  if (status.uid !== 0 && status.uid !== process.geteuid?.()) {
    return `${path} belongs to user ${status.uid}, who could change the policy. Run "chown -h root ${path}"`;
  }
  // In a sticky folder, such as /tmp, others can replace only what is theirs. But they can add files.
  const isGuarded = isStep && status.isDirectory() && (status.mode & STICKY) > 0;
  if (isGuarded || status.isSymbolicLink() || (status.mode & OTHERS_WRITE) === 0) return undefined;
  return `others can write ${path}, and so could change the policy. Run "chmod go-w ${path}"`;
}

/** Walks the path as Linux does, since whoever can replace any step of it chooses the file. */
function exposureAlong(path: string): string | undefined {
  const steps = (isAbsolute(path) ? path : `${process.cwd()}/${path}`).split('/');
  for (let [at, links] = ['/', 0]; steps.length > 0 && links <= MOST_LINKS;) {
    at = join(at, steps.shift()!);
    const status = lstatSync(at);
    const found = exposure(at, status, true);
    if (found) return found;
    if (!status.isSymbolicLink()) continue;
    const target = readlinkSync(at);
    steps.unshift(...target.split('/'));
    at = isAbsolute(target) ? '/' : dirname(at);
    links++;
  }
  return undefined;
}

function assertSafe(path: string, status: Stats): void {
  const unsafe = exposure(path, status) ?? exposureAlong(path);
  if (unsafe) throw new Error(unsafe);
}

function readText(path: string, mustBeSafe: boolean): string {
  // Opening a FIFO would otherwise wait for a writer.
  const fd = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
  try {
    const status = fstatSync(fd);
    if (!status.isFile()) throw new Error('it is not a file');
    if (status.size > MOST_BYTES) throw new Error('a policy file can have at most 1 MiB');
    if (mustBeSafe) assertSafe(path, status);
    return new TextDecoder().decode(readFileSync(fd));
  } finally {
    closeSync(fd);
  }
}

/** Editors and package managers leave hidden files in a folder, and files with a further ending. */
export const isPolicyName = (name: string): boolean => /^[^.].*\.policy$/s.test(name);

/** The lines of these files and folders, in order. What cannot be read gives a problem. */
export function* readEntries(
  paths: readonly string[],
  mustBeSafe = true,
  areInFolder = false,
): Generator<Entry | undefined> {
  for (const file of paths) {
    try {
      const status = statSync(file);
      if (status.isDirectory() && !areInFolder) {
        if (mustBeSafe) assertSafe(file, status);
        const names = readdirSync(file).filter(isPolicyName).sort();
        const files = names.map((name) => `${file.replace(/\/+$/, '')}/${name}`);
        yield* readEntries(files, mustBeSafe, true);
      } else yield* parse(readText(file, mustBeSafe), file);
    } catch (error) {
      const { errno = 0, message } = error as NodeJS.ErrnoException;
      const meaning = getSystemErrorMap().get(errno)?.[1];
      yield { file, line: 0, message: meaning ? `cannot read it: ${meaning}` : message };
    }
  }
}

/** Works through many items, and lets the clients have their turns meanwhile. It begins at once. */
export async function inSlices<T>(items: Iterable<T>, use: (item: T) => void): Promise<void> {
  let until = now() + SLICE_MS;
  for (const item of items) {
    use(item);
    if (now() < until) continue;
    await scheduler.nextTurn();
    until = now() + SLICE_MS;
  }
}

/** The policy that is in force. */
export class PolicyFile {
  current: Policy;
  private readonly listeners = new Set<() => unknown>();
  private lastReload: Promise<unknown> = Promise.resolve();

  /** Throws a PolicyError if a file is wrong or unreadable, or others can write it. */
  constructor(readonly paths: readonly string[]) {
    this.current = new Policy(readEntries(paths));
  }

  /** Reads the files again, and waits for the listeners. After a PolicyError the last good policy stays. */
  reload(): Promise<void> {
    const reload = this.lastReload.then(async () => {
      const entries: (Entry | undefined)[] = [];
      await inSlices(readEntries(this.paths), (entry) => entries.push(entry));
      this.current = new Policy(entries);
      await Promise.all([...this.listeners].map((listener) => listener()));
    });
    this.lastReload = reload.catch(() => undefined);
    return reload;
  }

  /** Calls back during each reload() that succeeds. Returns what stops the calls. */
  onReloaded(listener: () => unknown): () => void {
    this.listeners.add(listener);
    return () => this.listeners.delete(listener);
  }
}
