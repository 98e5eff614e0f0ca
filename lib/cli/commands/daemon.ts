import { setTimeout as sleep } from 'node:timers/promises';

import type { Command } from 'commander';

import { daemon } from '../../bundle';
import { isSameFile } from '../../support/files';
import * as settings from '../../support/settings';
import { backendOptions, path, repeated, socketPath, UsageError } from '../arguments';
import { complain, complainSparingly, printable, say } from '../messages';
import { handleOf } from '../stdio/descriptors';
import { onStopSignal } from '../stop';
import { announceReady, takePassedSockets } from '../systemd';

/** How long a stop waits for whoever reads the log. */
const FLUSH_MS = 1000;

interface Options {
  policy: string[];
  socket?: string;
  audit?: string;
}

/** Node has a terminal block, and any process that shares a pipe can make that block too. */
function neverBlock(stream: NodeJS.WriteStream): void {
  const write = stream.write.bind(stream);
  stream.on('error', () => undefined);
  stream.write = ((...args: Parameters<typeof write>) => {
    handleOf(stream)?.setBlocking(false);
    return write(...args);
  }) as typeof write;
}

/** A path such as /dev/stdout cannot be opened if it is a socket, and is not ours to set aside. */
function trailAt(file: string | undefined): string | NodeJS.WriteStream {
  if (file === undefined) return process.stderr;
  return [process.stderr, process.stdout].find(({ fd }) => isSameFile(file, fd)) ?? file;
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
  const outputs = [process.stdout, process.stderr];
  outputs.forEach(neverBlock);
  const starting = daemon().startDaemon({
    open,
    policy,
    socket: passedSocket() ?? socket ?? namedSocket,
    audit: trailAt(audit),
    onError: complainSparingly,
  });
  // A signal that comes while it starts is acted on afterwards.
  const whenRunning = (act: (running: Awaited<typeof starting>) => unknown) => (): void =>
    void starting.then(act, () => undefined);
  const reload = whenRunning(async (running) => {
    try {
      await running.reload();
      complain(`reloaded ${policy.join(', ')}`);
    } catch (error) {
      complain(error);
      complain('the last good policy stays in force');
    }
  });
  const stop = whenRunning(async (running) => {
    await running.close().catch(complain);
    const flushes = outputs.map((output) => new Promise((resolve) => output.write('', resolve)));
    await Promise.race([Promise.all(flushes), sleep(FLUSH_MS)]);
    process.exit();
  });
  process.removeAllListeners('SIGHUP').on('SIGHUP', reload);
  onStopSignal(['SIGTERM', 'SIGINT'], stop);

  const { socket: at, backend, domain } = await starting;
  const where = typeof at === 'number' ? 'the socket from systemd' : printable(at);
  say(`listening on ${where}, for domain ${domain} on the ${backend} backend`);
  announceReady();
}

export function define(command: Command): void {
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
    .option('--audit <file>', 'where to record who talks to whom. Default: stderr', path)
    .action(run);
}
