// The lab on a bus. This process is the supervisor, and a guest is a set of its children.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, mkdirSync, mkdtempSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { dirname, join, resolve } from 'node:path';

import { createBus, type TestBus } from '../testing';
import { attend, type Outcome, type Site } from './command';
import { DOM0 } from './guest-options';
import { type LabResult, searchPath, type Settled } from './options';
import { ProcessSet } from './process-set';
import { RemoteProcess, type Runner } from './processes';
import { localRunner } from './runner';
import { type Domain, type GuestState, Supervisor } from './supervisor';

/** How long the command has for its report after Ctrl-C. */
const GRACE_MS = 2000;

interface Host {
  bus: TestBus;
  folder: string;
  env: Record<string, string>;
  lastId: number;
  /** Takes each line for clean-up.sh. */
  tell: (line: string) => unknown;
}

/** `socket` is the lab's, which only dom0 has. */
function runnerOn(
  host: Host,
  members: ProcessSet,
  state: { domain: number },
  socket?: string,
): Runner {
  const runner = localRunner(members, (launch) => {
    const own = { XEN_ARGO_DOMAIN: String(state.domain), XEN_ARGO_LAB: socket };
    const env = { ...host.env, ...launch.env, ...own };
    return { ...launch, cwd: resolve(host.folder, launch.cwd ?? ''), env };
  });
  return async (call) => {
    const answer = await runner(call);
    // Opening a domain frees the rings of its dead.
    if (call.action === 'sweep') await (await host.bus.open(state.domain)).close();
    return answer;
  };
}

function domainOn(host: Host, state: GuestState): Domain {
  const { bus } = host;
  const members = new ProcessSet(host.tell);
  const programs = runnerOn(host, members, state);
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
      await programs({ action: 'abandon', id: '' });
      await members.kill();
      await bus.destroyDomain(state.domain);
    },
    stopped: () => Promise.reject(new Error('A guest on a bus never stops by itself.')),
  };
  return domain;
}

/** Streams that are this process's own are handed on, so that the command sees a terminal. */
function runHere(supervisor: Supervisor, options: Settled): Promise<Outcome> {
  const { stdin, stdout, stderr } = options;
  const [command = '', ...args] = options.command ?? [process.env.SHELL ?? 'sh'];
  const isOwn = [stdin === process.stdin, !stdout, !stderr];
  const inherits = [0, 1, 2].filter((fd) => isOwn[fd]);
  const launch = { command, args, inherits, isJob: true, endsAtExit: true };
  const child = new RemoteProcess((call) => supervisor.answer(call), launch);
  return attend(child, isOwn[0] ? { ...options, stdin: undefined } : options, GRACE_MS);
}

export async function runOnBus(
  options: Settled,
  use: (site: Site) => Promise<Outcome>,
): Promise<LabResult> {
  const { folder, xenOptions = '', onStage } = options;
  const bus = await createBus({
    wildcard: /(^| )argo=\S*(?<![-\w])mac-permissive(=(1|on|yes|true))?(?![=\w])/.test(xenOptions),
    silo: /(^| )xsm=silo( |$)/.test(xenOptions),
    guestNames: false,
  });
  const home = mkdtempSync(join(dirname(bus.path), 'xen-argo-lab-'));
  // Programs that root starts with `uid` must reach the daemons' sockets.
  if (process.geteuid?.() === 0) chmodSync(home, 0o711);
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
  const host = { bus, folder, env, lastId: 0, tell };
  const supervisor = new Supervisor({
    backend: 'software',
    cpus: availableParallelism(),
    dom0: runnerOn(host, new ProcessSet(tell), { domain: 0 }, socket),
    newDomain: (state) => domainOn(host, state),
    daemonFolder: (key) => join(home, String(key)),
  });
  const listening = supervisor.listen(socket);
  try {
    await listening;
    await bus.createDomain(0, { name: DOM0 });
    for (const each of options.collect) mkdirSync(join(folder, each), { recursive: true });
    onStage?.('using a software bus');
    const site = { ask: supervisor.answer.bind(supervisor), run: runHere.bind(null, supervisor) };
    return { ...(await use(site)), console: [] };
  } finally {
    cleaner.stdin.end();
    await cleaned;
    await bus.close();
    (await listening).close();
  }
}
