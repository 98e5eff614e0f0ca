import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { constants } from 'node:os';

import type { Command } from 'commander';

import type { ArgoStream } from '..';
import { integer, UsageError } from './arguments';
import { codeOf, complain } from './output';
import { addPeerOptions, listen, oneStream, openArgo, type PeerOptions, withArgo } from './peers';

interface ExecOptions extends PeerOptions {
  keepOpen?: boolean;
  maxConnections: number;
}

const hangUps = new Set<() => void>();

/** Resolves to the command's exit status. */
async function run(stream: ArgoStream, [file, ...args]: [string, ...string[]]): Promise<number> {
  const closed = new Promise((resolve) => stream.on('close', resolve));
  let failure: Error | undefined;
  stream.on('error', (error) => (failure = stream.readableEnded ? undefined : error));
  const child = spawn(file, args, {
    stdio: ['pipe', 'pipe', 'inherit'],
    env: {
      ...process.env,
      XEN_ARGO_PEER_DOMAIN: String(stream.remoteDomain),
      XEN_ARGO_PEER_PORT: String(stream.remotePort),
    },
  });
  try {
    await once(child, 'spawn');
  } catch (error) {
    stream.destroy();
    throw new Error(`cannot run ${file}: ${codeOf(error) ?? 'unknown error'}`, { cause: error });
  }

  const hangUp = (): void => void child.kill('SIGHUP');
  hangUps.add(hangUp);
  stream.pipe(child.stdin).on('error', () => stream.resume());
  // With the driver an end closes both ways, so it has to wait for the command to exit.
  child.stdout.pipe(stream, { end: stream.extended });
  void closed.then(() => {
    // Input that was cut short must not pass for complete.
    if (!stream.readableEnded) hangUp();
    child.stdin.end();
    child.stdout.destroy();
  });

  const [status, signal] = (await once(child, 'close')) as [number | null, NodeJS.Signals];
  hangUps.delete(hangUp);
  stream.unpipe().resume();
  stream.destroySoon();
  await closed;
  if (failure) throw failure;
  return status ?? 128 + constants.signals[signal];
}

export function defineExec(program: Command): void {
  addPeerOptions(program.command('exec'))
    .description("join a command's stdin and stdout to a peer")
    .argument(
      '<command...>',
      'run without a shell, with XEN_ARGO_PEER_DOMAIN and XEN_ARGO_PEER_PORT set',
    )
    .option('-k, --keep-open', 'with -l: run it for every connection, not just the first')
    .option('--max-connections <count>', 'with -k: how many may run at once', integer(1, 65536), 64)
    .passThroughOptions()
    .action(async (words: [string, ...string[]], options: ExecOptions, command: Command) => {
      if (options.keepOpen && !options.listen) throw new UsageError('-k needs -l');
      process.on('exit', () => {
        for (const hangUp of hangUps) hangUp();
      });
      if (!options.keepOpen) {
        await withArgo(command, async (argo) => {
          process.exitCode = await run(await oneStream(argo, options), words);
        });
        return;
      }
      const server = (await openArgo(command)).createServer({ allowHalfOpen: true }, (stream) => {
        // A command can outlive its stream, so the server's own count would bound nothing.
        if (hangUps.size >= options.maxConnections) stream.destroy();
        else run(stream, words).catch(complain);
      });
      server.maxConnections = options.maxConnections;
      await listen(server, options);
    });
}
