import { realpathSync, statSync } from 'node:fs';
import { dirname, isAbsolute, join, relative, resolve } from 'node:path';

import * as validate from '../support/validate';
import { checkGuest, type GuestOptions, text, texts } from './guest-options';

/** `xen-argo lab --help` describes most of these. Times are in milliseconds, and sizes in MiB. */
export interface LabOptions {
  /** The image of Xen to boot. Give this or `software`. */
  xen?: string | undefined;
  software?: boolean | undefined;
  /** The program and its arguments. With none, a shell. */
  command?: readonly string[] | undefined;
  /** The guests that are up when the command starts, by name. */
  guests?: Record<string, GuestOptions> | undefined;
  /** Variables for the command, and for programs in guests. */
  env?: Record<string, string> | undefined;
  /** The project. Default: the current folder. */
  folder?: string | undefined;
  /** Where the domains have their copy of it. Default: at the same path. */
  folderAt?: string | undefined;
  /** Says whether to copy a file or folder, given its path from the project's folder. */
  filter?: ((path: string) => boolean) | undefined;
  /** Folders of the project whose new and changed files come back. */
  collect?: readonly string[] | undefined;
  /** Files and folders of a policy. dom0 gets a daemon, and its programs go through that. */
  policy?: string | readonly string[] | undefined;
  /** Runs the command again at each save, and at each line of `stdin`, until `signal` ends that. */
  watch?: boolean | undefined;
  /** Ends the lab. The command gets SIGTERM, or SIGINT if that is the reason, and time to end. */
  signal?: AbortSignal | undefined;
  shellOnFailure?: boolean | undefined;
  timeout?: number | undefined;
  bootTimeout?: number | undefined;

  arch?: 'x64' | 'arm64' | undefined;
  /** A folder that stands for `/` when programs, libraries and kernels are looked for. */
  root?: string | undefined;
  kernel?: string | undefined;
  /** The folder of the kernel's modules. */
  kernelModules?: string | undefined;
  /** More of the kernel's modules to bring, by name. */
  modules?: readonly string[] | undefined;
  driver?: string | undefined;
  tools?: string | undefined;
  /** QEMU's program. Default: the one on the PATH. */
  qemu?: string | undefined;
  programs?: readonly string[] | undefined;
  /** More files and folders of the host's, by the path that they get in each domain. */
  files?: Record<string, string> | undefined;
  /** Brings systemd. A string names a folder that its packages are unpacked in. */
  systemd?: boolean | string | undefined;
  /** Brings the device model that HVM guests need. A string is as for `systemd`. */
  hvm?: boolean | string | undefined;

  xenOptions?: string | undefined;
  /** With false, the lab neither asks Xen for Argo nor checks that it has it. */
  argo?: boolean | undefined;
  /** With false, xenstore starts only with the first guest, or when `start-toolstack` is run. */
  toolstack?: boolean | undefined;
  dom0?: 'pv' | 'pvh' | undefined;
  /** The pid 1 of dom0 is systemd. */
  dom0Systemd?: boolean | undefined;
  cpus?: number | undefined;
  memory?: number | undefined;
  accelerator?: 'kvm' | 'tcg' | undefined;
  /** The machine has one CPU, and its clock moves a nanosecond for each instruction. */
  counted?: boolean | undefined;

  /** Default: none. */
  stdin?: NodeJS.ReadableStream | undefined;
  /** Default: this process's. */
  stdout?: NodeJS.WritableStream | undefined;
  stderr?: NodeJS.WritableStream | undefined;
  /** Told what the lab is doing. */
  onStage?: ((text: string) => void) | undefined;
  /** Given each line that Xen or a kernel prints. */
  onConsole?: ((line: string) => void) | undefined;
}

export interface LabResult {
  /** The command's, unless there is a `problem`. Then it is one of `STATUS`. */
  status: number;
  problem?: string | undefined;
  /** The last lines that Xen and the kernels printed. */
  console: string[];
}

/** The statuses that are the lab's own. */
export const STATUS = { crashed: 123, timedOut: 124, failed: 125 } as const;

/** The options once they are checked, and have their defaults. */
export type Settled = ReturnType<typeof settle>;

export function isWithin(folder: string, path: string): boolean {
  const steps = relative(folder, path);
  return steps !== '..' && !steps.startsWith('../');
}

/** The folder, and each one above it. */
export function upFrom(folder: string): string[] {
  return dirname(folder) === folder ? [folder] : [folder, ...upFrom(dirname(folder))];
}

/** Where the domains have a file of the host's. */
export function placeOf({ folder, folderAt = folder, software }: Settled, path: string): string {
  return !software && isWithin(folder, path) ? join(folderAt, relative(folder, path)) : path;
}

/** As npm sets it for a script. */
export function searchPath(folder: string, rest: string): string {
  const own = upFrom(folder).map((each) => join(each, 'node_modules', '.bin'));
  return [...own.filter((each) => statSync(each, { throwIfNoEntry: false })), rest].join(':');
}

export function settle(options: LabOptions) {
  const { xen, software, command, guests = {}, cpus, memory } = validate.object('options', options);
  if ((xen === undefined) !== validate.flag('software', software)) {
    throw new TypeError('The lab needs either an image of Xen or "software", and not both.');
  }
  if (command && texts('command', command).length === 0) {
    throw validate.rangeError('command', 'a program and its arguments', command);
  }
  if (validate.flag('watch', options.watch) && (!command || options.shellOnFailure)) {
    throw new TypeError('--watch needs a command, and cannot be used with a shell.');
  }
  validate.abortSignal('signal', options.signal);
  for (const [name, each] of Object.entries(guests)) checkGuest(name, each);
  if (cpus !== undefined) validate.integer('cpus', cpus, 1, 64);
  if (memory !== undefined) validate.integer('memory', memory, 1, 1 << 20);
  const timeout = validate.milliseconds('timeout', options.timeout ?? 0);
  const bootTimeout = validate.milliseconds('bootTimeout', options.bootTimeout ?? 300_000);
  for (const path of [options.folderAt ?? '/', ...Object.keys(options.files ?? {})]) {
    if (!isAbsolute(path)) throw validate.rangeError('A path in the lab', 'absolute', path);
  }
  const folder = realpathSync(text('folder', options.folder ?? '.'));
  const collect = texts('collect', options.collect ?? []).map((each) => {
    if (isWithin(folder, resolve(folder, each))) return relative(folder, resolve(folder, each));
    throw validate.rangeError('A folder to collect', `within ${folder}`, each);
  });
  const given = [options, ...Object.values(guests)].flatMap(({ policy = [] }) => policy);
  const policies = texts('policy', given).map((path) => resolve(folder, path));
  return { ...options, folder, guests, policies, collect, timeout, bootTimeout };
}
