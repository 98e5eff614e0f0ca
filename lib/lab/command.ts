// The user's command in domain 0, on Xen or on a bus.
import type { Readable } from 'node:stream';

import { onAbort } from '../support/abort';
import { printable } from '../support/text';
import { DOM0 } from './guest-options';
import { type LabResult, placeOf, type Settled, STATUS } from './options';
import { PACKAGE, readPolicy } from './policy';
import { type RemoteProcess, statusOf } from './processes';
import type { Call, Plan } from './supervisor';

export type Outcome = Omit<LabResult, 'console'>;

/** Where the command runs. */
export interface Site {
  /** Calls the supervisor. */
  ask(call: Call): Promise<unknown>;
  /** Starts a shell if the options have no command. */
  run(options: Settled): Promise<Outcome>;
  /** Xen only. Brings files back, and calls back as soon as it has written some. */
  collect?(onWritten?: (paths: string[]) => void): Promise<void>;
  /** Xen only. Resolves when the machine is gone. */
  ended?: Promise<unknown>;
}

/** It reads the policies, and throws if one is wrong. */
export function planOf(options: Settled): Plan {
  const { folder, guests } = options;
  const home = placeOf(options, PACKAGE);
  const domains = Object.entries({ ...guests, [DOM0]: options });
  const daemons = domains.map(
    ([name, { policy }]) => [name, readPolicy(folder, home, policy)] as const,
  );
  return { home, guests, daemons: Object.fromEntries(daemons) };
}

export function timedOut(what: string, ms: number): Required<Outcome> {
  return { status: STATUS.timedOut, problem: `the ${what} took more than ${ms / 1000} s` };
}

export function failed(error: unknown): Outcome {
  return { status: STATUS.failed, problem: (error as Error).message };
}

/** For what the user must see, unlike a stage. */
export function tell({ stderr = process.stderr }: Settled, lines: string[]): void {
  for (const line of lines) stderr.write(`xen-argo lab: ${printable(line)}\n`);
}

/** pipeline() would leave listeners on a stream that stays open. */
async function copy(from: Readable, to: NodeJS.WritableStream): Promise<void> {
  for await (const part of from) await new Promise((done) => to.write(part as Buffer, done));
}

/**
 * Joins a program to the user's streams, and holds it to the time limit. When the lab is told to
 * stop, the program has `graceMs` to end by itself.
 */
export async function attend(
  child: RemoteProcess,
  options: Settled,
  graceMs: number,
): Promise<Outcome> {
  const { stdin, stdout = process.stdout, stderr = process.stderr, timeout, signal } = options;
  // A terminal is left alone: reading it would stop a lab that runs in the background.
  const input = (stdin as NodeJS.ReadStream | undefined)?.isTTY ? undefined : stdin;
  if (input) input.pipe(child.stdin);
  else child.stdin.end();
  const outputs = Promise.allSettled([copy(child.stdout, stdout), copy(child.stderr, stderr)]);
  let failure: Outcome | undefined;
  const onTimeout = (): void => {
    if (child.kill('SIGKILL')) failure = timedOut('command', timeout);
  };
  const timer = timeout ? setTimeout(onTimeout, timeout) : undefined;
  const stop = (): void => {
    child.kill(['SIGINT', 'SIGKILL'].find((name) => name === signal?.reason) as NodeJS.Signals);
    setTimeout(() => child.kill('SIGKILL'), graceMs).unref();
  };
  if (signal?.aborted) child.kill('SIGKILL');
  const stopListening = onAbort(signal, stop);
  const ending = await child.closed;
  stopListening();
  clearTimeout(timer);
  input?.unpipe(child.stdin).pause();
  await outputs;
  return failure ?? { status: statusOf(ending) };
}

/** `takePatch` gives what has changed in the project since the last run. */
export async function runCommand(
  site: Site,
  options: Settled,
  takePatch?: () => string,
): Promise<Outcome> {
  await site.ask({ action: 'prepare', plan: planOf(options), patch: takePatch?.() });
  const { command, shellOnFailure, stdin = process.stdin, signal, onStage } = options;
  const shell = { ...options, command: undefined, stdin, timeout: 0 };
  onStage?.(command ? `running ${command[0]!}` : 'this shell is in dom0');
  if (!command) return site.run(shell);
  const outcome = await site.run(shellOnFailure ? { ...options, stdin: undefined } : options);
  if (outcome.status === 0 || signal?.reason === 'SIGKILL') return outcome;
  tell(options, (await site.ask({ action: 'evidence' })) as string[]);
  if (!shellOnFailure || signal?.aborted) return outcome;
  const why = outcome.problem ?? `the command ended with ${outcome.status}`;
  onStage?.(`${why}. This shell is in dom0`);
  await site.run(shell);
  return outcome;
}
