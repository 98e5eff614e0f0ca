// Changes to a system. Each is said, is whole or not made at all, and does nothing a second time.
import { spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import * as fs from 'node:fs';
import { dirname, join, relative } from 'node:path';

import { print } from '../stdio/output';

export function digest(parts: (string | Buffer)[]): string {
  const hash = createHash('sha256');
  for (const part of parts) hash.update(`${part.length}:`).update(part);
  return hash.digest('hex').slice(0, 12);
}

/** Returns its output, and throws what it says if it fails. */
export function runProgram(program: string, args: string[], env = process.env): string {
  const { error, status, stdout, stderr } = spawnSync(program, args, { encoding: 'utf8', env });
  if (status === 0) return stdout.trim();
  throw error ?? new Error(stderr || `${program} failed`);
}

/** Every `path` is as the system itself will see it, without `root`. */
export class Changes {
  count = 0;

  constructor(
    readonly root: string,
    readonly isDryRun: boolean,
  ) {}

  file(path: string): string {
    return join(this.root, path);
  }

  /** A link counts even if it leads nowhere. */
  has(path: string): boolean {
    return fs.lstatSync(this.file(path), { throwIfNoEntry: false }) !== undefined;
  }

  read(path: string): Buffer | undefined {
    return fs.existsSync(this.file(path)) ? fs.readFileSync(this.file(path)) : undefined;
  }

  targetOf(path: string): string | undefined {
    const status = fs.lstatSync(this.file(path), { throwIfNoEntry: false });
    if (!status?.isSymbolicLink()) return undefined;
    const target = fs.readlinkSync(this.file(path));
    return target.startsWith('/') ? target : join(dirname(path), target);
  }

  make(what: string, change: () => unknown): void {
    if (!this.isDryRun) change();
    this.count++;
    print([what]);
  }

  folder(path: string): void {
    if (this.has(path)) return;
    this.make(`create ${path}`, () => fs.mkdirSync(this.file(path), { recursive: true }));
  }

  write(path: string, bytes: Buffer): void {
    if (this.read(path)?.equals(bytes)) return;
    this.replace(`write ${path}`, path, (draft) => {
      fs.writeFileSync(draft, bytes, { flush: true });
    });
  }

  /** The link is relative, so that it also works under `root`. */
  link(path: string, target: string): void {
    if (this.targetOf(path) === target) return;
    this.replace(`link ${path} to ${target}`, path, (draft) => {
      fs.symlinkSync(relative(dirname(path), target), draft);
    });
  }

  remove(path: string): void {
    if (!this.has(path)) return;
    this.make(`remove ${path}`, () => {
      fs.rmSync(this.file(path), { recursive: true });
    });
  }

  /** Keeps a copy of a file, unless it is one of `ours`. Neither systemd nor ssh reads the copy. */
  saveIfEdited(path: string, ours: (Buffer | undefined)[]): void {
    const found = this.read(path);
    if (!found || ours.some((each) => each?.equals(found))) return;
    const copy = `${path}.${digest([found])}.old`;
    this.make(`save ${path} as ${copy}, since it is not as xen-argo wrote it`, () => {
      fs.copyFileSync(this.file(path), this.file(copy));
    });
  }

  private replace(what: string, path: string, create: (draft: string) => void): void {
    const draft = this.file(`${path}.new`);
    this.make(what, () => {
      fs.mkdirSync(dirname(draft), { recursive: true });
      fs.rmSync(draft, { force: true });
      create(draft);
      fs.renameSync(draft, this.file(path));
    });
  }
}
