// What the command sees of the lab.
import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import { text as readText } from 'node:stream/consumers';

import * as settings from '../support/settings';
import * as validate from '../support/validate';
import { Connection, type Notice } from './connection';
import { checkGuest, type GuestOptions, type GuestType, text, texts } from './guest-options';
import { ending, type GuestProcess, statusOf } from './processes';
import { CONSOLE_LINES, type GuestState, type Hello, type StopReason, VERSION } from './supervisor';

export interface SpawnOptions {
  /** Default: the project's folder. */
  cwd?: string | undefined;
  /** These are added to the guest's own variables. */
  env?: Record<string, string | undefined> | undefined;
  uid?: number | undefined;
  gid?: number | undefined;
}

export interface ExecOptions extends SpawnOptions {
  /** Its standard input. Default: none. */
  input?: string | Uint8Array | undefined;
}

export interface ExecResult {
  /** As a shell gives it: 127 if there is no such program, and 128 + N after signal N. */
  status: number;
  signal: NodeJS.Signals | null;
  stdout: string;
  stderr: string;
}

export interface Guest {
  readonly name: string;
  /** Its id, which a reboot or a restore changes. */
  readonly domain: number;
  readonly type: GuestType;
  /** The last lines that its kernel has printed. A guest on a bus has none. */
  readonly console: readonly string[];
  /** Runs a program to its end. It resolves whatever the status is. */
  exec(command: string, args?: readonly string[], options?: ExecOptions): Promise<ExecResult>;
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

class LabGuest implements Guest {
  constructor(
    private readonly connection: Connection,
    public state: GuestState,
    readonly console: string[],
  ) {}

  get name(): string {
    return this.state.name;
  }

  get domain(): number {
    return this.state.domain;
  }

  get type(): GuestType {
    return this.state.type;
  }

  spawn(command: string, args: readonly string[] = [], options: SpawnOptions = {}): GuestProcess {
    const { cwd, env, uid, gid } = validate.object('options', options);
    if (this.state.status === 'destroyed') throw new Error(`${this.name} has been destroyed.`);
    return this.connection.spawn({
      guest: this.state.key,
      command: text('command', command),
      args: texts('args', args),
      cwd: cwd === undefined ? cwd : text('cwd', cwd),
      env: env && validate.object('env', env),
      uid: uid === undefined ? uid : validate.uint32('uid', uid),
      gid: gid === undefined ? gid : validate.uint32('gid', gid),
    });
  }

  async exec(
    command: string,
    args?: readonly string[],
    options?: ExecOptions,
  ): Promise<ExecResult> {
    const { input = '' } = options ?? {};
    const bytes = typeof input === 'string' ? input : validate.bytes('input', input);
    const child = this.spawn(command, args, options);
    child.stdin.end(bytes);
    const [stdout, stderr, [code, signal]] = await Promise.all([
      readText(child.stdout),
      readText(child.stderr),
      ending(child),
    ]);
    return { status: statusOf(code, signal), signal, stdout, stderr };
  }

  async restore(options: { keepId?: boolean | undefined } = {}): Promise<void> {
    const keepId = validate.flag('keepId', validate.object('options', options).keepId);
    await this.connection.call({ action: 'restore', key: this.state.key, keepId });
  }

  readonly migrate = this.action('migrate');
  readonly reboot = this.action('reboot');
  readonly pause = this.action('pause');
  readonly unpause = this.action('unpause');
  readonly destroy = this.action('destroy');
  readonly [Symbol.asyncDispose] = this.destroy;

  stopped(): Promise<StopReason> {
    return this.connection.call({ action: 'stopped', key: this.state.key }) as Promise<StopReason>;
  }

  private action(action: 'migrate' | 'reboot' | 'pause' | 'unpause' | 'destroy') {
    return async (): Promise<void> => {
      await this.connection.call({ action, key: this.state.key });
    };
  }
}

class OpenLab implements Lab {
  backend: Lab['backend'] = 'xen';
  cpus = 0;
  private readonly connection: Connection;
  private readonly known = new Map<number, LabGuest>();
  /** A guest prints before it is known to have booted. */
  private readonly consoles = new Map<number, string[]>();

  constructor(private readonly socket: Socket) {
    this.connection = new Connection(socket, socket, {
      onNotice: this.hear.bind(this),
      // An idle lab does not keep a test runner from exiting.
      onBusy: (isBusy) => (isBusy ? socket.ref() : socket.unref()),
    });
    socket.on('close', () => {
      this.connection.close('The lab has ended.');
    });
  }

  async greet(): Promise<this> {
    const hello = (await this.connection.call({ action: 'hello' })) as Hello;
    if (hello.version !== VERSION) {
      await this.close();
      throw new Error('This lab is of another release of xen-argo. Start it with "npx xen-argo".');
    }
    [this.backend, this.cpus] = [hello.backend, hello.cpus];
    for (const { state, lines } of hello.guests) {
      this.consoles.set(state.key, lines);
      if (!this.known.has(state.key)) this.hear({ state });
    }
    return this;
  }

  get guests(): Guest[] {
    return [...this.known.values()].filter(({ state }) => state.status !== 'destroyed');
  }

  guest(name: string): Guest {
    const found = this.guests.find((each) => each.name === name);
    if (found) return found;
    const names = this.guests.map((each) => each.name).join(', ') || 'none';
    throw new Error(
      `The lab has no guest called ${name}: it has ${names}. Name it in --guests, or create it.`,
    );
  }

  async create(name: string, options: GuestOptions = {}): Promise<Guest> {
    checkGuest(name, options);
    const state = await this.connection.call({ action: 'create', name, options });
    return this.known.get((state as GuestState).key)!;
  }

  async close(): Promise<void> {
    this.connection.close('The lab has been closed.');
    if (!this.socket.closed) await once(this.socket.ref().end(), 'close');
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  private consoleOf(key: number): string[] {
    const lines = this.consoles.get(key) ?? [];
    this.consoles.set(key, lines);
    return lines;
  }

  private hear(notice: Notice): void {
    if ('line' in notice) {
      const lines = this.consoleOf(notice.key);
      if (lines.push(notice.line) > CONSOLE_LINES) lines.shift();
    } else if ('state' in notice) {
      const { state } = notice;
      const guest =
        this.known.get(state.key) ??
        new LabGuest(this.connection, state, this.consoleOf(state.key));
      guest.state = state;
      this.known.set(state.key, guest);
    }
  }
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
  return new OpenLab(socket).greet();
}
