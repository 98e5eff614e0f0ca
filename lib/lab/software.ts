// The lab on a bus. This process is the supervisor, and a guest is a set of its children.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, mkdtempSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { dirname, join, resolve } from 'node:path';

import { createBus, type TestBus } from '../testing';
import { attend, type Outcome, runCommand } from './command';
import { type LabResult, searchPath, type Settled } from './options';
import { ProcessSet } from './process-set';
import { type Ending, localRunner, refused, type Runner, spawnHere } from './processes';
import { type Domain, type GuestState, Supervisor } from './supervisor';

interface Host {
  bus: TestBus;
  folder: string;
  env: Record<string, string>;
  lastId: number;
  /** Takes each line for clean-up.sh. */
  tell: (line: string) => unknown;
}

function domainOn(host: Host, state: GuestState): Domain {
  const { bus, folder } = host;
  const members = new ProcessSet(host.tell);
  const programs = localRunner((launch) => {
    const own = { ...members.env, XEN_ARGO_DOMAIN: String(state.domain), XEN_ARGO_LAB: undefined };
    const env = { ...host.env, ...launch.env, ...own };
    const child = spawnHere({ ...launch, cwd: resolve(folder, launch.cwd ?? ''), env }, true);
    if (child.pid) members.addGroup(child.pid);
    return child;
  });
  const stopped: Runner = () => Promise.reject(new Error('The guest has stopped.'));
  const domain: Domain = {
    runner: stopped,
    start() {
      // A call that has waited through a reboot is not for this boot.
      const runner: Runner = (call) => (domain.runner === runner ? programs : stopped)(call);
      domain.runner = runner;
      return bus.createDomain((state.domain = ++host.lastId), { name: state.name });
    },
    restore: (keepId) =>
      bus.restoreDomain(state.domain, keepId ? undefined : (state.domain = ++host.lastId)),
    migrate: () => domain.restore(),
    reboot: () => Promise.resolve(domain.destroy()).then(() => domain.start()),
    pause: members.signal.bind(members, 'SIGSTOP'),
    unpause: members.signal.bind(members, 'SIGCONT'),
    async destroy() {
      domain.runner = stopped;
      members.signal('SIGKILL');
      await programs({ action: 'abandon', id: '' });
      await bus.destroyDomain(state.domain);
    },
    stopped: () => Promise.reject(new Error('A guest on a bus never stops by itself.')),
  };
  return domain;
}

/** Domain 0's program stays in our process group, so that it keeps the terminal. */
function runHere({ tell }: Host, env: NodeJS.ProcessEnv, options: Settled): Promise<Outcome> {
  const { folder, stdin, stdout, stderr } = options;
  const [command = '', ...args] = options.command ?? [process.env.SHELL ?? 'sh'];
  const stdio = [stdin !== process.stdin, stdout, stderr].map((own) => (own ? 'pipe' : 'inherit'));
  const members = new ProcessSet(tell);
  const child = spawn(command, args, { cwd: folder, env: { ...env, ...members.env }, stdio });
  tell(`command ${child.pid ?? ''}`);
  // What it has left running would hold its output open.
  child.on('exit', members.signal.bind(members, 'SIGKILL'));
  const closed = (once(child, 'close') as Promise<Ending>).catch(refused.bind(null, command));
  return attend(Object.assign(child, { closed }), options);
}

export async function runOnBus(options: Settled): Promise<LabResult> {
  const { folder, guests, xenOptions = '', onStage } = options;
  const bus = await createBus({
    wildcard: /(^| )argo=\S*(?<![-\w])mac-permissive(=(1|on|yes|true))?(?![=\w])/.test(xenOptions),
    silo: /(^| )xsm=silo( |$)/.test(xenOptions),
    guestNames: false,
  });
  const home = mkdtempSync(join(dirname(bus.path), 'xen-argo-lab-'));
  const script = [join(__dirname, 'clean-up.sh'), home, bus.path];
  const cleaner = spawn('/bin/sh', script, { detached: true, stdio: ['pipe', 'ignore', 'ignore'] });
  const cleaned = once(cleaner, 'close');
  const tell = (line: string): unknown =>
    cleaner.stdin.writable && cleaner.stdin.write(`${line}\n`);
  const socket = join(home, 'socket');
  const env = {
    PATH: searchPath(folder, process.env.PATH ?? ''),
    ...options.env,
    XEN_ARGO_BACKEND: 'software',
    XEN_ARGO_BUS: bus.path,
  };
  const machine = { backend: 'software', cpus: availableParallelism() } as const;
  const host = { bus, folder, env, lastId: 0, tell };
  const supervisor = new Supervisor(machine, (state) => domainOn(host, state));
  const listening = supervisor.listen(socket);
  try {
    await listening;
    await bus.createDomain(0, { name: 'Domain-0' });
    for (const [name, each] of Object.entries(guests)) await supervisor.create(name, each);
    for (const each of options.collect) mkdirSync(join(folder, each), { recursive: true });
    onStage?.('using a software bus');
    const inDom0 = { ...process.env, ...env, XEN_ARGO_DOMAIN: '0', XEN_ARGO_LAB: socket };
    return { ...(await runCommand(options, runHere.bind(null, host, inDom0))), console: [] };
  } finally {
    cleaner.stdin.end();
    await cleaned;
    await bus.close();
    (await listening).close();
  }
}
