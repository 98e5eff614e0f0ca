// The lab on real Xen, from the host's side.
import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { text } from 'node:stream/consumers';
import { gunzipSync } from 'node:zlib';

import type { Collected } from '../inside/collect';
import { isWithin, type LabResult, type Settled, STATUS } from '../options';
import { ending, statusOf } from '../processes';
import { type Launch, readMessages } from '../wire';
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

/** Runs one of the lab's own programs, which must succeed. */
async function perform(
  machine: Machine,
  launch: Launch,
  onMessage: (message: never) => void = () => undefined,
): Promise<void> {
  const child = machine.connection.spawn(launch);
  readMessages(child.stdout, onMessage);
  const [stderr, end] = await Promise.all([text(child.stderr), ending(child)]);
  if (end[0] !== 0) throw new Error(`${launch.command} ended with ${statusOf(...end)}: ${stderr}`);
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
    if (!machine.isRunning) return;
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

/** dom0 comes last, so that its file is the one kept if a guest has one of the same name. */
async function collect(machine: Machine, { folder, collect: wanted = [] }: Settled): Promise<void> {
  const launch = { command: '/usr/bin/node', args: ['/lab/collect.js', ...wanted] };
  const files: Collected[] = [];
  const keep = (file: Collected): number => files.push(file);
  for (const { key, status, isFull } of machine.guests.values()) {
    // One that has stopped by itself has nothing left to give.
    if (status === 'running' && isFull) {
      await perform(machine, { ...launch, guest: key }, keep).catch(() => undefined);
    }
  }
  await perform(machine, launch, keep);
  for (const each of wanted) mkdirSync(join(folder, each), { recursive: true });
  for (const { path, mode, data } of files) {
    const file = resolve(folder, path);
    if (!wanted.some((each) => isWithin(join(folder, each), file))) continue;
    mkdirSync(dirname(file), { recursive: true });
    writeFileSync(file, gunzipSync(Buffer.from(data, 'base64')), { mode: mode & 0o777 });
  }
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
