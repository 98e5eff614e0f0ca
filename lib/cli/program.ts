import { readFileSync } from 'node:fs';
import { join } from 'node:path';

import { Command, CommanderError } from 'commander';

import { addBackendOptions, UsageError } from './arguments';
import { complain, exitAsIfBy } from './messages';
import { afterOutput, output } from './stdio/output';

const USAGE_STATUS = 2;

const COMMANDS: Record<string, () => Promise<{ define: (command: Command) => void }>> = {
  doctor: () => import('./commands/doctor.js'),
  cat: () => import('./commands/cat.js'),
  exec: () => import('./commands/exec.js'),
  proxy: () => import('./commands/proxy.js'),
  daemon: () => import('./commands/daemon.js'),
  install: () => import('./commands/install.js'),
  uninstall: () => import('./commands/install.js'),
  ttcp: () => import('./commands/ttcp.js'),
  probe: () => import('./commands/probe.js'),
  domains: () => import('./commands/domains.js'),
  policy: () => import('./commands/policy.js'),
  lab: () => import('./commands/lab.js'),
  rings: () => import('./commands/rings.js'),
  connections: () => import('./commands/connections.js'),
  capture: () => import('./commands/capture.js'),
};

/** Only a command that is named need be loaded, except for the list in the help. */
function commandsFor(words: string[]): string[] {
  const all = Object.keys(COMMANDS);
  const named = all.filter((name) => words.includes(name));
  if (named.length > 0 && !['-h', '--help'].includes(words[0]!)) return named;
  return ['-V', '--version'].includes(words[0] ?? '') ? [] : all;
}

async function run(words: string[]): Promise<void> {
  const manifest = readFileSync(join(__dirname, '..', '..', 'package.json'), 'utf8');
  const program = new Command('xen-argo')
    .description('Talk to other Xen domains over Argo.')
    .version((JSON.parse(manifest) as { version: string }).version)
    .enablePositionalOptions()
    .exitOverride()
    .configureOutput({
      writeOut: (text) => output().write(text),
      outputError: (text) => {
        complain(text.replace(/^error: /, ''));
      },
    });
  for (const name of commandsFor(words)) (await COMMANDS[name]!()).define(program.command(name));
  for (const command of [program, ...program.commands]) addBackendOptions(command);
  await program.parseAsync(words, { from: 'user' });
}

function fail(error: unknown): void {
  if (error instanceof CommanderError) {
    process.exitCode = error.exitCode && USAGE_STATUS;
    return;
  }
  complain(error);
  process.exitCode ||= error instanceof UsageError ? USAGE_STATUS : 1;
  // What has been received still goes out first.
  afterOutput(() => process.exit());
}

// Exiting tells our peers at once, and frees the pages. Dying of the signal only unregisters the rings.
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const) process.on(signal, exitAsIfBy);
process.stderr.on('error', () => undefined);
process.on('uncaughtException', fail);
const onStall = (): void => {
  fail(new Error('stopped halfway, with nothing left to wait for'));
};
// Node would exit with 0.
process.once('beforeExit', onStall);
run(process.argv.slice(2))
  .finally(() => process.off('beforeExit', onStall))
  .catch(fail);
