// Programs that run at the other end of a console or a socket.
import { spawn } from 'node:child_process';
import { EventEmitter } from 'node:events';
import { constants } from 'node:os';
import { PassThrough, type Readable, Writable } from 'node:stream';

import type { Launch, ProcessNews, ProcessRequest, Send } from './wire';

/** A console drops input that it has no room for, so no more than this is sent unconfirmed. */
const WINDOW = 16_384;

/** A program in a guest. It is used as a `ChildProcess` is. */
export interface GuestProcess extends EventEmitter {
  readonly stdin: Writable;
  readonly stdout: Readable;
  readonly stderr: Readable;
  /** Default `'SIGTERM'`. */
  kill(signal?: NodeJS.Signals): void;
}

export type Ending = [code: number | null, signal: NodeJS.Signals | null];

/** As a shell reports it. */
export function statusOf(...[code, signal]: Ending): number {
  return code ?? 128 + constants.signals[signal ?? 'SIGKILL'];
}

/** What a shell says, and its status, when it cannot start a program. */
export function refusal(command: string, error: NodeJS.ErrnoException): [string, number] {
  return error.code === 'ENOENT'
    ? [`${command}: there is no such program, or no such working folder\n`, 127]
    : [`${command}: it cannot be run: ${error.message}\n`, 126];
}

class RemoteProcess extends EventEmitter implements GuestProcess {
  readonly stdout = new PassThrough();
  readonly stderr = new PassThrough();
  readonly stdin = new Writable({
    write: (data: Buffer, _, done) => {
      this.feed(data, done);
    },
    final: (done) => {
      this.send({});
      done();
    },
  });
  private unconfirmed = 0;
  private onTaken: (() => void) | undefined;
  private hasEnded = false;

  constructor(private readonly send: Send<Omit<ProcessRequest, 'id'>>) {
    super();
  }

  kill(signal: NodeJS.Signals = 'SIGTERM'): void {
    if (!Object.hasOwn(constants.signals, signal)) {
      throw new TypeError(`There is no signal called ${signal}.`);
    }
    this.send({ signal });
  }

  hear({ stream, data = '', taken, code = null, signal = null }: ProcessNews): void {
    if (stream) {
      this[stream].write(Buffer.from(data, 'base64'));
      return;
    }
    this.hasEnded = !taken;
    const { onTaken } = this;
    this.onTaken = undefined;
    onTaken?.();
    if (taken) return;
    this.stdout.end();
    this.stderr.end();
    setImmediate(() => {
      this.emit('exit', code, signal);
      this.emit('close', code, signal);
    });
  }

  private feed(bytes: Buffer, done: () => void): void {
    if (this.hasEnded || bytes.length === 0) {
      done();
      return;
    }
    const part = bytes.subarray(0, WINDOW - this.unconfirmed);
    this.unconfirmed = (this.unconfirmed + part.length) % WINDOW;
    const confirm = this.unconfirmed === 0;
    if (confirm) this.onTaken = this.feed.bind(this, bytes.subarray(part.length), done);
    this.send({ data: part.toString('base64'), ...(confirm && { confirm }) });
    if (!confirm) done();
  }
}

/** The end that starts programs. */
export class RemoteProcesses {
  private readonly running = new Map<number, RemoteProcess>();
  private lastId = 0;

  constructor(private readonly send: Send<ProcessRequest>) {}

  get count(): number {
    return this.running.size;
  }

  spawn(launch: Launch): GuestProcess {
    const id = ++this.lastId;
    const child = new RemoteProcess((request) => {
      if (this.running.has(id)) this.send({ id, ...request });
    });
    this.running.set(id, child);
    this.send({ id, ...launch });
    return child;
  }

  hear(news: ProcessNews): void {
    const child = this.running.get(news.id);
    if ('code' in news) this.running.delete(news.id);
    child?.hear(news);
  }

  /** The other end is gone, and its processes with it. */
  endAll(): void {
    for (const id of this.running.keys()) this.hear({ id, code: null, signal: 'SIGKILL' });
  }
}

/** The end that runs them. */
export class ProcessServer {
  private readonly running = new Map<number, GuestProcess>();

  constructor(
    private readonly start: (launch: Launch) => GuestProcess,
    private readonly send: Send<ProcessNews>,
  ) {}

  take({ id, data, confirm, signal, command, args = [], ...rest }: ProcessRequest): void {
    const child = this.running.get(id);
    if (command !== undefined) {
      this.launch(id, { command, args, ...rest });
    } else if (signal) {
      child?.kill(signal);
    } else if (data === undefined) {
      child?.stdin.end();
    } else {
      child?.stdin.write(Buffer.from(data, 'base64'), () => {
        if (confirm) this.send({ id, taken: true });
      });
    }
  }

  killAll(): void {
    for (const child of this.running.values()) child.kill('SIGKILL');
  }

  private launch(id: number, launch: Launch): void {
    const refuse = (error: unknown): void => {
      const [words, code] = refusal(launch.command, error as Error);
      this.running.delete(id);
      this.send({ id, stream: 'stderr', data: Buffer.from(words).toString('base64') });
      this.send({ id, code, signal: null });
    };
    try {
      const child = this.start(launch).on('error', refuse);
      this.running.set(id, child);
      for (const stream of ['stdout', 'stderr'] as const) {
        child[stream].on('data', (data: Buffer) => {
          this.send({ id, stream, data: data.toString('base64') });
        });
      }
      child.stdin.on('error', () => undefined);
      child.on('close', (...[code, signal]: Ending) => {
        if (this.running.delete(id)) this.send({ id, code, signal });
      });
    } catch (error) {
      refuse(error);
    }
  }
}

/** A `detached` one leads a process group of its own. */
export function spawnHere(
  { command, args, cwd, env, uid, gid }: Launch,
  detached = false,
): GuestProcess & { pid?: number | undefined } {
  return spawn(command, args, { cwd, env: { ...process.env, ...env }, uid, gid, detached });
}

/** Returns false if the process, or with a negative id its group, is gone. */
export function signalIfAlive(id: number, signal: NodeJS.Signals | 0): boolean {
  try {
    return process.kill(id, signal);
  } catch {
    return false;
  }
}

export function ending(child: EventEmitter): Promise<Ending> {
  return new Promise((resolve) => {
    child.once('close', (...end: Ending) => {
      resolve(end);
    });
  });
}
