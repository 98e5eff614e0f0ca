import { type ChildProcessByStdio, spawn } from 'node:child_process';
import { once } from 'node:events';
import type { Readable, Writable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';

import type { Command } from 'commander';

import type { ArgoStream } from '../..';
import { unlessFailing } from '../../support/failures';
import { duration, integer, UsageError } from '../arguments';
import { onDeparture } from '../departures';
import { codeOf, complain, complainSparingly, messageOf, statusOf } from '../messages';
import { addPeerOptions, oneStream, openArgo, type PeerOptions, serve, withArgo } from '../peers';
import type { Serve } from '../shares';
import { affordableConnections, pendingReset } from '../stdio/descriptors';
import { onEnd, Pump } from '../stdio/pump';
import { announceReady, takePassedSockets } from '../systemd';

/** The command's stdin and stdout, and on the driver its stream. */
const DESCRIPTORS_EACH = 3;

const DEFAULT_GRACE_MS = 5000;
/** How long a command has between SIGHUP and SIGKILL. */
const KILL_AFTER_MS = 2000;
const LOOK_EVERY_MS = 100;
/** The end of a command's output can reach us this much sooner than the news that it has exited. */
const EXIT_NEWS_MS = 100;
/** How long a silent peer has to ask for a receipt, after the command has failed. */
const ASK_WITHIN_MS = 250;

const MEANINGS: Partial<Record<string, string>> = {
  EMFILE: ' (too many open files)',
  ENFILE: ' (too many open files in the system)',
  EAGAIN: ' (too many processes)',
  ENOMEM: ' (out of memory)',
};

interface ExecOptions extends PeerOptions {
  keepOpen?: boolean;
  maxConnections: number;
  grace?: number;
}

type Words = [file: string, ...args: string[]];
type Child = ChildProcessByStdio<Writable, Readable, null>;

/** The commands that run, and whether each has a session of its own. */
const running = new Map<Child, boolean>();

/** With -k, it also reaches the processes that the command has started. */
function signal(child: Child, name: NodeJS.Signals): void {
  // They may all have ended.
  unlessFailing(() => (running.get(child) ? process.kill(-child.pid!, name) : child.kill(name)));
}

async function start([file, ...args]: Words, stream: ArgoStream, detached = false): Promise<Child> {
  const env = {
    ...process.env,
    XEN_ARGO_PEER_DOMAIN: String(stream.remoteDomain),
    XEN_ARGO_PEER_PORT: String(stream.remotePort),
    XEN_ARGO_PEER_NAME: stream.remoteName,
  };
  try {
    const child = spawn(file, args, { stdio: ['pipe', 'pipe', 'inherit'], detached, env });
    await once(child, 'spawn');
    running.set(child, detached);
    return child.once('close', () => running.delete(child));
  } catch (error) {
    stream.destroy();
    const code = codeOf(error) ?? messageOf(error);
    throw new Error(`cannot run ${file}: ${code}${MEANINGS[code] ?? ''}`, { cause: error });
  }
}

/** For when its peer has gone. The command may go on for as long as `mayFinish` says. */
async function hangUp(child: Child, mayFinish: () => boolean): Promise<void> {
  while (running.has(child) && mayFinish()) await sleep(LOOK_EVERY_MS, undefined, { ref: false });
  if (!running.has(child)) return;
  complainSparingly(`hanging up on ${child.spawnfile} (pid ${child.pid!}): its peer has gone`);
  signal(child, 'SIGHUP');
  setTimeout(signal, KILL_AFTER_MS, child, 'SIGKILL').unref();
}

/** Resolves, at the command's exit, to whether it has read all that was written to its stdin. */
function hasReadAll(child: Child): Promise<boolean> {
  const { stdin } = child;
  const close = stdin._destroy.bind(stdin);
  // Only our end of that socket can tell, and Node would close it as soon as it has been ended.
  stdin._destroy = (_error, done) => {
    done(null);
  };
  return new Promise((resolve) => {
    child.once('exit', () => {
      resolve(!pendingReset(stdin));
      close(null, () => undefined);
    });
  });
}

/** Resolves to the command's exit status. */
async function run(
  stream: ArgoStream,
  words: Words,
  { keepOpen, grace = DEFAULT_GRACE_MS }: ExecOptions,
  isPlaceNeeded = (): boolean => false,
): Promise<number> {
  const closed = new Promise((resolve) => stream.on('close', resolve));
  let failure: Error | undefined;
  stream.on('error', (error) => (failure = stream.readableEnded ? undefined : error));
  stream.receipts.ask();
  const child = await start(words, stream, keepOpen);

  const isInputRead = hasReadAll(child);
  const input: Pump = new Pump(stream, child.stdin, () => {
    input.release();
  });
  onEnd(stream, () => child.stdin.end());
  onDeparture(stream, input.release);
  const feed = new Pump(child.stdout, stream);
  // With the driver an end closes both ways, so it has to wait for the command to exit.
  if (stream.extended) {
    child.stdout.on('end', () => {
      const isRunning = (): boolean => child.signalCode === null && child.exitCode === null;
      setTimeout(() => isRunning() && stream.end(), EXIT_NEWS_MS).unref();
    });
  }
  void closed.then(async () => {
    // Input that was cut short must not pass for complete.
    if (!stream.readableEnded) signal(child, 'SIGHUP');
    child.stdin.end();
    await feed.settle(false);
    child.stdout.destroy();
    const hasWork = stream.readableEnded && stream.bytesRead > 0;
    const deadline = performance.now() + grace;
    await hangUp(child, () => performance.now() < deadline || (hasWork && !isPlaceNeeded()));
  });

  const [status, cause] = (await once(child, 'close')) as [number | null, NodeJS.Signals];
  stream.receipts.send(status === 0 && (await isInputRead) && input.upToDate);
  input.release();
  const { receipts } = stream;
  const isSilent = !receipts.isWanted && stream.bytesRead === 0 && stream.readable;
  if (status && receipts.hasAsked && isSilent) await sleep(ASK_WITHIN_MS);
  // A peer that wants a receipt learns of a failure from that. Any other needs a reset, if there is one.
  const mayEnd = status === 0 || (status !== null && (receipts.isWanted || !stream.extended));
  if (mayEnd || !stream.writable) {
    stream.destroySoon();
  } else {
    if (status === null)
      complainSparingly(`${words[0]} died of ${cause}, so its peer gets a reset`);
    stream.write('', () => stream.destroy());
  }
  await closed;
  if (failure && !status) throw failure;
  if (status === 0 && !(feed.upToDate && stream.isDelivered)) {
    throw new Error(`the peer left, or failed, before it had taken all that ${words[0]} wrote`);
  }
  return status ?? statusOf(cause);
}

export function define(exec: Command): void {
  addPeerOptions(exec)
    .description("join a command's stdin and stdout to a peer")
    .argument(
      '<command...>',
      'run without a shell, with XEN_ARGO_PEER_DOMAIN, _PORT and (if known) _NAME set',
    )
    .option('-k, --keep-open', 'with -l: run it for every connection, not just the first')
    .option('--max-connections <count>', 'with -k: how many may run at once', integer(1, 65536), 64)
    .option(
      '--grace <seconds>',
      'the least time a command has once its peer has gone (default: 5)',
      duration,
    )
    .passThroughOptions()
    .action(async (words: Words, options: ExecOptions) => {
      if (options.keepOpen && !options.listen) throw new UsageError('-k needs -l');
      if (words[0].trim() === '') throw new UsageError('the name of the command is empty');
      // We have no use for them, and the command does not inherit them.
      takePassedSockets();
      process.on('exit', () => {
        for (const child of running.keys()) signal(child, 'SIGHUP');
      });
      if (!options.keepOpen) {
        await withArgo(exec, async (argo) => {
          process.exitCode = await run(await oneStream(argo, options), words, options);
        });
        return;
      }
      const argo = await openArgo(exec);
      const places = Math.min(options.maxConnections, affordableConnections(DESCRIPTORS_EACH));
      const handle: Serve = (stream, isPlaceNeeded) => run(stream, words, options, isPlaceNeeded);
      await serve(argo, options, places, handle, places);
      if (places < options.maxConnections) {
        complain(`the limit on open files allows only ${places} connections at once`);
      }
      announceReady();
    });
}
