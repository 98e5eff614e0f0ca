// Reads a policy for a domain's daemon.
import { readdirSync, readFileSync, statSync } from 'node:fs';
import { join, relative, resolve } from 'node:path';

import { isPolicyName, readEntries } from '../daemon/policy/file';
import { Policy } from '../daemon/policy/policy';
import type { DaemonPlan } from './daemon';
import type { GuestOptions } from './guest-options';
import { type FileChange, pack } from './patch';

/** This package. The lab is built into dist/lab. */
export const PACKAGE = resolve(__dirname, '..', '..');

export function filesAt(path: string): string[] {
  if (!statSync(path).isDirectory()) return [path];
  const names = readdirSync(path).filter(isPolicyName).sort();
  return names.map((name) => join(path, name));
}

/**
 * Throws with each line that is wrong. The daemon gets a copy, since it would refuse the files of a
 * project that a group may write.
 */
export function readPolicy(
  folder: string,
  home: string,
  given: GuestOptions['policy'] = [],
): DaemonPlan | undefined {
  const paths = [given].flat().map((path) => relative('.', resolve(folder, path)) || '.');
  if (paths.length === 0) return undefined;
  new Policy(readEntries(paths, false));
  const nameOf = (file: string): string => relative(folder, file).replaceAll('../', '__/');
  const files = paths
    .flatMap(filesAt)
    .map((file): FileChange => [nameOf(file), 0o600, readFileSync(file)]);
  if (files.length === 0) files.push(['empty', 0o600]);
  return { home, files: files.map(([name]) => name), patch: pack(files).toString('base64') };
}
