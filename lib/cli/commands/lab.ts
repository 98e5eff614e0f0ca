import { appendFileSync, openSync } from 'node:fs';
import { relative } from 'node:path';

import { type Command, InvalidArgumentError, Option } from 'commander';

import { checkLab, type GuestOptions, type LabOptions, runLab, STATUS } from '../../lab';
import * as settings from '../../support/settings';
import { duration, integer, parser, repeated, UsageError } from '../arguments';
import { exitAsIfBy, messageOf, printable, say, statusOf } from '../messages';
import { answer, table } from '../stdio/output';

const SHOWN_LINES = 40;
/** npm passes on the signal that a terminal has sent to us too. */
const SAME_SIGNAL_MS = 500;
const GUEST = /^([^:]+)(?::(pv|pvh|hvm))?(?::(\d+))?$/;

interface Flags extends LabOptions {
  check?: boolean;
  json?: boolean;
  shell?: boolean;
  quiet?: boolean;
  log?: string;
  exclude?: string[];
  policy?: string[];
}

function list(text: string, before: string[] = []): string[] {
  return [...before, ...parser(settings.list)(text)];
}

const paths = repeated(String);

function guests(text: string, before: Flags['guests']): Flags['guests'] {
  const all = new Map(Object.entries(before ?? {}));
  for (const each of list(text)) {
    const [, name, type, cpus] = GUEST.exec(each) ?? [];
    if (!name) throw new InvalidArgumentError('Use NAME[:pv|pvh|hvm][:CPUS], as in web,db:pvh:2.');
    if (all.has(name)) throw new InvalidArgumentError(`It names ${name} twice.`);
    all.set(name, { type: type as GuestOptions['type'], cpus: cpus ? Number(cpus) : undefined });
  }
  return Object.fromEntries(all);
}

/** A name alone takes its value from here. */
function variable(text: string, before: Flags['env']): Flags['env'] {
  const [, name, value = process.env[text]] = /^([^=]+)(?:=(.*))?$/s.exec(text) ?? [];
  if (!name) throw new InvalidArgumentError('Use NAME=VALUE, or NAME.');
  return value === undefined ? { ...before } : { ...before, [name]: value };
}

const mebibytes = parser((name, text) =>
  Math.ceil(settings.size(name, text, 256 * 2 ** 20, 2 ** 40) / 2 ** 20),
);

function labOptions({ exclude = [], policy = [], log, ...flags }: Flags): LabOptions {
  const unwanted = new Set([...exclude, log ?? '.'].map((path) => relative('.', path)));
  const options: LabOptions = { ...flags, filter: (path) => !unwanted.has(path) };
  const domains = new Map(Object.entries({ dom0: options, 'Domain-0': options, ...flags.guests }));
  for (const each of policy) {
    const [, name = 'dom0', path] = /^(?:([^=/]+)=)?(.*)$/s.exec(each)!;
    const domain = domains.get(name);
    if (!path) throw new UsageError(`--policy "${each}" names no file.`);
    if (!domain) {
      throw new UsageError(
        `--policy ${each}: --guests has no guest called ${name}. ` +
          'A guest that a test makes gets its policy from create(name, { policy }).',
      );
    }
    domain.policy = [domain.policy ?? [], path].flat();
  }
  return options;
}

/** The first signal leaves the command time for its report, and a later one does not. */
function stopSignal(): AbortSignal {
  const stop = new AbortController();
  const onSignal = (signal: NodeJS.Signals): void => {
    stop.abort(signal);
    setTimeout(() => process.on(signal, exitAsIfBy), SAME_SIGNAL_MS).unref();
  };
  for (const each of ['SIGINT', 'SIGTERM', 'SIGHUP'])
    process.on(each, onSignal).off(each, exitAsIfBy);
  return stop.signal;
}

/** What the options of the library refuse is a mistake on the command line. */
function asUsage(error: unknown): never {
  throw new UsageError(messageOf(error));
}

async function check(flags: Flags): Promise<void> {
  const findings = await checkLab(labOptions(flags)).catch(asUsage);
  const rows = findings.map(({ ok, name, detail }) => [ok ? 'ok' : 'MISSING', name, detail]);
  answer(flags.json, findings, table(rows));
  if (!findings.every(({ ok }) => ok)) process.exitCode = 1;
}

async function run(words: string[], flags: Flags): Promise<void> {
  if (!flags.xen && !flags.software) {
    throw new UsageError('Say where to run: --xen IMAGE for real Xen, or --software for a bus.');
  }
  if (words.length > 0 === Boolean(flags.shell)) {
    throw new UsageError('Give either a command after --, or --shell.');
  }
  const tell = (text: string): void => {
    say(`xen-argo lab: ${printable(text)}`);
  };
  const log = flags.log === undefined ? undefined : openSync(flags.log, 'w');
  // As in a pipeline, the lab ends when nobody reads its output any more.
  process.stdout.on('error', () => process.exit(141));
  const signal = stopSignal();
  const result = await runLab({
    ...labOptions(flags),
    command: flags.shell ? undefined : words,
    stdin: process.stdin,
    signal,
    onStage(text) {
      if (!flags.quiet) tell(`[${process.uptime().toFixed(1)} s] ${text}`);
    },
    onConsole(line) {
      if (log !== undefined) appendFileSync(log, `${line}\n`);
    },
  }).catch(asUsage);
  if (result.problem !== undefined && !signal.aborted) {
    if (result.console.length > 0) tell('the console ended with:');
    for (const line of result.console.slice(-SHOWN_LINES)) say(`  ${printable(line)}`);
    result.problem.split('\n').forEach(tell);
  }
  process.exitCode = signal.aborted ? statusOf(signal.reason as NodeJS.Signals) : result.status;
}

export function define(command: Command): void {
  const choice = (flags: string, description: string, words: string[]): Option =>
    new Option(flags, description).choices(words);
  command
    .description('run a command in dom0 of a Xen under QEMU, or on a software bus, with guests')
    .argument('[command...]', 'the program and its arguments, after --')
    .passThroughOptions()
    .option('--xen <image>', 'boot this Xen, which must have Argo')
    .addOption(new Option('--software', 'use a software bus').conflicts(['xen', 'check']))
    .option('--guests <list>', 'the guests to start, each NAME[:pv|pvh|hvm][:CPUS]', guests)
    .option('--watch', 'boot once, and run the command again at each save, or on Enter')
    .option('--policy <[guest=]path>', 'send all in dom0, or that guest, through a daemon', paths)
    .option('--env <name[=value]>', 'a variable for every domain', variable)
    .option('--collect <folder>', 'bring back the files that are left in this folder', paths)
    .option('--exclude <path>', 'leave this file or folder out of the copy', paths)
    .option('--shell', 'give a shell in dom0, in place of a command')
    .option('--shell-on-failure', 'give a shell in dom0 if the command fails')
    .option('--timeout <seconds>', 'end the command after this long', duration)
    .option('--boot-timeout <seconds>', 'give up on the boot after this long (300)', duration)
    .option('--log <file>', 'write the consoles of Xen and of every kernel there')
    .option('-q, --quiet', 'do not show the stages')
    .option('--check', 'look for all that real Xen needs, and boot nothing')
    .option('--json', 'with --check, answer in JSON')
    .option('--xen-options <text>', "more for Xen's command line, after argo=1")
    .option('--tools <folder>', "Xen's tools, if they are not Debian's")
    .option('--qemu <file>', "QEMU's program, if it is not the one on the PATH")
    .option('--kernel <file>', 'Linux for every domain (the newest in /boot)')
    .option('--kernel-modules <folder>', "that kernel's modules, if they are elsewhere")
    .option('--modules <list>', 'more of its modules to bring', list)
    .option('--driver <file>', 'the argo-linux module, to bring as /modules/xen-argo.ko')
    .option('--programs <list>', "more of the host's programs to bring", list)
    .option('--systemd [folder]', 'bring systemd, for guests that ask for it')
    .option('--hvm [folder]', 'bring the device model, for HVM guests that are created later')
    .addOption(choice('--arch <name>', "the architecture (the image's)", ['x64', 'arm64']))
    .option('--root <folder>', 'take programs and the kernel from packages unpacked there')
    .addOption(choice('--dom0 <type>', 'the kind of dom0 on x86 (pv)', ['pv', 'pvh']))
    .option('--dom0-systemd', 'make systemd the pid 1 of dom0')
    .option('--cpus <count>', "the machine's CPUs (2)", integer(1, 64))
    .option('--memory <size>', "the machine's memory (5G)", mebibytes)
    .addOption(choice('--accelerator <name>', 'KVM if it nests, else TCG', ['kvm', 'tcg']))
    .addHelpText(
      'after',
      `\nThe status is the command's, or ${STATUS.crashed} if Xen or a kernel crashed, ` +
        `${STATUS.timedOut} if time ran out,\nand ${STATUS.failed} if the lab could not start.`,
    )
    .action((words: string[], flags: Flags) => (flags.check ? check(flags) : run(words, flags)));
}
