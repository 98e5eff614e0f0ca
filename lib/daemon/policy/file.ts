import { closeSync, constants, fstatSync, lstatSync, openSync, readFileSync } from 'node:fs';
import { readdirSync, readlinkSync, statSync, type Stats } from 'node:fs';
import { dirname, isAbsolute, join } from 'node:path';
import { getSystemErrorMap } from 'node:util';

import { type Entry, parse } from './parse';
import { Policy, PolicyError } from './policy';

const MOST_BYTES = 1 << 20;
const MOST_LINKS = 40;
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

/** The policy that is in force. */
export class PolicyFile {
  private readonly listeners = new Set<() => void>();

  private constructor(
    readonly paths: readonly string[],
    private policy: Policy,
  ) {}

  /** Throws a PolicyError if a file is wrong or unreadable, or others can write it. */
  static load(from: string | readonly string[]): PolicyFile {
    const paths = [from].flat();
    return new PolicyFile(paths, new Policy(readEntries(paths)));
  }

  get current(): Policy {
    return this.policy;
  }

  /** Reads the files again. If that fails, it returns why, and the last good policy stays. */
  reload(): PolicyError | undefined {
    try {
      this.policy = new Policy(readEntries(this.paths));
    } catch (error) {
      if (error instanceof PolicyError) return error;
      throw error;
    }
    for (const listener of this.listeners) listener();
    return undefined;
  }

  /** Calls back during each reload() that succeeds. Returns what stops the calls. */
  onReloaded(listener: () => void): () => void {
    this.listeners.add(listener);
    return () => this.listeners.delete(listener);
  }
}
