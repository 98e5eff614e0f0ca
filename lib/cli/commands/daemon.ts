import type { Command } from 'commander';

import { daemon } from '../../bundle';
import * as settings from '../../support/settings';
import { backendOptions, parser, repeated, socketPath, UsageError } from '../arguments';
import { complain, complainByLine, complainSparingly, printable, say } from '../messages';
import { onStopSignal } from '../stop';
import { announceReady, takePassedSockets } from '../systemd';

interface Options {
  policy: string[];
  socket?: string;
  audit?: string;
}

function passedSocket(): number | undefined {
  const passed = takePassedSockets();
  if (passed.length <= 1) return passed[0]?.fd;
  throw new UsageError(`systemd passed ${passed.length} sockets, and the daemon takes one`);
}

async function run({ policy, socket, audit }: Options, command: Command): Promise<void> {
  const { daemon: namedSocket, ...open } = backendOptions(command);
  const inherited = open.bus ? undefined : settings.variable('XEN_ARGO_BACKEND')?.toLowerCase();
  if ((open.backend ?? inherited) === 'daemon') {
    throw new UsageError('the daemon cannot run on itself. Give it another --backend, or "auto"');
  }
  const starting = daemon().startDaemon({
    open,
    policy: policy as never,
    socket: passedSocket() ?? socket ?? namedSocket,
    audit: audit ?? process.stderr,
    onError: complainSparingly,
  });
  // A signal that comes while it starts is acted on afterwards.
  const whenRunning = (act: (running: Awaited<typeof starting>) => unknown) => (): void =>
    void starting.then(act, () => undefined);
  const reload = whenRunning((running) => {
    const error = running.reload();
    if (error) complainByLine(error);
    complain(error ? 'the last good policy stays in force' : `reloaded ${policy.join(', ')}`);
  });
  const stop = whenRunning((running) => running.close().finally(() => process.exit()));
  process.removeAllListeners('SIGHUP').on('SIGHUP', reload);
  onStopSignal(['SIGTERM', 'SIGINT'], stop);

  try {
    const { socket: at, backend, domain } = await starting;
    const where = typeof at === 'number' ? 'the socket from systemd' : printable(at);
    say(`listening on ${where}, for domain ${domain} on the ${backend} backend`);
    announceReady();
  } catch (error) {
    complainByLine(error);
    process.exitCode = 1;
  }
}

export function define(command: Command): void {
  const path = parser(settings.path);
  command
    .description('let other users of this domain use Argo, as far as a policy allows')
    .requiredOption(
      '--policy <path>',
      'who may do what: a file, or a folder of *.policy files. Repeatable. SIGHUP reloads',
      repeated(path),
    )
    .option(
      '--socket <path>',
      'where to listen. Default: XEN_ARGO_DAEMON, else /run/xen-argo-daemon/socket',
      socketPath,
    )
    .option('--audit <file>', 'where to record each decision. Default: stderr', path)
    .action(run);
}
