// Runs in dom0: the life of a guest.
import { execFile } from 'node:child_process';
import { existsSync, readFileSync, rmSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';

import type { GuestOptions, GuestType } from '../guest-options';
import type { GuestProcess } from '../processes';
import type { Domain, DomainEvents, StopReason } from '../supervisor';
import type { Launch } from '../wire';
import { Link } from './link';
import { KERNEL_FAULT, type Settings } from './settings';
import { type Configuration, configure, takenCpus } from './xl-config';

/** The agent speaks every few seconds. */
const SILENCE_LIMIT_MS = 180_000;
const SUSPICION_MS = 30_000;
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

let toolstack: Promise<unknown> | undefined;

export class XenDomain implements Domain {
  id = 0;
  readonly type: GuestType;
  private readonly link: Link;
  private readonly configuration: Configuration;
  private exists = false;
  private isPaused = false;
  private watchdog: NodeJS.Timeout | undefined;

  constructor(
    private readonly name: string,
    private readonly options: GuestOptions,
    private readonly events: DomainEvents,
    private readonly machine: Settings,
  ) {
    this.type = options.type ?? (process.arch === 'x64' ? 'pv' : 'pvh');
    if (process.arch !== 'x64' && this.type !== 'pvh') throw new Error('Arm has only PVH guests.');
    this.configuration = configure(name, this.type, options, machine);
    this.link = new Link(options.tiny ?? false).on('text', this.hearKernel.bind(this));
    if (!options.tiny) this.link.on('alive', this.expectWord.bind(this));
  }

  async start(): Promise<void> {
    try {
      await (toolstack ??= run('start-toolstack'));
      await this.create();
      if (this.options.placeholder) return;
      for (const load of this.configuration.loads) await run('load-memory', this.id, ...load);
      await Promise.all([this.firstWord(), run('xl', 'unpause', this.id)]);
    } catch (cause) {
      await this.destroy();
      throw new Error(`${this.name} did not boot: ${(cause as Error).message}`, { cause });
    }
  }

  spawn(launch: Launch): GuestProcess {
    return this.link.spawn(launch);
  }

  restore(keepId: boolean): Promise<void> {
    const image = `/dev/shm/lab-${this.id}.saved`;
    return this.move(async () => {
      try {
        await run('xl', 'save', ...(keepId ? ['-D'] : []), this.id, image);
        if (keepId) await this.idIsFree();
        await run('xl', 'restore', '-e', '-p', image);
      } finally {
        rmSync(image, { force: true });
      }
    });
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
      if (this.isPaused) await this.unpause();
      if (!(await this.stopReason())) await run('xl', 'reboot', this.id);
      await this.stopped();
    }
    await this.remove();
    await this.start();
  }

  async pause(): Promise<void> {
    await run('xl', 'pause', this.id);
    this.isPaused = true;
    this.expectNothing();
  }

  async unpause(): Promise<void> {
    if (this.options.placeholder) throw new Error(`${this.name} is a placeholder, and never runs.`);
    await run('xl', 'unpause', this.id);
    this.isPaused = false;
    if (!this.options.tiny) this.expectWord();
  }

  async stopped(): Promise<StopReason> {
    while (this.exists) {
      const reason = await this.stopReason();
      if (reason) return reason;
      await sleep(1000);
    }
    throw new Error(`${this.name} did not stop by itself.`);
  }

  async destroy(): Promise<void> {
    await this.remove();
    for (const cpu of this.configuration.taken.splice(0)) takenCpus.delete(cpu);
  }

  private async remove(): Promise<void> {
    this.expectNothing();
    this.link.close();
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

  private async create(): Promise<void> {
    const flags = this.options.monitored ? ['-q', '-p'] : ['-q', '-e', '-p'];
    await run('xl', 'create', ...flags, this.configuration.file).catch((error: unknown) => {
      const log = `/var/log/xen/qemu-dm-${this.name}.log`;
      throw existsSync(log) ? new Error(readFileSync(log, 'utf8') + String(error)) : error;
    });
    await this.attach();
  }

  private async attach(): Promise<void> {
    this.id = Number(await run('xl', 'domid', this.name));
    this.exists = true;
    if (this.options.placeholder) return;
    this.link.attach(await run('xenstore-read', `/local/domain/${this.id}/console/tty`));
  }

  private firstWord(): Promise<void> {
    const limit = this.machine.bootTimeout;
    return new Promise((resolve, reject) => {
      const settle = (problem?: string): void => {
        clearTimeout(timer);
        this.link.off('alive', settle).off('lost', onLost);
        if (problem) reject(new Error(problem));
        else resolve();
      };
      const onLost = settle.bind(undefined, 'its kernel stopped');
      const timer = setTimeout(settle, limit, `it took more than ${limit / 1000} s`);
      this.link.on('alive', settle).on('lost', onLost);
    });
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
    await this.link.hush();
    this.expectNothing();
    try {
      await action();
      await this.attach();
    } catch (error) {
      await this.destroy().catch(() => undefined);
      throw error;
    }
    await run('xl', 'unpause', this.id);
    this.expectWord();
    await this.link.resume();
    if (this.options.tiny) this.expectNothing();
  }

  private hearKernel(line: string): void {
    this.events.onLine(line);
    if (KERNEL_FAULT.test(line)) this.events.onCrash(`crashed: ${line}`);
    if (!LAST_WORDS.test(line)) return;
    this.expectNothing();
    this.link.loseAgent();
  }

  private expectWord(silentMs = 0): void {
    this.expectNothing();
    if (this.isPaused) return;
    const timer = setTimeout(() => {
      void this.judgeSilence(silentMs + SUSPICION_MS, timer);
    }, SUSPICION_MS);
    this.watchdog = timer;
  }

  /** A guest that Xen has ended for a fault prints nothing, so Xen is asked. */
  private async judgeSilence(silentMs: number, timer: NodeJS.Timeout): Promise<void> {
    const hasCrashed = (await this.stopReason().catch(() => undefined)) === 'crash';
    if (this.watchdog !== timer) return;
    if (!hasCrashed && silentMs < SILENCE_LIMIT_MS) {
      this.expectWord(silentMs);
      return;
    }
    const how = hasCrashed ? 'has crashed' : `has been silent for ${silentMs / 1000} s, and hangs`;
    this.events.onLine(how);
    this.events.onCrash(how);
    if (hasCrashed) this.link.loseAgent();
    else await this.remove().catch(() => undefined);
  }

  private expectNothing(): void {
    clearTimeout(this.watchdog);
    this.watchdog = undefined;
  }
}
