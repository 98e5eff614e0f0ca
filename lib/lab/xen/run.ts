// The lab on real Xen, from the host's side.
import { join, parse, resolve } from 'node:path';

import { onAbort } from '../../support/abort';
import { attend, failed, type Outcome, type Site, timedOut } from '../command';
import { isWithin, type LabResult, type Settled, STATUS } from '../options';
import { applyChanges, unpack } from '../patch';
import { boot } from './boot';
import { findInputs } from './inputs';
import type { Machine } from './machine';
import { shellAtTerminal } from './terminal';

/** How long dom0 has to report that the command's time is up. */
const ANSWER_MS = 20_000;
/** How long the command has for its report after Ctrl-C. */
const GRACE_MS = 10_000;
/** How long the lab has from then on, in case dom0 is past answering. */
const STOP_MS = 60_000;

async function runInDom0(machine: Machine, options: Settled): Promise<Outcome> {
  const { stdin, timeout } = options;
  if (!options.command && stdin === process.stdin && process.stdin.isTTY) {
    return { status: await shellAtTerminal(machine, options.signal) };
  }
  const [command = '', ...args] = options.command ?? ['sh'];
  const child = machine.spawn({ command, args, isJob: true });
  // dom0 may be past answering when the command is killed.
  const limit = timeout && machine.limit(timeout + ANSWER_MS, timedOut('command', timeout));
  void child.closed.then(clearTimeout.bind(null, limit));
  const outcome = await attend(child, options, GRACE_MS);
  if (outcome.problem) machine.failure ??= outcome;
  if (!machine.isRunning) throw new Error('The machine has stopped.');
  const { failure = outcome } = machine;
  // The crash of a guest counts against this run alone.
  if (options.watch) machine.failure = undefined;
  return failure;
}

/** A file whose name another domain's has taken gets its guest's name before the extension. */
async function collect(
  machine: Machine,
  options: Settled,
  onWritten?: (paths: string[]) => void,
): Promise<void> {
  const { folder, collect, onStage } = options;
  if (collect.length === 0) return;
  const launch = { command: '/usr/bin/node', args: ['/lab/collect.js', ...collect] };
  const taken = new Set<string>();
  const fetch = async (domain: string, key?: number): Promise<void> => {
    if (key) await machine.connection.call({ action: 'unpause', key });
    const files = unpack(await machine.perform(launch, key));
    // Folders to collect may overlap.
    for (const [path, mode, content] of new Map(files.map((each) => [each[0], each])).values()) {
      let file = resolve(folder, path);
      if (!collect.some((each) => isWithin(join(folder, each), file))) continue;
      const { dir, name, ext } = parse(file);
      for (let to = name; taken.has(file);) file = join(dir, (to += `.${domain}`) + ext);
      taken.add(file);
      applyChanges(folder, [[file, mode! & 0o777, content]]);
    }
    onWritten?.([...taken]);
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

export async function runOnXen(
  options: Settled,
  use: (site: Site) => Promise<Outcome>,
): Promise<LabResult> {
  const { onStage } = options;
  const inputs = findInputs(options);
  const missing = inputs.findings.filter(({ ok }) => !ok);
  if (missing.length > 0) {
    throw new Error(missing.map(({ name, detail }) => `${name}: ${detail}`).join('\n'));
  }
  onStage?.(`booting Linux ${inputs.kernel!.release} on ${inputs.findings.at(-1)!.detail}`);
  const machine = await boot(inputs, options);
  onAbort(options.signal, () => machine.limit(STOP_MS, timedOut('stop', STOP_MS)));
  let outcome: Outcome = { status: STATUS.failed };
  try {
    if (!machine.isRunning) throw new Error('The machine has stopped.');
    outcome = await use({
      ask: (call) => machine.connection.call(call),
      run: runInDom0.bind(null, machine),
      collect: collect.bind(null, machine, options),
      ended: machine.ended,
    });
    machine.stop();
  } catch (error) {
    machine.stop(failed(error));
  }
  await machine.ended;
  return { ...outcome, ...machine.failure, console: machine.lastLines };
}
