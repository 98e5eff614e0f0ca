// The lab on real Xen, from the host's side.
import { mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { join, parse, resolve } from 'node:path';
import { deserialize } from 'node:v8';
import { gunzipSync } from 'node:zlib';

import { attend, type Outcome, runCommand, timedOut } from '../command';
import type { Collected } from '../inside/collect';
import { isWithin, type LabResult, type Settled, STATUS } from '../options';
import { boot } from './boot';
import { findInputs } from './inputs';
import type { Machine } from './machine';
import { shellAtTerminal } from './terminal';

/** How long dom0 has to report that the command's time is up. */
const ANSWER_MS = 20_000;

async function runInDom0(machine: Machine, options: Settled): Promise<Outcome> {
  const { stdin, timeout } = options;
  if (!options.command && stdin === process.stdin && process.stdin.isTTY) {
    return { status: await shellAtTerminal(machine) };
  }
  const [command = '', ...args] = options.command ?? ['sh'];
  const child = machine.spawn({ command, args });
  // dom0 may be past answering when the command is killed.
  const limit = timeout && machine.limit(timeout + ANSWER_MS, timedOut('command', timeout));
  void child.closed.then(clearTimeout.bind(null, limit));
  const outcome = await attend(child, options);
  if (outcome.problem) machine.failure ??= outcome;
  if (!machine.isRunning) throw new Error('The machine has stopped.');
  return machine.failure ?? outcome;
}

/** A file whose name another domain's has taken gets its guest's name before the extension. */
async function collect(machine: Machine, { folder, collect, onStage }: Settled): Promise<void> {
  const launch = { command: '/usr/bin/node', args: ['/lab/collect.js', ...collect] };
  const taken = new Set<string>();
  const fetch = async (domain: string, key?: number): Promise<void> => {
    if (key) await machine.connection.call({ action: 'unpause', key });
    const files = deserialize(gunzipSync(await machine.perform(launch, key))) as Collected[];
    // Folders to collect may overlap.
    for (const [path, mode, content] of new Map(files.map((each) => [each[0], each])).values()) {
      let file = resolve(folder, path);
      if (!collect.some((each) => isWithin(join(folder, each), file))) continue;
      const { dir, name, ext } = parse(file);
      for (let to = name; taken.has(file);) file = join(dir, (to += `.${domain}`) + ext);
      taken.add(file);
      mkdirSync(dir, { recursive: true });
      // A file that is there already would keep its own mode.
      rmSync(file, { force: true });
      writeFileSync(file, content, { mode: mode & 0o777 });
    }
  };
  onStage?.('collecting files');
  await fetch('dom0');
  for (const { key, name, status, isFull } of machine.guests.values()) {
    if (status === 'destroyed' || !isFull) continue;
    await fetch(name, key).catch((error: unknown) => {
      onStage?.(`the files of ${name} are lost: ${(error as Error).message}`);
    });
  }
}

export async function runOnXen(options: Settled): Promise<LabResult> {
  const { command, onStage } = options;
  const inputs = findInputs(options);
  const missing = inputs.findings.filter(({ ok }) => !ok);
  if (missing.length > 0) {
    throw new Error(missing.map(({ name, detail }) => `${name}: ${detail}`).join('\n'));
  }
  onStage?.(`booting Linux ${inputs.kernel!.release} on ${inputs.findings.at(-1)!.detail}`);
  const machine = await boot(inputs, options);
  let outcome: Outcome = { status: STATUS.failed };
  try {
    if (!machine.isRunning) throw new Error('The machine has stopped.');
    onStage?.(command ? `running ${command[0]!}` : 'this shell is in dom0');
    outcome = await runCommand(options, runInDom0.bind(null, machine));
    if (options.collect.length > 0) await collect(machine, options);
    machine.stop();
  } catch (error) {
    machine.stop({ status: STATUS.failed, problem: (error as Error).message });
  }
  await machine.ended;
  return { ...outcome, ...machine.failure, console: machine.lastLines };
}
