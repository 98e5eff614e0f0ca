import { type ChildProcessByStdio, spawn } from 'node:child_process';
import { once } from 'node:events';
import type { Readable, Writable } from 'node:stream';

import type { Command } from 'commander';

import type { ArgoStream } from '..';
import { integer, UsageError } from './arguments';
import { affordableConnections } from './descriptors';
import { Feed } from './feed';
import { codeOf, complain, messageOf, statusOf } from './messages';
import { addPeerOptions, oneStream, openArgo, type PeerOptions, serve, withArgo } from './peers';
import { announceReady, takePassedSockets } from './systemd';

/** The command's stdin and stdout, and on the driver its stream. */
const DESCRIPTORS_EACH = 3;

const MEANINGS: Partial<Record<string, string>> = {
  EMFILE: ' (too many open files)',
  ENFILE: ' (too many open files in the system)',
  EAGAIN: ' (too many processes)',
  ENOMEM: ' (out of memory)',
};

interface ExecOptions extends PeerOptions {
  keepOpen?: boolean;
  maxConnections: number;
}

type Words = [file: string, ...args: string[]];
type Child = ChildProcessByStdio<Writable, Readable, null>;

const running = new Set<Child>();

async function start([file, ...args]: Words, stream: ArgoStream): Promise<Child> {
  try {
    const child = spawn(file, args, {
      stdio: ['pipe', 'pipe', 'inherit'],
      env: {
        ...process.env,
        XEN_ARGO_PEER_DOMAIN: String(stream.remoteDomain),
        XEN_ARGO_PEER_PORT: String(stream.remotePort),
      },
    });
    await once(child, 'spawn');
    return child;
  } catch (error) {
    stream.destroy();
    const code = codeOf(error) ?? messageOf(error);
    throw new Error(`cannot run ${file}: ${code}${MEANINGS[code] ?? ''}`, { cause: error });
  }
}

/** Resolves to the command's exit status. */
async function run(stream: ArgoStream, words: Words): Promise<number> {
  const closed = new Promise((resolve) => stream.on('close', resolve));
  let failure: Error | undefined;
  stream.on('error', (error) => (failure = stream.readableEnded ? undefined : error));
  const child = await start(words, stream);

  running.add(child);
  stream.pipe(child.stdin).on('error', () => stream.resume());
  const feed = new Feed(child.stdout, stream);
  // With the driver an end closes both ways, so it has to wait for the command to exit.
  if (stream.extended) child.stdout.on('end', () => stream.end());
  void closed.then(async () => {
    // Input that was cut short must not pass for complete.
    if (!stream.readableEnded) child.kill('SIGHUP');
    child.stdin.end();
    await feed.settle(false);
    child.stdout.destroy();
  });

  const [status, signal] = (await once(child, 'close')) as [number | null, NodeJS.Signals];
  running.delete(child);
  stream.unpipe().resume();
  stream.destroySoon();
  await closed;
  if (failure) throw failure;
  if (status === 0 && !feed.upToDate) {
    throw new Error(`the peer left before it had taken all that ${words[0]} wrote`);
  }
  return status ?? statusOf(signal);
}

export function define(exec: Command): void {
  addPeerOptions(exec)
    .description("join a command's stdin and stdout to a peer")
    .argument(
      '<command...>',
      'run without a shell, with XEN_ARGO_PEER_DOMAIN and XEN_ARGO_PEER_PORT set',
    )
    .option('-k, --keep-open', 'with -l: run it for every connection, not just the first')
    .option('--max-connections <count>', 'with -k: how many may run at once', integer(1, 65536), 64)
    .passThroughOptions()
    .action(async (words: Words, options: ExecOptions) => {
      if (options.keepOpen && !options.listen) throw new UsageError('-k needs -l');
      if (words[0].trim() === '') throw new UsageError('the name of the command is empty');
      // We have no use for them, and the command does not inherit them.
      takePassedSockets();
      process.on('exit', () => {
        for (const child of running) child.kill('SIGHUP');
      });
      if (!options.keepOpen) {
        await withArgo(exec, async (argo) => {
          process.exitCode = await run(await oneStream(argo, options), words);
        });
        return;
      }
      const argo = await openArgo(exec);
      const places = Math.min(options.maxConnections, affordableConnections(DESCRIPTORS_EACH));
      await serve(argo, options, { places }, (stream) => run(stream, words));
      if (places < options.maxConnections) {
        complain(`the limit on open files allows only ${places} connections at once`);
      }
      announceReady();
    });
}
