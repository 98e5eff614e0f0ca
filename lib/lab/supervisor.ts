// Owns the guests, so that every process of the command sees the same ones. On Xen it runs in dom0.
import { once } from 'node:events';
import { chmodSync } from 'node:fs';
import { createServer, type Server } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';

import { type DaemonPlan, startDaemon } from './daemon';
import { Evidence } from './evidence';
import { DOM0, type GuestOptions, type GuestType } from './guest-options';
import type { ProcessCall, Runner } from './processes';
import { answerCalls, encode, keepLines, type Send, VERSION } from './wire';

/** A guest that takes longer to end its programs is taken for hung. */
const SWEEP_MS = 30_000;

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

/** What each run starts with. */
export interface Plan {
  /** Where the domains have this package. */
  home: string;
  guests: Record<string, GuestOptions>;
  daemons: Record<string, DaemonPlan | undefined>;
}

export type Call =
  | { action: 'hello' }
  | { action: 'prepare'; plan: Plan; patch?: string | undefined }
  | { action: 'evidence' }
  | { action: 'reset' }
  | { action: 'create'; name: string; options: GuestOptions; daemon?: DaemonPlan | undefined }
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

/** Xen or a bus. */
export interface Platform extends Omit<Hello, 'version'> {
  dom0: Runner;
  newDomain(state: GuestState, options: GuestOptions, report: Report): Domain;
  /** Where the daemon of the guest with that key has its socket. dom0's key is 0. */
  daemonFolder(key: number): string;
}

/** dom0 or a guest. */
interface Place {
  state: Pick<GuestState, 'key' | 'name'>;
  domain: { runner: Runner };
  daemon?: DaemonPlan | undefined;
  /** The variables that send its programs through its daemon. */
  env?: Record<string, string> | undefined;
  /** Calls to its programs wait for this while it is paused or saved. */
  hold?: Promise<void>;
}

interface Guest extends Place {
  state: GuestState;
  domain: Domain;
  options: GuestOptions;
  lines: string[];
  lastChange?: Promise<unknown>;
  release?: () => void;
}

async function ask({ domain: { runner }, hold }: Place, call: ProcessCall): Promise<unknown> {
  await hold;
  return runner(call);
}

const patch = (place: Place, patch: string): Promise<unknown> =>
  ask(place, { action: 'patch', id: '', folder: '/', patch });

let lastKey = 0;

export class Supervisor {
  private readonly dom0: Place;
  private readonly guests = new Map<number | undefined, Guest>();
  private readonly clients = new Set<Send<News>>();
  private readonly evidence = new Evidence();
  private plan: Plan = { home: '', guests: {}, daemons: {} };
  /** What has changed in the project since the boot. A guest boots with the project as it was. */
  private readonly patches: string[] = [];

  constructor(private readonly platform: Platform) {
    this.dom0 = { state: { key: 0, name: DOM0 }, domain: { runner: platform.dom0 } };
  }

  async listen(path: string): Promise<Server> {
    const server = createServer((socket) => {
      this.serve(socket.unref(), (text) => socket.writable && socket.write(text));
    });
    await once(server.listen(path), 'listening');
    chmodSync(path, 0o600);
    return server;
  }

  /** A client's programs end with it. Its guests stay, for the next process or for a shell. */
  serve(input: NodeJS.ReadableStream, write: (text: string) => unknown): void {
    const send = (message: object): void => void write(encode(message));
    const [client, used] = [`${++lastKey}-`, new Set<number | undefined>()];
    const answer = (call: Call): Promise<unknown> => {
      if ('id' in call) used.add(call.key);
      return this.answer('id' in call ? { ...call, id: client + call.id } : call);
    };
    answerCalls(input, answer, send);
    this.clients.add(send);
    for (const { state, lines } of this.guests.values()) send({ state, lines });
    input.on('close', () => {
      this.clients.delete(send);
      void Promise.allSettled([...used].map((key) => answer({ action: 'abandon', id: '', key })));
    });
  }

  async answer(call: Call): Promise<unknown> {
    const { backend, cpus } = this.platform;
    if (call.action === 'hello') return { version: VERSION, backend, cpus };
    if (call.action === 'create') return this.create(call.name, call.options, call.daemon);
    if (call.action === 'prepare') return this.prepare(call.plan, call.patch);
    if (call.action === 'reset') return this.reset();
    if (call.action === 'evidence') return this.evidence.take();
    if ('id' in call && call.key === undefined) return ask(this.dom0, this.route(this.dom0, call));
    const guest = this.guests.get(call.key);
    if (!guest && call.action === 'destroy') return undefined;
    if (!guest) throw new Error('The guest has been destroyed.');
    if ('id' in call) return this.askOnRecord(guest, this.route(guest, call));
    if (call.action === 'stopped') return guest.domain.stopped();
    return this.change(guest, call.action, call.keepId);
  }

  /** Sends a program through the daemon of its own domain. */
  private route(place: Place, call: ProcessCall): ProcessCall {
    if (call.action !== 'spawn') return call;
    // A test may pass on all of its own variables.
    const { XEN_ARGO_BACKEND, XEN_ARGO_DAEMON, ...others } = call.env ?? {};
    const areDom0s = isDeepStrictEqual({ XEN_ARGO_BACKEND, XEN_ARGO_DAEMON }, this.dom0.env);
    return { ...call, env: { ...place.env, ...(areDom0s ? others : call.env) } };
  }

  private askOnRecord(place: Place, call: ProcessCall): Promise<unknown> {
    const answer = ask(place, call);
    void this.evidence.note(place.state.name, call, answer);
    return answer;
  }

  /** Before a run: brings each domain up to date, and starts the guests and daemons that it lacks. */
  private async prepare(plan: Plan, news?: string): Promise<void> {
    this.plan = plan;
    this.evidence.take();
    if (news) this.patches.push(news);
    const places = [this.dom0, ...[...this.guests.values()].filter(({ state }) => state.isFull)];
    const updates = places.map(async (place) => {
      if (news) await patch(place, news);
      await this.startDaemon(place);
    });
    const missing = Object.entries(plan.guests).filter(([name]) => !this.has(name));
    await Promise.all([...updates, ...missing.map((each) => this.create(...each))]);
  }

  /** After a run: leaves only sound guests that are as the plan has them, with no programs. */
  private async reset(): Promise<void> {
    const sweep = { action: 'sweep', id: '', home: this.plan.home } as const;
    const keep = async (guest: Guest): Promise<boolean> => {
      const { state, options, daemon } = guest;
      const isAsked = isDeepStrictEqual(options, this.plan.guests[state.name]) && !daemon;
      if (!isAsked || !state.isFull) return false;
      await this.change(guest, 'unpause');
      const silence = sleep(SWEEP_MS, false, { ref: false });
      return Promise.race([ask(guest, sweep).then(() => true), silence]);
    };
    await ask(this.dom0, sweep);
    const resets = [...this.guests.values()].map(async (guest) => {
      if (!(await keep(guest).catch(() => false))) await this.change(guest, 'destroy');
    });
    await Promise.allSettled(resets);
  }

  private async startDaemon(place: Place): Promise<void> {
    const { name, key } = place.state;
    const daemon = place.daemon ?? new Map(Object.entries(this.plan.daemons)).get(name);
    const runner: Runner = (call) => this.askOnRecord(place, call);
    place.env = daemon && (await startDaemon(runner, this.platform.daemonFolder(key), daemon));
  }

  private has(name: string): boolean {
    return [...this.guests.values()].some(({ state }) => state.name === name);
  }

  /** Resolves to its key. */
  private async create(name: string, options: GuestOptions, daemon?: DaemonPlan): Promise<number> {
    if (this.has(name)) throw new Error(`There is a guest called ${name} already.`);
    const { type = 'pv', tiny, placeholder, mayCrash } = options;
    const [key, isFull] = [++lastKey, !tiny && !placeholder];
    const state: GuestState = { key, name, domain: 0, type, status: 'starting', isFull };
    const lines: string[] = [];
    const domain = this.platform.newDomain(state, options, (line, crash) => {
      keepLines(lines, [line]);
      this.tell({ state, lines: [line] });
      if (crash && !mayCrash) this.tell({ crash: `the guest ${name} ${crash}` });
    });
    const guest = { state, domain, options, daemon, lines };
    this.guests.set(key, guest);
    await this.change(guest, 'start').catch(async (error: unknown) => {
      await this.change(guest, 'destroy');
      throw error;
    });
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
      state.status = action === 'pause' || guest.options.placeholder ? 'paused' : 'running';
    } finally {
      if (action === 'destroy') {
        state.status = 'destroyed';
        this.guests.delete(state.key);
      }
      if (state.status !== 'paused') guest.release?.();
      this.tell({ state });
    }
    if (!['start', 'reboot'].includes(action) || !state.isFull) return;
    for (const each of this.patches) await patch(guest, each);
    await this.startDaemon(guest);
  }
}
