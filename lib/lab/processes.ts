// Programs that run at the other end of a console or a socket. Their output is sent only when it is
// asked for, so a program waits for a slow reader, and nothing on the way holds more than one part.
import { type ChildProcessWithoutNullStreams as Child, spawn } from 'node:child_process';
import { EventEmitter, once } from 'node:events';
import { constants } from 'node:os';
import { PassThrough, type Readable, Writable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';

/** A console drops input that it has no room for, so no more than this is sent at a time. */
const PART = 16_384;
/** More than a program can have left unread at its exit. */
const LEFT_OVER = 8 << 20;
const LAST_OUTPUT_MS = 1000;
const OUTPUTS = ['stdout', 'stderr'] as const;
type Output = (typeof OUTPUTS)[number];

export interface SpawnOptions {
  /** Default: the project's folder. */
  cwd?: string | undefined;
  /** These are added to the guest's own variables. */
  env?: Record<string, string | undefined> | undefined;
  uid?: number | undefined;
  gid?: number | undefined;
}

export interface Launch extends SpawnOptions {
  command: string;
  args: readonly string[];
  /** Its outputs end soon after it does, even if what it has started holds them open. */
  endsAtExit?: boolean;
}

/** A program in a guest. It is used as a `ChildProcess` is. */
export interface GuestProcess extends EventEmitter {
  readonly stdin: Writable;
  readonly stdout: Readable;
  readonly stderr: Readable;
  /** Default `'SIGTERM'`. */
  kill(signal?: NodeJS.Signals): void;
}

/** `spawn` is answered at the exit. Data is in base64, and none means the end of it. */
type Request =
  | ({ action: 'spawn' } & Launch)
  | { action: 'read'; stream: Output }
  | { action: 'write'; data?: string }
  | { action: 'kill'; signal: NodeJS.Signals }
  | { action: 'abandon' };
/** `abandon` is for each program whose id begins with `id`. */
export type ProcessCall = Request & { id: string };
export type Runner = (call: ProcessCall) => Promise<unknown>;
/** `refusal` is for its stderr, if it could not be started. */
export type Ending = [code: number | null, signal: NodeJS.Signals | null, refusal?: string];

/** As a shell reports it. */
export function statusOf([code, signal]: Ending): number {
  return code ?? 128 + constants.signals[signal ?? 'SIGKILL'];
}

/** As in a shell, when it cannot start a program. */
export function refused(command: string, error: unknown): Ending {
  return (error as NodeJS.ErrnoException).code === 'ENOENT'
    ? [127, null, `${command}: there is no such program, or no such working folder\n`]
    : [126, null, `${command}: it cannot be run: ${(error as Error).message}\n`];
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
  private readonly id = String(++lastId);
  private readonly exit = new AbortController();

  constructor(
    private readonly runner: Runner,
    launch: Launch,
  ) {
    super();
    this.closed = this.run(launch);
  }

  kill(signal: NodeJS.Signals = 'SIGTERM'): void {
    if (!Object.hasOwn(constants.signals, signal)) {
      throw new TypeError(`There is no signal called ${signal}.`);
    }
    void this.ask({ action: 'kill', signal });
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
    for (let data; (data = await this.ask({ action: 'read', stream: name }));) {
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

export function spawnHere({ command, args, cwd, env, uid, gid }: Launch, detached = false): Child {
  return spawn(command, args, { cwd, env: { ...process.env, ...env }, uid, gid, detached });
}

/** Passes on what has been written so far. The rest is dropped, and its writer goes on. */
async function cutOff(from: Readable, to: Writable): Promise<void> {
  await sleep(LAST_OUTPUT_MS, undefined, { ref: false });
  const pass = (data: Buffer): boolean => to.write(data);
  from.unpipe(to).on('data', pass).resume();
  await nextTurn();
  from.off('data', pass);
  to.end();
}

/** The end that runs the programs. */
export function localRunner(start: (launch: Launch) => Child): Runner {
  const running = new Map<string, { child: Child } & Record<Output, PassThrough>>();

  async function run(id: string, launch: Launch): Promise<unknown> {
    const child = start(launch);
    if (child.pid === undefined) await once(child, 'spawn');
    child.stdin.on('error', () => undefined);
    const [stdout, stderr] = OUTPUTS.map((name) => child[name].pipe(new PassThrough()));
    const entry = { child, stdout: stdout!, stderr: stderr! };
    running.set(id, entry);
    const parts = Object.values(entry).map((part) => once(part, 'close'));
    void Promise.allSettled(parts).then(() => running.delete(id));
    const ending = await once(child, 'exit');
    if (launch.endsAtExit) for (const name of OUTPUTS) void cutOff(child[name], entry[name]);
    return ending;
  }

  async function abandon(prefix: string): Promise<void> {
    const exits = [];
    for (const [id, { child, stdout, stderr }] of running) {
      if (!id.startsWith(prefix)) continue;
      if (child.kill('SIGKILL')) exits.push(once(child, 'exit'));
      for (const stream of [child.stdout, child.stderr, stdout, stderr]) stream.destroy();
    }
    await Promise.all(exits);
  }

  return async (call) => {
    if (call.action === 'spawn') return run(call.id, call).catch(refused.bind(null, call.command));
    if (call.action === 'abandon') return abandon(call.id);
    const entry = running.get(call.id);
    if (!entry) return undefined;
    if (call.action === 'kill') return entry.child.kill(call.signal);
    if (call.action === 'read') {
      const parts = entry[call.stream].iterator({ destroyOnReturn: false });
      for await (const part of parts) return (part as Buffer).toString('base64');
      return undefined;
    }
    const { stdin } = entry.child;
    if (call.data === undefined) stdin.end();
    else await new Promise((done) => stdin.write(call.data, 'base64', done));
    return undefined;
  };
}
