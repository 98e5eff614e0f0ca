// Brings a machine up, with its guests.
import { onAbort } from '../../support/abort';
import { failed, type Outcome, timedOut } from '../command';
import { type Settled, STATUS } from '../options';
import { HEARTBEAT } from '../wire';
import type { Inputs } from './inputs';
import { Machine } from './machine';

const REMINDER_MS = 20_000;
/** Xen and Linux print a line every few seconds while they boot, even on a busy host. */
const STANDSTILL_MS = 60_000;
const TRY_EMULATION = 'The lab chose KVM, which may be the cause: --accelerator tcg emulates.';

async function bringUp(machine: Machine, { guests, toolstack, onStage }: Settled): Promise<void> {
  const awaited = new Set<string>();
  const track = async (name: string, work: Promise<unknown>): Promise<void> => {
    awaited.add(name);
    await work;
    awaited.delete(name);
    onStage?.(`${name} is up`);
  };
  const remind = (): void => onStage?.(`waiting for ${[...awaited].join(', ')}`);
  const reminder = setInterval(remind, REMINDER_MS);
  const startToolstack = (): unknown =>
    toolstack !== false && machine.perform({ command: 'start-toolstack', args: [] });
  const create = ([name, options]: [string, object]): Promise<void> =>
    track(name, machine.connection.call({ action: 'create', name, options }));
  try {
    await track('dom0', machine.connection.answerTo(HEARTBEAT.call).then(startToolstack));
    await Promise.all(Object.entries(guests).map(create));
  } catch (error) {
    machine.stop(failed(error));
  }
  clearInterval(reminder);
}

/**
 * If the boot fails, the machine has stopped and has a `failure`. One that stands still is begun
 * again, with twice the patience, in case the host is only slow.
 */
export async function boot(inputs: Inputs, options: Settled): Promise<Machine> {
  const { bootTimeout, signal, onStage } = options;
  const deadline = performance.now() + bootTimeout;
  for (let patience = STANDSTILL_MS; ; patience *= 2) {
    const machine = new Machine(inputs, options);
    const problem = `the boot has printed nothing for ${patience / 1000} s`;
    const standstill: Outcome = { status: STATUS.timedOut, problem };
    machine.watch(patience, standstill);
    const limit = machine.limit(deadline - performance.now(), timedOut('boot', bootTimeout));
    const stop = machine.stop.bind(machine, failed(new Error('the boot was interrupted')));
    if (signal?.aborted) stop();
    await bringUp(machine, options).finally(onAbort(signal, stop));
    clearTimeout(limit);
    const { failure } = machine;
    if (failure === standstill) {
      onStage?.(`${problem} since "${machine.lastLines.at(-1) ?? ''}", and is begun again`);
      await machine.ended;
      continue;
    }
    if (failure && inputs.shape!.isKvmOurChoice) {
      machine.failure = { ...failure, problem: `${failure.problem!}\n${TRY_EMULATION}` };
    }
    return machine;
  }
}
