// Programs that run at the other end of a console or a socket. Their output is sent only when it is
// asked for, so a program waits for a slow reader, and nothing on the way holds more than one part.
import { EventEmitter, once } from 'node:events';
import { constants } from 'node:os';
import { PassThrough, type Readable, Writable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { setImmediate as nextTurn } from 'node:timers/promises';

import { abortError, onAbort } from '../support/abort';

/** A console drops input that it has no room for, so no more than this is sent at a time. */
const PART = 16_384;
/** More than a program can have left unread at its exit. */
const LEFT_OVER = 8 << 20;
export const OUTPUTS = ['stdout', 'stderr'] as const;
export type Output = (typeof OUTPUTS)[number];

export interface SpawnOptions {
  /** Default: the project's folder. */
  cwd?: string | undefined;
  /** These are added to the guest's own variables. */
  env?: Record<string, string | undefined> | undefined;
  uid?: number | undefined;
  gid?: number | undefined;
  /** It is killed after so many milliseconds. Default: no limit. */
  timeout?: number | undefined;
  /** Kills it, with an `AbortError`. */
  signal?: AbortSignal | undefined;
  /** What `timeout` and `signal` send. Default `'SIGTERM'`. */
  killSignal?: NodeJS.Signals | undefined;
}

export interface Launch extends Pick<SpawnOptions, 'cwd' | 'env' | 'uid' | 'gid'> {
  command: string;
  args: readonly string[];
  /** Its outputs end soon after it does, even if what it has started holds them open. */
  endsAtExit?: boolean;
  /** As at a terminal, a signal is for its whole process group. The group ends with it. */
  isJob?: boolean;
  /** Which of the runner's own standard descriptors it gets. */
  inherits?: number[];
  /** What to call it, if not by its command line. */
  title?: string;
}

/** A program in a guest. It is used as a `ChildProcess` is. */
export interface GuestProcess extends EventEmitter {
  readonly stdin: Writable;
  readonly stdout: Readable;
  readonly stderr: Readable;
  /** Null while it runs, and if a signal has ended it. */
  readonly exitCode: number | null;
  readonly signalCode: NodeJS.Signals | null;
  readonly killed: boolean;
  /** Default `'SIGTERM'`. False if it has exited already. */
  kill(signal?: NodeJS.Signals): boolean;
}

/** `spawn` is answered at the exit. Data is in base64, and none means the end of it. */
type Request =
  | ({ action: 'spawn' } & Launch)
  | { action: 'read'; stream: Output; isUnwanted: boolean }
  | { action: 'write'; data?: string }
  | { action: 'kill'; signal: NodeJS.Signals }
  /** Kills each program whose id begins with `id`. */
  | { action: 'abandon' }
  /** Kills all programs and what they have started, and frees their rings. `home` is this package. */
  | { action: 'sweep'; home: string }
  | { action: 'patch'; folder: string; patch: string };
export type ProcessCall = Request & { id: string };
export type Runner = (call: ProcessCall) => Promise<unknown>;
/** `refusal` is for its stderr, if it could not be started. */
export type Ending = [code: number | null, signal: NodeJS.Signals | null, refusal?: string];

/** As a shell reports it. */
export function statusOf([code, signal]: Ending): number {
  return code ?? 128 + constants.signals[signal ?? 'SIGKILL'];
}

function checkSignal(signal: NodeJS.Signals): void {
  if (Object.hasOwn(constants.signals, signal)) return;
  throw new TypeError(`There is no signal called ${signal}.`);
}

let lastId = 0;

/** A call fails only when the guest or the lab is gone, and the program with it. */
export class RemoteProcess extends EventEmitter implements GuestProcess {
  readonly stdout = new PassThrough();
  readonly stderr = new PassThrough();
  readonly stdin = new Writable({
    writev: (chunks, done) => void this.feed(chunks.map(({ chunk }) => chunk as Buffer)).then(done),
    final: (done) => void this.ask({ action: 'write' }).then(done.bind(undefined, null)),
  });
  readonly closed: Promise<Ending>;
  exitCode: number | null = null;
  signalCode: NodeJS.Signals | null = null;
  killed = false;
  private readonly id = String(++lastId);
  private readonly exit = new AbortController();

  constructor(
    private readonly runner: Runner,
    { timeout, signal, killSignal = 'SIGTERM', ...launch }: Launch & SpawnOptions,
  ) {
    super();
    checkSignal(killSignal);
    this.closed = this.run(launch);
    const abort = (): unknown => this.kill(killSignal) && this.emit('error', abortError(signal!));
    if (signal?.aborted) process.nextTick(abort);
    const timer = timeout && setTimeout(() => this.kill(killSignal), timeout).unref();
    onAbort(this.exit.signal, onAbort(signal, abort));
    onAbort(this.exit.signal, clearTimeout.bind(null, timer));
  }

  kill(signal: NodeJS.Signals = 'SIGTERM'): boolean {
    checkSignal(signal);
    if (this.exit.signal.aborted) return false;
    void this.ask({ action: 'kill', signal });
    return (this.killed = true);
  }

  result(input?: string | Uint8Array): Promise<[Ending, stdout: Buffer, stderr: Buffer]> {
    this.stdin.end(input);
    return Promise.all([this.closed, buffer(this.stdout), buffer(this.stderr)]);
  }

  private ask(request: Request): Promise<unknown> {
    return this.runner({ id: this.id, ...request }).catch(() => undefined);
  }

  private async run(launch: Launch): Promise<Ending> {
    const exited = this.ask({ action: 'spawn', ...launch }) as Promise<Ending | undefined>;
    const outputs = Promise.all(OUTPUTS.map((name) => this.pull(name)));
    const [code, signal, refusal] = (await exited) ?? [null, 'SIGKILL'];
    [this.exitCode, this.signalCode] = [code, signal];
    this.exit.abort();
    this.emit('exit', code, signal);
    await outputs;
    this.stdout.end();
    this.stderr.end(refusal);
    await nextTurn();
    this.emit('close', code, signal);
    return [code, signal];
  }

  private async pull(name: Output): Promise<void> {
    const stream = this[name].on('close', () => this[name].emit('drain'));
    const read = () => this.ask({ action: 'read', stream: name, isUnwanted: stream.destroyed });
    for (let data; (data = await read());) {
      stream.write(data, 'base64');
      // What is left at the exit is kept for a late reader, and does not hold up 'close'.
      const signal = stream.writableLength < LEFT_OVER ? this.exit.signal : undefined;
      if (stream.writableNeedDrain) await once(stream, 'drain', { signal }).catch(() => undefined);
    }
  }

  private async feed(chunks: Buffer[]): Promise<undefined> {
    const bytes = Buffer.concat(chunks);
    for (let at = 0; at < bytes.length && !this.exit.signal.aborted; at += PART) {
      await this.ask({ action: 'write', data: bytes.toString('base64', at, at + PART) });
    }
  }
}
