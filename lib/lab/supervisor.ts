// Owns the guests, so that every process of the command sees the same ones. On Xen it runs in dom0.
import { once } from 'node:events';
import { createServer, type Server } from 'node:net';

import type { GuestOptions, GuestType } from './guest-options';
import { type GuestProcess, ProcessServer } from './processes';
import { encode, type Launch, type ProcessRequest, readMessages, type Send } from './wire';

export const CONSOLE_LINES = 10_000;
/** It changes when a program of one release could not use the lab of another. */
export const VERSION = 1;

export type StopReason = 'poweroff' | 'reboot' | 'crash';

/** A guest as Xen or a bus has it. It is asked to do one thing at a time. */
export interface Domain {
  readonly id: number;
  readonly type: GuestType;
  start(): Promise<void>;
  spawn(launch: Launch): GuestProcess;
  restore(keepId: boolean): Promise<void>;
  migrate(): Promise<void>;
  reboot(): Promise<void>;
  pause(): Promise<void>;
  unpause(): Promise<void>;
  destroy(): Promise<void>;
  stopped(): Promise<StopReason>;
}

export interface DomainEvents {
  onLine: Send<string>;
  onCrash: Send<string>;
}

export interface Machine {
  backend: 'xen' | 'software';
  cpus: number;
}

export interface Host extends Machine {
  newDomain(name: string, options: GuestOptions, events: DomainEvents): Domain;
  /** Runs a program in domain 0. */
  spawn(launch: Launch): GuestProcess;
}

export interface GuestState {
  /** Unlike a name or an id, it never passes to another guest. */
  key: number;
  name: string;
  domain: number;
  type: GuestType;
  status: 'running' | 'paused' | 'destroyed';
  /** Whether it runs Node, and has the project. */
  isFull: boolean;
}

type Change = 'restore' | 'migrate' | 'reboot' | 'pause' | 'unpause' | 'destroy';

export type Call =
  | { action: 'hello' }
  | { action: 'create'; name: string; options: GuestOptions }
  | { action: Change | 'stopped'; key: number; keepId?: boolean };

export interface Hello extends Machine {
  version: number;
  guests: { state: GuestState; lines: string[] }[];
}

export type News =
  | { call: number; value?: unknown; error?: string }
  | { state: GuestState }
  | { key: number; name: string; line: string }
  | { crash: string };

interface Entry {
  state: GuestState;
  domain: Domain;
  lines: string[];
  hasStarted: boolean;
  /** The status that it has after a boot. */
  first: GuestState['status'];
  /** The last change that was asked for. */
  busy: Promise<unknown>;
}

export class Supervisor {
  private readonly guests = new Map<number, Entry>();
  private readonly clients = new Set<Send<News>>();
  private lastKey = 0;

  constructor(private readonly host: Host) {}

  async listen(path: string): Promise<Server> {
    const server = createServer((socket) => {
      socket.on('error', () => undefined).unref();
      this.serve(socket, (text) => socket.writable && socket.write(text));
    });
    await once(server.listen(path), 'listening');
    return server;
  }

  /** A client's processes end with it. Its guests stay, for the next process or for a shell. */
  serve(input: NodeJS.ReadableStream, write: (text: string) => unknown): void {
    const send = (message: object): void => void write(encode(message));
    const processes = new ProcessServer((launch) => this.spawn(launch), send);
    this.clients.add(send);
    readMessages(input, (request: ProcessRequest | (Call & { call: number })) => {
      if ('id' in request) {
        processes.take(request);
        return;
      }
      const { call } = request;
      void this.answer(request)
        .then(
          (value) => ({ call, value }),
          (error: unknown) => ({ call, error: (error as Error).message }),
        )
        .then(send);
    });
    input.on('close', () => {
      this.clients.delete(send);
      processes.killAll();
    });
  }

  async create(name: string, options: GuestOptions): Promise<GuestState> {
    if ([...this.guests.values()].some(({ state }) => state.name === name)) {
      throw new Error(`There is a guest called ${name} already.`);
    }
    const key = ++this.lastKey;
    const lines: string[] = [];
    const domain = this.host.newDomain(name, options, {
      onLine: (line) => {
        if (lines.push(line) > CONSOLE_LINES) lines.shift();
        this.tell({ key, name, line });
      },
      onCrash: (how) => {
        if (!options.mayCrash) this.tell({ crash: `the guest ${name} ${how}` });
      },
    });
    const isFull = !options.tiny && !options.placeholder;
    const status: Entry['first'] = options.placeholder ? 'paused' : 'running';
    const state: GuestState = { key, name, domain: 0, type: domain.type, status, isFull };
    const entry = { state, domain, lines, hasStarted: false, first: status, busy: domain.start() };
    this.guests.set(key, entry);
    await entry.busy.catch((error: unknown) => {
      this.guests.delete(key);
      throw error;
    });
    entry.hasStarted = true;
    state.domain = domain.id;
    this.tell({ state });
    return state;
  }

  private tell(news: News): void {
    for (const send of this.clients) send(news);
  }

  private spawn({ guest, ...launch }: Launch): GuestProcess {
    return guest === undefined ? this.host.spawn(launch) : this.entry(guest).domain.spawn(launch);
  }

  private entry(key: number): Entry {
    const entry = this.guests.get(key);
    if (!entry) throw new Error('The guest has been destroyed.');
    return entry;
  }

  private async answer(call: Call): Promise<unknown> {
    if (call.action === 'hello') {
      const { backend, cpus } = this.host;
      const started = [...this.guests.values()].filter((each) => each.hasStarted);
      const guests = started.map(({ state, lines }) => ({ state, lines }));
      return { version: VERSION, backend, cpus, guests } satisfies Hello;
    }
    if (call.action === 'create') return this.create(call.name, call.options);
    const { action, key, keepId = false } = call;
    if (action === 'destroy' && !this.guests.has(key)) return undefined;
    const entry = this.entry(key);
    if (action === 'stopped') return entry.domain.stopped();
    const done = entry.busy.then(() => this.change(entry, action, keepId));
    entry.busy = done.catch(() => undefined);
    return done;
  }

  private async change(entry: Entry, action: Change, keepId: boolean): Promise<void> {
    const { state, domain } = entry;
    const { key, name, status } = state;
    if (status === 'destroyed') {
      if (action === 'destroy') return;
      throw new Error('The guest has been destroyed.');
    }
    const isPaused = status === 'paused';
    if (action === (isPaused ? 'pause' : 'unpause')) return;
    if (isPaused && (action === 'restore' || action === 'migrate')) {
      throw new Error(`${name} is paused, and a guest has to run to be saved.`);
    }
    try {
      await (action === 'restore' ? domain.restore(keepId) : domain[action]());
      if (action === 'pause') state.status = 'paused';
      if (action === 'unpause') state.status = 'running';
      if (action === 'reboot') state.status = entry.first;
    } finally {
      if (action === 'destroy') {
        state.status = 'destroyed';
        this.guests.delete(key);
      }
      state.domain = domain.id;
      this.tell({ state });
    }
  }
}
