// Owns the guests, so that every process of the command sees the same ones. On Xen it runs in dom0.
import { once } from 'node:events';
import { createServer, type Server } from 'node:net';

import type { GuestOptions, GuestType } from './guest-options';
import type { ProcessCall, Runner } from './processes';
import { answerCalls, encode, keepLines, type Send, VERSION } from './wire';

export type StopReason = 'poweroff' | 'reboot' | 'crash';
export type Change = 'start' | 'restore' | 'migrate' | 'reboot' | 'pause' | 'unpause' | 'destroy';

export interface GuestState {
  /** Unlike a name or an id, it never passes to another guest. */
  key: number;
  name: string;
  domain: number;
  type: GuestType;
  status: 'starting' | 'running' | 'paused' | 'destroyed';
  /** Whether it runs Node, and has the project. */
  isFull: boolean;
}

export type Call =
  | { action: 'hello' }
  | { action: 'create'; name: string; options: GuestOptions }
  | { action: Change | 'stopped'; key: number; keepId?: boolean }
  /** Without a key it is for dom0. */
  | (ProcessCall & { key?: number | undefined });

export interface Hello {
  version: number;
  backend: 'xen' | 'software';
  cpus: number;
}

/** What each client is told of a guest: its state, more of its console, and how it has crashed. */
export interface News {
  state?: GuestState;
  lines?: string[];
  crash?: string;
}

/** A guest as Xen or a bus has it. It is asked to do one thing at a time. */
export interface Domain extends Record<Change, (keepId?: boolean) => unknown> {
  /** For the programs of its present boot. */
  runner: Runner;
  stopped(): Promise<StopReason>;
}

/** Takes a line of a guest's console, and how it has crashed if the line shows that. */
export type Report = (line: string, crash?: string) => void;

interface Guest {
  state: GuestState;
  domain: Domain;
  lines: string[];
  isPlaceholder: boolean;
  lastChange?: Promise<unknown>;
  /** Calls to its programs wait for this while it is paused or saved. */
  hold?: Promise<void>;
  release?: () => void;
}

async function ask({ domain: { runner }, hold }: Guest, call: ProcessCall): Promise<unknown> {
  await hold;
  return runner(call);
}

let lastKey = 0;

export class Supervisor {
  private readonly guests = new Map<number | undefined, Guest>();
  private readonly clients = new Set<Send<News>>();

  constructor(
    private readonly machine: Omit<Hello, 'version'>,
    private readonly newDomain: (
      state: GuestState,
      options: GuestOptions,
      report: Report,
    ) => Domain,
  ) {}

  async listen(path: string): Promise<Server> {
    const server = createServer((socket) => {
      this.serve(socket.unref(), (text) => socket.writable && socket.write(text));
    });
    await once(server.listen(path), 'listening');
    return server;
  }

  /** A client's programs end with it. Its guests stay, for the next process or for a shell. */
  serve(input: NodeJS.ReadableStream, write: (text: string) => unknown, dom0?: Runner): void {
    const send = (message: object): void => void write(encode(message));
    const [client, used] = [`${++lastKey}-`, new Set<Guest>()];
    const answer = async (call: Call): Promise<unknown> => {
      if (call.action === 'hello') return { version: VERSION, ...this.machine };
      if (call.action === 'create') return this.create(call.name, call.options);
      if ('id' in call && call.key === undefined) return dom0?.(call);
      const guest = this.guests.get(call.key);
      if (!guest && call.action === 'destroy') return undefined;
      if (!guest) throw new Error('The guest has been destroyed.');
      if (call.action === 'stopped') return guest.domain.stopped();
      if (!('id' in call)) return this.change(guest, call.action, call.keepId);
      used.add(guest);
      return ask(guest, { ...call, id: client + call.id });
    };
    answerCalls(input, answer, send);
    this.clients.add(send);
    for (const { state, lines } of this.guests.values()) send({ state, lines });
    input.on('close', () => {
      this.clients.delete(send);
      void Promise.allSettled(
        [...used].map((guest) => ask(guest, { action: 'abandon', id: client })),
      );
    });
  }

  /** Resolves to its key. */
  async create(name: string, options: GuestOptions): Promise<number> {
    if ([...this.guests.values()].some(({ state }) => state.name === name)) {
      throw new Error(`There is a guest called ${name} already.`);
    }
    const { type = 'pv', tiny, placeholder = false, mayCrash } = options;
    const [key, isFull] = [++lastKey, !tiny && !placeholder];
    const state: GuestState = { key, name, domain: 0, type, status: 'starting', isFull };
    const lines: string[] = [];
    const domain = this.newDomain(state, options, (line, crash) => {
      keepLines(lines, [line]);
      this.tell({ state, lines: [line] });
      if (crash && !mayCrash) this.tell({ crash: `the guest ${name} ${crash}` });
    });
    const guest = { state, domain, lines, isPlaceholder: placeholder };
    this.guests.set(key, guest);
    await this.change(guest, 'start');
    return key;
  }

  private tell(news: News): void {
    for (const send of this.clients) send(news);
  }

  private change(guest: Guest, action: Change, keepId = false): Promise<unknown> {
    const before = Promise.allSettled([guest.lastChange]);
    return (guest.lastChange = before.then(() => this.perform(guest, action, keepId)));
  }

  private async perform(guest: Guest, action: Change, keepId: boolean): Promise<void> {
    const { state } = guest;
    const [isPaused, saves] = [state.status === 'paused', ['restore', 'migrate'].includes(action)];
    if (state.status === 'destroyed') {
      if (action === 'destroy') return;
      throw new Error('The guest has been destroyed.');
    }
    if (action === (isPaused ? 'pause' : 'unpause')) return;
    if (isPaused && saves) {
      throw new Error(`${state.name} is paused, and a guest has to run to be saved.`);
    }
    if (saves || action === 'pause') guest.hold = new Promise((done) => (guest.release = done));
    try {
      await guest.domain[action](keepId);
      state.status = action === 'pause' || guest.isPlaceholder ? 'paused' : 'running';
    } finally {
      if (action === 'destroy' || state.status === 'starting') {
        state.status = 'destroyed';
        this.guests.delete(state.key);
      }
      if (state.status !== 'paused') guest.release?.();
      this.tell({ state });
    }
  }
}
