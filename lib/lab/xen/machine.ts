// One QEMU: its console, its line to the supervisor, and the ways in which it can end.
import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, openSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { Duplex, Writable } from 'node:stream';

import type { Outcome } from '../command';
import { KERNEL_FAULT } from '../inside/settings';
import { type Settled, STATUS } from '../options';
import { type Ending, type Launch, RemoteProcess, type Runner, statusOf } from '../processes';
import type { Call, GuestState, News } from '../supervisor';
import { Connection, keepLines, readLines } from '../wire';
import type { Inputs } from './inputs';
import { archive } from './layer';
import { qemuArguments } from './qemu';
import { onPath } from './system';
import { mismatch } from './toolstack';

const KEPT_LINES = 150;
/** The supervisor speaks every few seconds. */
const SILENCE_LIMIT_MS = 300_000;
const SILENCE = {
  status: STATUS.crashed,
  problem: `dom0 has been silent for ${SILENCE_LIMIT_MS / 1000} s: it has crashed or hangs`,
};
/** After its first words about a crash, Xen or Linux prints the details. */
const LAST_WORDS_MS = 3000;
const FATAL = /^\(XEN\) (Panic on CPU|.*Dom0 crashed|Domain 0 .*crashed)|^\[[ .\d]+\] Kernel panic/;
/** QEMU says this, and then only pauses the machine. */
const KVM_FAULT = /^KVM(: entry failed| internal error)/;
const STAGES: [RegExp, string][] = [
  [/^\(XEN\) Xen version /, 'Xen has started'],
  [/^\(XEN\) Freed \d+kB init memory/, "dom0's kernel is booting"],
  [/^lab: dom0 has unpacked/, 'dom0 has its files'],
];

function startQemu(inputs: Inputs, options: Settled): ChildProcess {
  const { xen, kernel, dom0Layers, qemu, shape } = inputs;
  const files: number[] = [];
  try {
    for (const parts of [[xen!.bytes], [kernel!.bytes], archive(dom0Layers)]) {
      // A file that has no name is gone with its last descriptor, however the lab ends.
      const path = join(tmpdir(), `xen-argo-lab-${crypto.randomUUID()}`);
      files.push(openSync(path, 'wx+', 0o600));
      rmSync(path);
      for (const part of parts) writeFileSync(files.at(-1)!, part);
    }
    // This ends QEMU even if we are killed with no chance to.
    const setpriv = onPath('setpriv');
    const guard = setpriv ? [setpriv, '--pdeathsig', 'KILL'] : [];
    const [program, ...words] = [...guard, qemu!, ...qemuArguments(shape!, options)];
    const stdio = [...Array<'pipe'>(5).fill('pipe'), ...files];
    // Whoever has a signal to end the lab in good order does not want Ctrl-C to reach QEMU.
    return spawn(program!, words, { stdio, detached: Boolean(options.signal) });
  } finally {
    for (const fd of files) closeSync(fd);
  }
}

async function endOf(qemu: ChildProcess): Promise<Outcome> {
  const [code, signal] = (await once(qemu, 'close').catch((error: unknown) => [error])) as Ending;
  if (code === 0) return { status: STATUS.crashed, problem: 'the machine stopped by itself' };
  return { status: STATUS.failed, problem: `QEMU ended with ${signal ?? String(code)}` };
}

export class Machine {
  readonly connection = new Connection<Call>((text) => this.line?.write(text));
  /** Xen's serial console, which dom0's is part of. */
  readonly console: Duplex;
  readonly lastLines: string[] = [];
  readonly guests = new Map<number, GuestState>();
  /** Resolves when QEMU is gone. */
  readonly ended: Promise<unknown>;
  /** The first thing that went wrong, other than the command. */
  failure: Outcome | undefined;
  private readonly qemu: ChildProcess;
  private line: Writable | undefined;
  private watchdog: NodeJS.Timeout | undefined;

  constructor(
    private readonly inputs: Inputs,
    private readonly options: Settled,
  ) {
    const qemu = (this.qemu = startQemu(inputs, options));
    const kill = (): boolean => qemu.kill('SIGKILL');
    process.on('exit', kill);
    this.ended = endOf(qemu).then((failure) => {
      process.off('exit', kill);
      this.stop(failure);
    });
    this.console = qemu.stdio[3] as Duplex;
    readLines(this.console, this.hearConsole.bind(this));
    readLines(qemu.stderr!, (line) => {
      this.log(line);
      if (KVM_FAULT.test(line)) this.stop({ status: STATUS.failed, problem: line });
    });
    // dom0 chooses the virtio port or the serial one, and shows which by speaking.
    const virtio = qemu.stdio[4] as Duplex;
    this.connection.listen(virtio, this.hear.bind(this, virtio));
    this.connection.listen(qemu.stdout!, this.hear.bind(this, qemu.stdin!));
    qemu.stdin!.on('error', () => undefined);
  }

  get isRunning(): boolean {
    return !this.connection.closedBecause;
  }

  /** In the guest of that key, or else in dom0. */
  spawn(launch: Launch, key?: number): RemoteProcess {
    const runner: Runner = (call) => this.connection.call({ ...call, key });
    return new RemoteProcess(runner, { ...launch, endsAtExit: true });
  }

  /** Runs one of the lab's own programs, which must succeed, and resolves to its output. */
  async perform(launch: Launch, key?: number): Promise<Buffer> {
    const [ending, stdout, stderr] = await this.spawn(launch, key).result();
    if (ending[0] === 0) return stdout;
    throw new Error(`${launch.command} ended with ${statusOf(ending)}: ${String(stderr)}`);
  }

  /** Stops the machine after that long a silence: of its console at first, and of dom0 once that is up. */
  watch(ms: number, failure: Outcome): void {
    clearTimeout(this.watchdog);
    this.watchdog = this.limit(ms, failure);
  }

  /** Stops the machine after that long, unless the timer is cleared. */
  limit(ms: number, failure: Outcome): NodeJS.Timeout {
    return setTimeout(this.stop.bind(this), Math.min(Math.max(ms, 0), 0x7fffffff), failure).unref();
  }

  stop(failure?: Outcome): void {
    if (!this.isRunning) return;
    this.failure ??= failure;
    this.qemu.kill('SIGKILL');
    this.connection.close('The machine has stopped.');
  }

  private log(line: string): void {
    keepLines(this.lastLines, [line], KEPT_LINES);
    this.options.onConsole?.(line);
  }

  private hearConsole(line: string): void {
    this.log(line);
    if (!this.isRunning) return;
    if (!this.line) {
      this.watchdog?.refresh();
      const stage = STAGES.find(([pattern]) => pattern.test(line));
      if (stage) this.options.onStage?.(stage[1]);
      const series = /^\(XEN\) Xen version (\d+\.\d+)/.exec(line)?.[1];
      const problem = mismatch(this.options, this.inputs.tools, series);
      if (problem) this.stop({ status: STATUS.failed, problem });
    }
    const isFatal = FATAL.test(line);
    if (!isFatal && !KERNEL_FAULT.test(line)) return;
    const who = line.startsWith('(XEN) Panic') ? 'Xen' : "dom0's kernel";
    this.failure ??= { status: STATUS.crashed, problem: `${who} crashed: ${line}` };
    if (isFatal) this.limit(LAST_WORDS_MS, this.failure);
  }

  private hear(line: Writable, { state, lines = [], crash }: News): void {
    // A counted clock says nothing of how long the host has waited.
    if (!this.line) this.watch(this.options.counted ? Infinity : SILENCE_LIMIT_MS, SILENCE);
    this.watchdog?.refresh();
    this.line = line;
    if (state) this.guests.set(state.key, state);
    for (const each of lines) this.log(`[${state!.name}] ${each}`);
    if (crash) this.failure ??= { status: STATUS.crashed, problem: crash };
  }
}
