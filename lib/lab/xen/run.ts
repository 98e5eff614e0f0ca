// The lab on real Xen, from the host's side.
import { mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { buffer, text } from 'node:stream/consumers';
import { gunzipSync } from 'node:zlib';

import type { Collected } from '../inside/collect';
import { isWithin, type LabResult, type Settled, STATUS } from '../options';
import { ending, statusOf } from '../processes';
import type { Launch } from '../wire';
import { type Finding, Inputs } from './inputs';
import { Machine } from './machine';
import type { Shape } from './qemu';
import { BOOT_TIMEOUT_MS, fit } from './shape';
import { shellAtTerminal } from './terminal';

const REMINDER_MS = 20_000;
const ACCELERATORS = { kvm: 'KVM', tcg: 'emulation (TCG)' };

function prepare(options: Settled): { inputs: Inputs; shape: Shape | undefined } {
  const inputs = new Inputs(options);
  let shape: Shape | undefined;
  inputs.look('the machine', undefined, () => {
    const { cpus, memory, accelerator } = (shape = fit(inputs, options));
    const how = options.counted ? 'counted instructions' : ACCELERATORS[accelerator];
    return `QEMU with ${how}, ${cpus} CPU${cpus > 1 ? 's' : ''} and ${memory} MiB`;
  });
  return { inputs, shape };
}

export function check(options: Settled): Finding[] {
  return prepare(options).inputs.findings;
}

/** Runs one of the lab's own programs, which must succeed, and resolves to its output. */
async function perform(machine: Machine, launch: Launch): Promise<Buffer> {
  const child = machine.connection.spawn(launch);
  const [stdout, stderr, end] = await Promise.all([
    buffer(child.stdout),
    text(child.stderr),
    ending(child),
  ]);
  if (end[0] !== 0) throw new Error(`${launch.command} ended with ${statusOf(...end)}: ${stderr}`);
  return stdout;
}

async function boot(machine: Machine, options: Settled): Promise<void> {
  const { bootTimeout = BOOT_TIMEOUT_MS, guests = {}, onStage } = options;
  const awaited = new Set(['dom0']);
  const reminder = setInterval(
    () => onStage?.(`waiting for ${[...awaited].join(', ')}`),
    REMINDER_MS,
  );
  const problem = `the boot took more than ${bootTimeout / 1000} s`;
  const limit = machine.limit(bootTimeout, { status: STATUS.timedOut, problem });
  try {
    await machine.up;
    if (options.toolstack !== false)
      await perform(machine, { command: 'start-toolstack', args: [] });
    if (!machine.isRunning) throw new Error('The machine has stopped.');
    awaited.clear();
    onStage?.('dom0 is up');
    const create = async ([name, each]: [string, object]): Promise<void> => {
      awaited.add(name);
      await machine.connection.call({ action: 'create', name, options: each });
      awaited.delete(name);
      onStage?.(`${name} is up`);
    };
    await Promise.all(Object.entries(guests).map(create));
  } finally {
    clearInterval(reminder);
    clearTimeout(limit);
  }
}

async function runCommand(
  machine: Machine,
  [command = '', ...args]: readonly string[],
  { stdin, stdout = process.stdout, stderr = process.stderr, timeout }: Settled,
): Promise<number> {
  const child = machine.connection.spawn({ command, args });
  child.stdout.on('data', (data: Buffer) => stdout.write(data));
  child.stderr.on('data', (data: Buffer) => stderr.write(data));
  // A terminal is left alone: reading it would stop a lab that runs in the background.
  const input = (stdin as NodeJS.ReadStream | undefined)?.isTTY ? undefined : stdin;
  if (input) input.pipe(child.stdin);
  else child.stdin.end();
  const onTimeout = (): void => {
    const problem = `the command took more than ${timeout! / 1000} s`;
    machine.failure ??= { status: STATUS.timedOut, problem };
    child.kill('SIGKILL');
    // dom0 may be past answering.
    grace = machine.limit(REMINDER_MS, machine.failure);
  };
  let grace: NodeJS.Timeout | undefined;
  const timer = timeout ? setTimeout(onTimeout, timeout) : undefined;
  const end = await ending(child);
  for (const each of [timer, grace]) clearTimeout(each);
  input?.unpipe(child.stdin).pause();
  return statusOf(...end);
}

function shell(machine: Machine, options: Settled): Promise<number> {
  const { stdin = process.stdin } = options;
  if (stdin === process.stdin && process.stdin.isTTY) return shellAtTerminal(machine);
  return runCommand(machine, ['sh'], { ...options, stdin, timeout: undefined });
}

function unpack(archive: Buffer, { folder, collect: wanted = [] }: Settled): void {
  const bytes = gunzipSync(archive);
  let at = bytes.indexOf('\n') + 1;
  for (const { path, mode, size } of JSON.parse(bytes.toString('utf8', 0, at)) as Collected[]) {
    const [file, content] = [resolve(folder, path), bytes.subarray(at, (at += size))];
    if (!wanted.some((each) => isWithin(join(folder, each), file))) continue;
    mkdirSync(dirname(file), { recursive: true });
    // A file that is there already would keep its own mode.
    rmSync(file, { force: true });
    writeFileSync(file, content, { mode: mode & 0o777 });
  }
}

/** dom0 comes last, so that its file is the one kept if a guest has one of the same name. */
async function collect(machine: Machine, options: Settled): Promise<void> {
  const launch = { command: '/usr/bin/node', args: ['/lab/collect.js', ...options.collect!] };
  for (const { key, name, status, isFull } of machine.guests.values()) {
    if (status !== 'running' || !isFull) continue;
    const archive = await perform(machine, { ...launch, guest: key }).catch(() => undefined);
    if (archive) unpack(archive, options);
    else options.onStage?.(`${name} has stopped, and its files are lost`);
  }
  unpack(await perform(machine, launch), options);
}

async function work(machine: Machine, options: Settled): Promise<number> {
  const { command, shellOnFailure, onStage } = options;
  await boot(machine, options);
  onStage?.(command ? `running ${command[0]!}` : 'this shell is in dom0');
  const status = command
    ? await runCommand(
        machine,
        command,
        shellOnFailure ? { ...options, stdin: undefined } : options,
      )
    : await shell(machine, options);
  if (command && shellOnFailure && machine.isRunning && (status !== 0 || machine.failure)) {
    const why = machine.failure?.problem ?? `the command ended with ${status}`;
    onStage?.(`${why}. This shell is in dom0`);
    await shell(machine, options);
  }
  if (options.collect?.length && machine.isRunning) {
    onStage?.('collecting files');
    await collect(machine, options);
  }
  return status;
}

export async function runOnXen(options: Settled): Promise<LabResult> {
  const { inputs, shape } = prepare(options);
  const missing = inputs.findings.filter(({ ok }) => !ok);
  if (!shape || missing.length > 0) {
    throw new Error(missing.map(({ name, detail }) => `${name}: ${detail}`).join('\n'));
  }
  options.onStage?.(`booting Linux ${inputs.kernel!.release} on ${inputs.findings.at(-1)!.detail}`);
  const machine = new Machine(inputs, shape, options);
  let status: number = STATUS.failed;
  try {
    status = await work(machine, options);
  } catch (error) {
    machine.stop({ status, problem: (error as Error).message });
  }
  await machine.close();
  return { status, ...machine.failure, console: machine.lastLines };
}
