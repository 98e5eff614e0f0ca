#!/usr/bin/env node
import { readFileSync } from 'node:fs';
import { constants } from 'node:os';
import { join } from 'node:path';

import { Command, CommanderError } from 'commander';

import { addBackendOptions, UsageError } from './arguments';
import { defineCat } from './cat';
import { defineDoctor } from './doctor';
import { defineExec } from './exec';
import { codeOf, complain } from './output';
import { defineProbe } from './probe';
import { defineProxy } from './proxy';
import { defineRings } from './rings';
import { defineTtcp } from './ttcp';

const USAGE_STATUS = 2;

function createProgram(): Command {
  const manifest = readFileSync(join(__dirname, '..', '..', 'package.json'), 'utf8');
  const program = new Command('xen-argo')
    .description('Talk to other Xen domains over Argo.')
    .version((JSON.parse(manifest) as { version: string }).version)
    .enablePositionalOptions()
    .showSuggestionAfterError(false)
    .exitOverride()
    .configureOutput({
      outputError: (text) => {
        complain(text.replace(/^error: /, ''));
      },
    });
  const commands = [
    defineDoctor,
    defineCat,
    defineExec,
    defineProxy,
    defineTtcp,
    defineProbe,
    defineRings,
  ];
  for (const define of commands) define(program);
  for (const command of [program, ...program.commands]) addBackendOptions(command);
  return program;
}

function fail(error: unknown): void {
  if (error instanceof CommanderError) {
    process.exitCode = error.exitCode && USAGE_STATUS;
    return;
  }
  complain(error);
  // What has been received still goes out first.
  process.stdout.write('', () => process.exit(error instanceof UsageError ? USAGE_STATUS : 1));
}

// Exiting releases our rings. Dying of the signal would leave them to be reclaimed.
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const) {
  process.on(signal, () => process.exit(128 + constants.signals[signal]));
}
process.stderr.on('error', () => undefined);
process.stdout.on('error', (error) => {
  if (codeOf(error) === 'EPIPE') process.exit();
  complain(error);
  process.exit(1);
});
process.on('uncaughtException', fail);
createProgram().parseAsync().catch(fail);
