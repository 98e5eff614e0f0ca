// One QEMU: its console, its line to the supervisor, and the ways in which it can end.
import { type ChildProcess, spawn } from 'node:child_process';
import { closeSync, openSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { type Duplex, PassThrough, type Readable, type Writable } from 'node:stream';

import { Connection, type Notice } from '../connection';
import { KERNEL_FAULT } from '../inside/settings';
import { type Settled, STATUS } from '../options';
import { ending } from '../processes';
import type { GuestState } from '../supervisor';
import type { Inputs } from './inputs';
import { qemuArguments, type Shape } from './qemu';
import { onPath } from './system';

const KEPT_LINES = 150;
/** The supervisor speaks every few seconds. */
const SILENCE_LIMIT_MS = 300_000;
/** After its first words about a crash, Xen or Linux prints the details. */
const LAST_WORDS_MS = 3000;
const FATAL = /^\(XEN\) (Panic on CPU|.*Dom0 crashed|Domain 0 .*crashed)|^\[[ .\d]+\] Kernel panic/;
const STAGES: [RegExp, string][] = [
  [/^\(XEN\) Xen version /, 'Xen has started'],
  [/^\(XEN\) Freed \d+kB init memory/, "dom0's kernel is booting"],
  [/^lab: dom0 has unpacked/, 'dom0 has its files'],
];

export interface Failure {
  status: number;
  problem: string;
}

/** A file that has no name, and so is gone with its last descriptor however the lab ends. */
function scratchFile(fill: (fd: number) => void): number {
  const path = join(tmpdir(), `xen-argo-lab-${crypto.randomUUID()}`);
  const fd = openSync(path, 'wx+', 0o600);
  rmSync(path);
  try {
    fill(fd);
  } catch (error) {
    closeSync(fd);
    throw error;
  }
  return fd;
}

function startQemu(inputs: Inputs, args: string[]): ChildProcess {
  const files: number[] = [];
  try {
    for (const { bytes } of [inputs.xen!, inputs.kernel!]) {
      files.push(
        scratchFile((fd) => {
          writeFileSync(fd, bytes);
        }),
      );
    }
    files.push(
      scratchFile((fd) => {
        for (const layer of inputs.dom0Layers) layer.write(fd);
      }),
    );
    // This ends QEMU even if we are killed with no chance to.
    const setpriv = onPath('setpriv');
    const guard = setpriv ? [setpriv, '--pdeathsig', 'KILL'] : [];
    const [program, ...words] = [...guard, inputs.qemu, ...args];
    return spawn(program!, words, { stdio: ['pipe', 'pipe', 'pipe', 'pipe', 'pipe', ...files] });
  } finally {
    for (const fd of files) closeSync(fd);
  }
}

/** dom0 chooses the virtio port or the serial one, and shows which by speaking first. */
function lineToDom0(qemu: ChildProcess): [Readable, Writable] {
  const [input, output, virtio] = [new PassThrough(), new PassThrough(), qemu.stdio[4] as Duplex];
  const lines: [Readable, Writable][] = [
    [virtio, virtio],
    [qemu.stdout!, qemu.stdin!],
  ];
  for (const [from, to] of lines) {
    to.on('error', () => undefined);
    from.once('data', () => output.unpipe().pipe(to)).pipe(input, { end: false });
  }
  return [input, output];
}

export class Machine {
  readonly connection: Connection;
  /** Xen's serial console, which dom0's is part of. */
  readonly console: Duplex;
  readonly lastLines: string[] = [];
  readonly guests = new Map<number, GuestState>();
  /** Resolves when the supervisor first speaks, or else when the machine has ended. */
  readonly up: Promise<unknown>;
  /** The first thing that went wrong, other than the command. */
  failure: Failure | undefined;
  isRunning = true;
  private readonly qemu: ChildProcess;
  private readonly ended: Promise<unknown>;
  private readonly timers = new Set<NodeJS.Timeout>();
  private watchdog: NodeJS.Timeout | undefined;
  private onUp: ((value?: unknown) => void) | undefined;

  constructor(
    private readonly inputs: Inputs,
    shape: Shape,
    private readonly options: Settled,
  ) {
    const qemu = (this.qemu = startQemu(inputs, qemuArguments(shape, options)));
    const kill = (): boolean => qemu.kill('SIGKILL');
    process.on('exit', kill);
    qemu.on('error', (error) => {
      this.stop({ status: STATUS.failed, problem: `QEMU did not start: ${error.message}` });
    });
    this.console = (qemu.stdio[3] as Duplex).on('error', () => undefined);
    const lines = (input: Readable): NodeJS.EventEmitter =>
      createInterface({ input, terminal: false }).on('error', () => undefined);
    lines(this.console).on('line', this.hearConsole.bind(this));
    lines(qemu.stderr!).on('line', this.log.bind(this));
    this.connection = new Connection(...lineToDom0(qemu), { onNotice: this.hear.bind(this) });
    this.ended = ending(qemu).then(([code, signal]) => {
      process.off('exit', kill);
      this.stop(
        code === 0
          ? { status: STATUS.crashed, problem: 'the machine stopped by itself' }
          : { status: STATUS.failed, problem: `QEMU ended with ${signal ?? String(code)}` },
      );
    });
    this.up = Promise.race([this.ended, new Promise((resolve) => (this.onUp = resolve))]);
  }

  /** Stops the machine after that long, unless the timer is cleared. */
  limit(ms: number, failure: Failure): NodeJS.Timeout {
    const timer = setTimeout(this.stop.bind(this), ms, failure);
    this.timers.add(timer);
    return timer;
  }

  stop(failure?: Failure): void {
    if (!this.isRunning) return;
    this.isRunning = false;
    this.failure ??= failure;
    for (const timer of this.timers) clearTimeout(timer);
    this.qemu.kill('SIGKILL');
    this.connection.close('The machine has stopped.');
  }

  async close(): Promise<void> {
    this.stop();
    await this.ended;
  }

  private log(line: string): void {
    if (!line.trim()) return;
    if (this.lastLines.push(line) > KEPT_LINES) this.lastLines.shift();
    this.options.onConsole?.(line);
  }

  private hearConsole(line: string): void {
    this.log(line);
    if (!this.isRunning) return;
    if (this.onUp) {
      const stage = STAGES.find(([pattern]) => pattern.test(line));
      if (stage) this.options.onStage?.(stage[1]);
      const problem = this.inputs.mismatch(/^\(XEN\) Xen version (\d+\.\d+)/.exec(line)?.[1]);
      if (problem) this.stop({ status: STATUS.failed, problem });
    }
    const isFatal = FATAL.test(line);
    if (!isFatal && !KERNEL_FAULT.test(line)) return;
    const who = line.startsWith('(XEN) Panic') ? 'Xen' : "dom0's kernel";
    this.failure ??= { status: STATUS.crashed, problem: `${who} crashed: ${line}` };
    if (isFatal) this.limit(LAST_WORDS_MS, this.failure);
  }

  private hear(notice: Notice): void {
    if ('line' in notice) {
      this.log(`[${notice.name}] ${notice.line}`);
    } else if ('state' in notice) {
      this.guests.set(notice.state.key, notice.state);
    } else if ('crash' in notice) {
      this.failure ??= { status: STATUS.crashed, problem: notice.crash };
    } else if (this.isRunning) {
      this.onUp?.();
      this.onUp = undefined;
      // A counted clock says nothing of how long the host has waited.
      if (this.options.counted) return;
      const problem = `dom0 has been silent for ${SILENCE_LIMIT_MS / 1000} s: it has crashed or hangs`;
      this.watchdog ??= this.limit(SILENCE_LIMIT_MS, { status: STATUS.crashed, problem });
      this.watchdog.refresh();
    }
  }
}
