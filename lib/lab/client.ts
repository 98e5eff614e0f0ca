// What the command sees of the lab.
import { once } from 'node:events';
import { connect, type Socket } from 'node:net';

import * as settings from '../support/settings';
import * as validate from '../support/validate';
import { checkGuest, type GuestOptions, type GuestType, text, texts } from './guest-options';
import { PACKAGE, readPolicy } from './policy';
import {
  type GuestProcess,
  type Launch,
  RemoteProcess,
  type SpawnOptions,
  statusOf,
} from './processes';
import type { Call, Change, GuestState, Hello, News, StopReason } from './supervisor';
import { Connection, keepLines, VERSION } from './wire';

export interface ExecOptions extends SpawnOptions {
  /** Its standard input. Default: none. */
  input?: string | Uint8Array | undefined;
  /** Of its outputs. Default `'utf8'`. */
  encoding?: BufferEncoding | undefined;
}

export type ForBytes = Omit<ExecOptions, 'encoding'> & { encoding: 'buffer' };

export interface ExecResult<Output = string> {
  /** As a shell gives it: 127 if there is no such program, and 128 + N after signal N. */
  status: number;
  signal: NodeJS.Signals | null;
  stdout: Output;
  stderr: Output;
}

export interface Guest {
  readonly name: string;
  /** Its id, which a reboot or a restore changes. */
  readonly domain: number;
  readonly type: GuestType;
  /** The last lines that its kernel has printed. A guest on a bus has none. */
  readonly console: readonly string[];
  /** Runs a program to its end. It resolves whatever the status is, also after `timeout`. */
  exec(command: string, args?: readonly string[], options?: ExecOptions): Promise<ExecResult>;
  exec(command: string, args: readonly string[], options: ForBytes): Promise<ExecResult<Buffer>>;
  /** The program ends, at the latest, with its guest or with the process that started it. */
  spawn(command: string, args?: readonly string[], options?: SpawnOptions): GuestProcess;
  /** Saves and restores it. Its programs go on, under a new id unless `keepId` is set. */
  restore(options?: { keepId?: boolean | undefined }): Promise<void>;
  /** Migrates it live, to the same host. */
  migrate(): Promise<void>;
  /** Its programs end, and it starts anew under a new id. */
  reboot(): Promise<void>;
  pause(): Promise<void>;
  unpause(): Promise<void>;
  destroy(): Promise<void>;
  /** Xen only. Resolves, once the guest has stopped by itself, to why it did. */
  stopped(): Promise<StopReason>;
  /** As destroy(), for `await using`. */
  [Symbol.asyncDispose](): Promise<void>;
}

export interface Lab {
  readonly backend: 'xen' | 'software';
  /** How many CPUs the machine has. */
  readonly cpus: number;
  readonly guests: Guest[];
  /** It throws if there is none of that name. */
  guest(name: string): Guest;
  /** Resolves when the guest can run programs. It lasts until it is destroyed or the lab ends. */
  create(name: string, options?: GuestOptions): Promise<Guest>;
  /** Kills the programs that were started through this object. The guests stay. */
  close(): Promise<void>;
  /** As close(), for `await using`. */
  [Symbol.asyncDispose](): Promise<void>;
}

type Known = Guest & GuestState & { console: string[] };

function launchOf(command: string, args: unknown = [], options: SpawnOptions = {}): Launch {
  const {
    cwd,
    env,
    uid,
    gid,
    timeout = 0,
    signal,
    killSignal,
  } = validate.object('options', options);
  if (cwd !== undefined) text('cwd', cwd);
  if (env) validate.object('env', env);
  if (uid !== undefined) validate.uint32('uid', uid);
  if (gid !== undefined) validate.uint32('gid', gid);
  validate.abortSignal('signal', signal);
  const limits = { timeout: validate.milliseconds('timeout', timeout), signal, killSignal };
  const program = { command: text('command', command), args: texts('args', args) };
  return { ...program, cwd, env, uid, gid, ...limits };
}

function guestOf(connection: Connection<Call>, state: GuestState): Known {
  const { key, name } = state;
  const change = (action: Change, keepId = false) =>
    connection.call({ action, key, keepId }) as Promise<void>;

  function start(launch: Launch): RemoteProcess {
    if (guest.status === 'destroyed') throw new Error(`${name} has been destroyed.`);
    if (connection.closedBecause) throw new Error(connection.closedBecause);
    return new RemoteProcess((call) => connection.call({ ...call, key }), launch);
  }

  const guest: Known = {
    ...state,
    console: [],
    spawn: (command, args, options) => start(launchOf(command, args, options)),
    async exec(command: string, args?: unknown, options: ExecOptions | ForBytes = {}) {
      const { input = '', encoding } = validate.object('options', options);
      const bytes = typeof input === 'string' ? input : validate.bytes('input', input);
      const child = start({ ...launchOf(command, args, options), endsAtExit: true });
      const [[ending, ...outputs]] = await Promise.all([child.result(bytes), once(child, 'exit')]);
      const decode = (data: Buffer) => (encoding === 'buffer' ? data : data.toString(encoding));
      const [stdout, stderr] = outputs.map(decode) as [never, never];
      return { status: statusOf(ending), signal: ending[1], stdout, stderr };
    },
    restore: async (options = {}) =>
      change('restore', validate.flag('keepId', validate.object('options', options).keepId)),
    migrate: () => change('migrate'),
    reboot: () => change('reboot'),
    pause: () => change('pause'),
    unpause: () => change('unpause'),
    destroy: () => change('destroy'),
    stopped: () => connection.call({ action: 'stopped', key }) as Promise<StopReason>,
    [Symbol.asyncDispose]: () => change('destroy'),
  };
  return guest;
}

let mochaEnded: Promise<void> | undefined;

/**
 * mocha does not force an exit, so the program of a test that has timed out would keep it for ever.
 * It has no hook after the global teardown, but what it does then is to listen for 'exit'.
 */
function endOfMocha(): Promise<void> {
  const { after } = globalThis as { after?: (hook: () => void) => void };
  return (mochaEnded ??= new Promise((resolve) => {
    const onListener = (event: string): void => {
      if (event === 'exit') resolve();
    };
    after?.(() => void process.on('newListener', onListener));
  }));
}

async function labAt(socket: Socket): Promise<Lab> {
  const known = new Map<number, Known>();
  const connection = new Connection<Call>(
    (line) => socket.write(line),
    // An idle lab does not keep a test runner from exiting.
    (isBusy) => (isBusy || socket.writableEnded ? socket.ref() : socket.unref()),
  );
  connection.listen(socket, ({ state, lines = [] }: News) => {
    if (!state) return;
    const guest = known.get(state.key) ?? guestOf(connection, state);
    known.set(state.key, Object.assign(guest, state));
    keepLines(guest.console, lines);
  });
  socket.on('close', connection.close.bind(connection, 'The lab has ended.'));

  async function close(): Promise<void> {
    connection.close('The lab has been closed.');
    if (!socket.closed) await once(socket.ref().end(), 'close');
  }

  const { version, backend, cpus } = (await connection.call({ action: 'hello' })) as Hello;
  if (version !== VERSION) {
    await close();
    throw new Error('This lab is of another release of xen-argo. Start it with "npx xen-argo".');
  }
  void endOfMocha().then(close);
  const lab: Lab = {
    backend,
    cpus,
    get guests() {
      return [...known.values()].filter(({ status }) => ['running', 'paused'].includes(status));
    },
    guest(name) {
      const found = lab.guests.find((each) => each.name === name);
      if (found) return found;
      const names = lab.guests.map((each) => each.name).join(', ') || 'none';
      throw new Error(
        `The lab has no guest called ${name}: it has ${names}. Name it in --guests, or create it.`,
      );
    },
    async create(name, options = {}) {
      checkGuest(name, options);
      const daemon = readPolicy(process.cwd(), PACKAGE, options.policy);
      const key = await connection.call({ action: 'create', name, options, daemon });
      return known.get(key as number)!;
    },
    close,
    [Symbol.asyncDispose]: close,
  };
  return lab;
}

/** Call it inside the command that `xen-argo lab` runs. */
export async function openLab(): Promise<Lab> {
  const path = settings.variable('XEN_ARGO_LAB');
  if (!path) {
    throw new Error(
      'This program is not in domain 0 of a lab. Run it with "xen-argo lab --software -- COMMAND", ' +
        'or with --xen IMAGE for real Xen.',
    );
  }
  const socket = connect(path);
  await once(socket, 'connect').catch((cause: unknown) => {
    throw new Error(`The lab does not answer: ${(cause as Error).message}`, { cause });
  });
  return labAt(socket);
}
