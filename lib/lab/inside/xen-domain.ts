// Runs in dom0: the life of a guest.
import { execFile } from 'node:child_process';
import { constants, existsSync, openSync, readFileSync } from 'node:fs';
import { rm } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { ReadStream } from 'node:tty';
import { promisify } from 'node:util';

import type { GuestOptions } from '../guest-options';
import type { Launch, ProcessCall, Runner } from '../processes';
import type { Domain, GuestState, Report, StopReason } from '../supervisor';
import { Connection, HEARTBEAT } from '../wire';
import type { AgentCall } from './agent';
import { KERNEL_FAULT, type Settings } from './settings';
import { type Config, configure } from './xl-config';

/** The agent speaks every few seconds. */
const SILENCE_LIMIT_MS = 180_000;
const SUSPICION_MS = 20_000;
/** A guest that is still waking may miss a call. */
const REPEAT_MS = 500;
const GOING_LIMIT_MS = 60_000;
const LAST_WORDS = /^\[[ .\d]+\] (Kernel panic|reboot: (Power down|System halted|Restarting))/;
/** By the code that `xl list -v` shows. */
const REASONS: Record<string, StopReason> = { 0: 'poweroff', 1: 'reboot', 3: 'crash' };

/** Whatever the project has on its own PATH, these are the lab's. */
const TOOLS_ENV = {
  PATH: '/opt/xen/bin:/bin:/usr/bin:/usr/local/bin',
  // Otherwise libxl refuses an id that was in use within the last minute.
  LIBXL_DOMID_REUSE_TIMEOUT: '0',
};

async function run(command: string, ...args: (string | number)[]): Promise<string> {
  const env = { ...process.env, ...TOOLS_ENV };
  return (await promisify(execFile)(command, args.map(String), { env })).stdout.trim();
}

/** For tiny-init.sh, which cannot read JSON. */
function asScript({ command, args, env = {}, cwd = '.' }: Launch): string {
  const quote = (word: string): string => `'${word.replaceAll("'", "'\\''")}'`;
  const variables = Object.entries(env).map((pair) => `export ${quote(pair.join('='))}`);
  const lines = [...variables, `cd ${quote(cwd)}`, [command, ...args].map(quote).join(' ')];
  return Buffer.from(lines.join(' && ')).toString('base64');
}

async function askTiny(agent: Connection<AgentCall>, call: ProcessCall): Promise<unknown> {
  const { action, id } = call;
  if (action === 'spawn') return agent.call({ action, id, command: asScript(call), args: [] });
  return action === 'read' ? agent.call(call) : undefined;
}

let toolstack: Promise<unknown> | undefined;

export class XenDomain implements Domain {
  runner!: Runner;
  private readonly config: Config;
  private console: ReadStream | undefined;
  private agent!: Connection<AgentCall>;
  private exists = false;
  private mayBeSilent = true;
  private silentMs = 0;

  constructor(
    private readonly machine: Settings,
    private readonly state: GuestState,
    private readonly options: GuestOptions,
    private readonly report: Report,
  ) {
    if (process.arch !== 'x64') state.type = options.type ?? 'pvh';
    this.config = configure(state, options, machine);
  }

  private get id(): number {
    return this.state.domain;
  }

  async start(): Promise<void> {
    const { state, options, machine } = this;
    const write = (text: string): unknown => this.console?.writable && this.console.write(text);
    const agent = (this.agent = new Connection(write));
    this.runner = options.tiny ? askTiny.bind(null, agent) : agent.call.bind(agent);
    if (options.placeholder) agent.close('The guest never runs.');
    let timer: NodeJS.Timeout | undefined;
    try {
      await (toolstack ??= run('start-toolstack'));
      await run('xl', 'create', '-q', '-p', ...(options.monitored ? [] : ['-e']), this.config.file);
      await this.attach();
      if (options.placeholder) return;
      for (const load of this.config.loads) await run('load-memory', this.id, ...load);
      const late = `it took more than ${machine.bootTimeout / 1000} s`;
      timer = setTimeout(agent.close.bind(agent), machine.bootTimeout, late);
      await Promise.all([agent.answerTo(HEARTBEAT.call), this.unpause()]);
      void this.watch(agent);
    } catch (cause) {
      await this.destroy();
      const log = `/var/log/xen/qemu-dm-${state.name}.log`;
      const why = (existsSync(log) ? readFileSync(log, 'utf8') : '') + (cause as Error).message;
      throw new Error(`${state.name} did not boot: ${why}`, { cause });
    } finally {
      clearTimeout(timer);
    }
  }

  restore(keepId = false): Promise<void> {
    const image = `/dev/shm/lab-${this.id}.saved`;
    return this.move(async () => {
      await run('xl', 'save', ...(keepId ? ['-D'] : []), this.id, image);
      if (keepId) await this.idIsFree();
      await run('xl', 'restore', '-e', '-p', image);
    }).finally(() => rm(image, { force: true }));
  }

  /**
   * For a PV guest, Xen must have shadow paging. With no command in the place of ssh, xl runs the
   * "host" and talks to it through pipes.
   */
  migrate(): Promise<void> {
    return this.move(() => run('xl', 'migrate', '-s', '', this.id, 'xl migrate-receive -e -p'));
  }

  /** It does what xl's daemon would, which would cost a process for each guest. */
  async reboot(): Promise<void> {
    if (this.exists && !this.options.placeholder) {
      if (this.state.status === 'paused') await this.unpause();
      if (!(await this.stopReason())) await run('xl', 'reboot', this.id);
      await this.stopped();
    }
    await this.destroy();
    await this.start();
  }

  async pause(): Promise<void> {
    await run('xl', 'pause', this.id);
    this.mayBeSilent = true;
  }

  async unpause(): Promise<void> {
    if (this.options.placeholder) throw new Error('The guest is a placeholder, and never runs.');
    await run('xl', 'unpause', this.id);
    this.mayBeSilent = this.options.tiny ?? false;
  }

  async stopped(): Promise<StopReason> {
    while (this.exists) {
      const reason = await this.stopReason();
      if (reason) return reason;
      await sleep(1000);
    }
    throw new Error(`${this.state.name} did not stop by itself.`);
  }

  async destroy(): Promise<void> {
    this.console?.destroy();
    this.agent.close('The guest has stopped.');
    if (!this.exists) return;
    this.exists = false;
    await run('xl', 'destroy', this.id);
  }

  private async stopReason(): Promise<StopReason | undefined> {
    const listing = await run('xl', 'list', '-v', this.id);
    const code = /[\da-f-]{36}\s+(\S+)/.exec(listing)?.[1] ?? '';
    if (code !== '-' && !REASONS[code]) throw new Error(`xl lists:\n${listing}`);
    return REASONS[code];
  }

  private async attach(): Promise<void> {
    this.state.domain = Number(await run('xl', 'domid', this.state.name));
    this.exists = true;
    if (this.options.placeholder) return;
    const path = await run('xenstore-read', `/local/domain/${this.id}/console/tty`);
    this.console?.destroy();
    const fd = openSync(path, constants.O_RDWR | constants.O_NOCTTY);
    this.console = new ReadStream(fd).setRawMode(true);
    this.agent.listen(this.console, () => (this.silentMs = 0), this.hearKernel.bind(this));
  }

  private async idIsFree(): Promise<void> {
    const isListed = (): Promise<unknown> => run('xl', 'list', this.id).catch(() => false);
    // The id is taken until dom0's daemons have let go of the old domain's pages.
    for (const limit = Date.now() + GOING_LIMIT_MS; await isListed();) {
      if (Date.now() > limit) throw new Error(`Domain ${this.id} did not go.`);
      await sleep(100);
    }
    // With no timeout, libxl still refuses an id in the same second that it was given up in.
    await sleep(1100);
  }

  /** `action` leaves a paused domain of the same name. */
  private async move(action: () => Promise<unknown>): Promise<void> {
    if (process.arch !== 'x64') throw new Error('Xen on Arm cannot save a guest.');
    await this.agent.call({ action: 'hush' }, REPEAT_MS);
    this.mayBeSilent = true;
    try {
      await action();
      await this.attach();
    } catch (error) {
      await this.destroy().catch(() => undefined);
      throw error;
    }
    await run('xl', 'unpause', this.id);
    this.mayBeSilent = false;
    await this.agent.call({ action: 'resume' }, REPEAT_MS);
    this.mayBeSilent = this.options.tiny ?? false;
  }

  private hearKernel(line: string): void {
    this.report(line, KERNEL_FAULT.test(line) ? `crashed: ${line}` : undefined);
    // Its programs have ended with it, and the rest of its last words can still be read.
    if (LAST_WORDS.test(line)) this.agent.close('The guest has stopped.');
  }

  /** A guest that Xen has ended for a fault prints nothing, so Xen is asked. */
  private async watch(agent: Connection<AgentCall>): Promise<void> {
    const isSuspect = (): boolean => !agent.closedBecause && this.silentMs > SUSPICION_MS;
    while (!agent.closedBecause) {
      await sleep(SUSPICION_MS);
      this.silentMs = this.mayBeSilent ? 0 : this.silentMs + SUSPICION_MS;
      if (!isSuspect()) continue;
      const hasCrashed = (await this.stopReason().catch(() => undefined)) === 'crash';
      if (!isSuspect() || !(hasCrashed || this.silentMs > SILENCE_LIMIT_MS)) continue;
      const hangs = `has been silent for ${SILENCE_LIMIT_MS / 1000} s, and hangs`;
      const how = hasCrashed ? 'has crashed' : hangs;
      this.report(how, how);
      agent.close('The guest has stopped.');
      if (!hasCrashed) await this.destroy().catch(() => undefined);
    }
  }
}
