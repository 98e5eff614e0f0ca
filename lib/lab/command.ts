// The user's command in domain 0, on Xen or on a bus.
import type { Readable, Writable } from 'node:stream';
import { pipeline } from 'node:stream/promises';

import { type LabResult, type Settled, STATUS } from './options';
import { type Ending, statusOf } from './processes';

export type Outcome = Omit<LabResult, 'console'>;

/** A stream that it has inherited is null. */
interface Started {
  stdin: Writable | null;
  stdout: Readable | null;
  stderr: Readable | null;
  closed: Promise<Ending>;
  kill(signal: NodeJS.Signals): unknown;
}

export function timedOut(what: string, ms: number): Required<Outcome> {
  return { status: STATUS.timedOut, problem: `the ${what} took more than ${ms / 1000} s` };
}

/** Joins a program to the user's streams, and holds it to the time limit. */
export async function attend(child: Started, options: Settled): Promise<Outcome> {
  const { stdin, stdout = process.stdout, stderr = process.stderr, timeout } = options;
  // A terminal is left alone: reading it would stop a lab that runs in the background.
  const input = child.stdin && !(stdin as NodeJS.ReadStream | undefined)?.isTTY ? stdin : undefined;
  child.stdin?.on('error', () => undefined);
  if (input) input.pipe(child.stdin!);
  else child.stdin?.end();
  const outputs = Promise.allSettled([
    child.stdout && pipeline(child.stdout, stdout, { end: false }),
    child.stderr && pipeline(child.stderr, stderr, { end: false }),
  ]);
  let failure: Outcome | undefined;
  const onTimeout = (): void => {
    failure = timedOut('command', timeout);
    child.kill('SIGKILL');
  };
  const timer = timeout ? setTimeout(onTimeout, timeout) : undefined;
  const ending = await child.closed;
  clearTimeout(timer);
  input?.unpipe(child.stdin!).pause();
  await outputs;
  if (ending[2]) stderr.write(ending[2]);
  return failure ?? { status: statusOf(ending) };
}

/** `run` starts a shell if its options have no command. */
export async function runCommand(
  options: Settled,
  run: (options: Settled) => Promise<Outcome>,
): Promise<Outcome> {
  const { command, shellOnFailure, stdin = process.stdin, onStage } = options;
  const shell = { ...options, command: undefined, stdin, timeout: 0 };
  if (!command) return run(shell);
  if (!shellOnFailure) return run(options);
  const outcome = await run({ ...options, stdin: undefined });
  if (outcome.status === 0) return outcome;
  const why = outcome.problem ?? `the command ended with ${outcome.status}`;
  onStage?.(`${why}. This shell is in dom0`);
  await run(shell);
  return outcome;
}
