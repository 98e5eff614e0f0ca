// The lab on a bus. This process is the supervisor, and a guest is a set of its children.
import { spawn } from 'node:child_process';
import { mkdirSync, mkdtempSync, rmSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { dirname, join, resolve } from 'node:path';

import { createBus, type TestBus } from '../testing';
import type { GuestType } from './guest-options';
import { type LabResult, searchPath, type Settled, STATUS } from './options';
import { ProcessSet } from './process-set';
import {
  ending,
  type Ending,
  type GuestProcess,
  ProcessServer,
  refusal,
  RemoteProcesses,
  spawnHere,
  statusOf,
} from './processes';
import { type Domain, type StopReason, Supervisor } from './supervisor';
import type { Launch, ProcessRequest } from './wire';

interface SoftwareHost {
  bus: TestBus;
  folder: string;
  env: Record<string, string>;
  lastId: number;
}

class SoftwareDomain implements Domain {
  id = 0;
  readonly members = new ProcessSet();
  private readonly endings = new Set<Promise<unknown>>();
  /** Requests that wait, as they would on a console, while the guest is paused. */
  private held: ProcessRequest[] | undefined;
  private readonly server: ProcessServer = new ProcessServer(this.launch.bind(this), (news) => {
    this.processes.hear(news);
  });
  private readonly processes = new RemoteProcesses((request) => {
    if (this.held) this.held.push(request);
    else this.server.take(request);
  });

  constructor(
    private readonly host: SoftwareHost,
    private readonly name: string,
    readonly type: GuestType,
  ) {}

  start(): Promise<void> {
    this.id = ++this.host.lastId;
    return this.host.bus.createDomain(this.id, { name: this.name });
  }

  spawn(launch: Launch): GuestProcess {
    return this.processes.spawn(launch);
  }

  restore(keepId: boolean): Promise<void> {
    const from = this.id;
    if (!keepId) this.id = ++this.host.lastId;
    return this.host.bus.restoreDomain(from, this.id);
  }

  migrate(): Promise<void> {
    return this.restore(false);
  }

  async reboot(): Promise<void> {
    await this.destroy();
    await this.start();
  }

  pause(): Promise<void> {
    this.held = [];
    this.members.signal('SIGSTOP');
    return Promise.resolve();
  }

  unpause(): Promise<void> {
    const { held = [] } = this;
    this.held = undefined;
    this.members.signal('SIGCONT');
    for (const request of held) this.server.take(request);
    return Promise.resolve();
  }

  async destroy(): Promise<void> {
    this.held = [];
    this.members.signal('SIGKILL');
    await Promise.all(this.endings);
    this.processes.endAll();
    await this.host.bus.destroyDomain(this.id);
    this.processes.endAll();
    this.held = undefined;
  }

  stopped(): Promise<StopReason> {
    return Promise.reject(new Error('A guest on a bus has no kernel, and never stops by itself.'));
  }

  private launch(launch: Launch): GuestProcess {
    const { folder, env: common } = this.host;
    const own = { ...this.members.env, XEN_ARGO_DOMAIN: String(this.id), XEN_ARGO_LAB: undefined };
    const env = { ...common, ...launch.env, ...own };
    const child = spawnHere({ ...launch, cwd: resolve(folder, launch.cwd ?? ''), env }, true);
    if (child.pid === undefined) return child;
    this.members.addGroup(child.pid);
    const exit = new Promise((done) => child.once('exit', done));
    this.endings.add(exit);
    void exit.then(() => this.endings.delete(exit));
    return child;
  }
}

/** Domain 0's program stays in our process group, so that it keeps the terminal. */
async function runHere(
  [command = '', ...args]: readonly string[],
  { folder, stdin, stdout, stderr, timeout }: Settled,
  env: Record<string, string>,
  members: ProcessSet,
): Promise<Omit<LabResult, 'console'>> {
  const child = spawn(command, args, {
    cwd: folder,
    env: { ...process.env, ...env, ...members.env },
    stdio: [
      stdin === process.stdin ? 'inherit' : stdin ? 'pipe' : 'ignore',
      stdout ? 'pipe' : 'inherit',
      stderr ? 'pipe' : 'inherit',
    ],
  });
  if (child.stdin) stdin?.pipe(child.stdin.on('error', () => undefined));
  if (stdout) child.stdout?.pipe(stdout, { end: false });
  if (stderr) child.stderr?.pipe(stderr, { end: false });
  let result: Omit<LabResult, 'console'> | undefined;
  child.on('error', (error) => {
    const [words, status] = refusal(command, error);
    (stderr ?? process.stderr).write(words);
    result = { status };
  });
  const onTimeout = (): void => {
    const problem = `the command took more than ${timeout! / 1000} s`;
    result = { status: STATUS.timedOut, problem };
    child.kill('SIGKILL');
  };
  const timer = timeout ? setTimeout(onTimeout, timeout) : undefined;
  // What it has left running would hold its output open.
  child.on('exit', members.signal.bind(members, 'SIGKILL'));
  const end: Ending = await ending(child);
  clearTimeout(timer);
  return result ?? { status: statusOf(...end) };
}

export async function runOnBus(options: Settled): Promise<LabResult> {
  const { folder, command, guests = {}, xenOptions = '', onStage } = options;
  const bus = await createBus({
    wildcard: /(^| )argo=\S*(?<![-\w])mac-permissive(=(1|on|yes|true))?(?![=\w])/.test(xenOptions),
    silo: /(^| )xsm=silo( |$)/.test(xenOptions),
    guestNames: false,
  });
  const home = mkdtempSync(join(dirname(bus.path), 'xen-argo-lab-'));
  const dom0 = new ProcessSet();
  const everyone = [dom0];
  const cleanUp = (): void => {
    for (const members of everyone) members.signal('SIGKILL');
    for (const path of [home, bus.path]) {
      rmSync(path, { recursive: true, force: true, maxRetries: 3 });
    }
  };
  process.on('exit', cleanUp);

  const socket = join(home, 'socket');
  const env = {
    PATH: searchPath(folder, process.env.PATH ?? ''),
    ...options.env,
    XEN_ARGO_BACKEND: 'software',
    XEN_ARGO_BUS: bus.path,
  };
  const host = { bus, folder, env, lastId: 0 };
  const inDom0 = { ...env, XEN_ARGO_DOMAIN: '0', XEN_ARGO_LAB: socket };
  const supervisor = new Supervisor({
    backend: 'software',
    cpus: availableParallelism(),
    spawn: (launch) => spawnHere({ ...launch, env: { ...inDom0, ...dom0.env } }),
    newDomain(name, { type = 'pv' }) {
      const domain = new SoftwareDomain(host, name, type);
      everyone.push(domain.members);
      return domain;
    },
  });
  const listening = supervisor.listen(socket);
  const shell = (): Promise<Omit<LabResult, 'console'>> => {
    const terminal = { ...options, stdin: options.stdin ?? process.stdin, timeout: undefined };
    return runHere([process.env.SHELL ?? 'sh'], terminal, inDom0, dom0);
  };
  try {
    await listening;
    await bus.createDomain(0, { name: 'Domain-0' });
    for (const [name, each] of Object.entries(guests)) await supervisor.create(name, each);
    for (const each of options.collect ?? []) mkdirSync(join(folder, each), { recursive: true });
    onStage?.('using a software bus');
    if (!command) return { ...(await shell()), console: [] };
    const stdin = options.shellOnFailure ? undefined : options.stdin;
    const result = await runHere(command, { ...options, stdin }, inDom0, dom0);
    if (result.status !== 0 && options.shellOnFailure) {
      onStage?.(`the command ended with ${result.status}. This shell is in domain 0`);
      await shell();
    }
    return { ...result, console: [] };
  } finally {
    process.off('exit', cleanUp);
    cleanUp();
    await bus.close();
    (await listening).close();
  }
}
