// The end that runs programs: in a guest, in dom0, or in a domain of a bus.
import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, fchmodSync, openSync } from 'node:fs';
import { Socket } from 'node:net';
import { PassThrough, type Writable } from 'node:stream';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { isatty } from 'node:tty';

import { applyChanges, unpack } from './patch';
import { type ProcessSet, signalIfAlive } from './process-set';
import { type Ending, type Launch, type Output, OUTPUTS, type Runner } from './processes';

const LAST_OUTPUT_MS = 1000;
/** Prints the id of a process that has a pipe on each of 3, 4 and 5 until its input ends. */
const HOLD_PIPES =
  '{ : | { : | { : | { read -r pid _ </proc/self/stat; echo $pid; read -r _ <&6; } 5<&0; } 4<&0; } 3<&0; } 6<&0';

type Pipes = Record<'stdin' | Output, Socket>;

interface Program extends Record<Output, PassThrough> {
  child: ChildProcess;
  pipes: Pipes;
  kill(signal: NodeJS.Signals): unknown;
}

/**
 * Node would give a child sockets, which cannot be opened as /dev/stdin or /dev/stderr, and it has
 * no call that makes a pipe. So a shell makes them.
 */
async function makePipes(): Promise<[ours: Pipes, theirs: number[]]> {
  const shell = spawn('/bin/sh', ['-c', HOLD_PIPES], { detached: true });
  await once(shell, 'spawn');
  const [pid] = (await shell.stdout.take(1).toArray()) as unknown[];
  const open = (flags: string, i: number) => openSync(`/proc/${Number(pid)}/fd/${3 + i}`, flags);
  try {
    const wrap = (fd: number, i: number) => new Socket({ fd, readable: i > 0, writable: i === 0 });
    const [stdin, stdout, stderr] = ['w', 'r', 'r'].map(open).map(wrap);
    return [{ stdin: stdin!, stdout: stdout!, stderr: stderr! }, ['r', 'w', 'w'].map(open)];
  } finally {
    shell.stdin.destroy();
  }
}

/** Passes on what has been written so far. The rest is dropped, and its writer goes on. */
async function cutOff(from: Socket, to: Writable): Promise<void> {
  await sleep(LAST_OUTPUT_MS, undefined, { ref: false });
  const pass = (data: Buffer): boolean => to.write(data);
  from.unpipe(to).on('data', pass).resume();
  await nextTurn();
  from.off('data', pass).unref();
  to.end();
}

async function start(launch: Launch, members: ProcessSet): Promise<Program> {
  const { command, args, cwd, uid, gid, isJob, inherits = [] } = launch;
  const [pipes, theirs] = await makePipes();
  // A program that reads our terminal has to stay in our process group.
  const detached = !(inherits.includes(0) && isatty(0));
  const env = { ...process.env, ...launch.env, ...members.env };
  const stdio = theirs.map((fd, i) => (inherits.includes(i) ? i : fd));
  let child: ChildProcess;
  try {
    // Or a program of another user could not open them.
    for (const fd of theirs) fchmodSync(fd, 0o666);
    child = spawn(command, args, { cwd, env, uid, gid, detached, stdio });
    await once(child, 'spawn');
  } catch (error) {
    for (const pipe of Object.values(pipes)) pipe.destroy();
    throw error;
  } finally {
    for (const fd of theirs) closeSync(fd);
  }
  if (detached) void members.addGroup(child);
  const kill = (signal: NodeJS.Signals): unknown => {
    // It has had Ctrl-C from the terminal.
    if (!detached && signal === 'SIGINT') return true;
    return isJob && detached ? signalIfAlive(-child.pid!, signal) : child.kill(signal);
  };
  child.on('exit', () => {
    pipes.stdin.destroy();
    if (isJob) kill('SIGKILL');
    if (launch.endsAtExit) for (const name of OUTPUTS) void cutOff(pipes[name], program[name]);
  });
  pipes.stdin.on('error', () => undefined);
  const [stdout, stderr] = OUTPUTS.map((name) => pipes[name].pipe(new PassThrough()));
  const program = { child, pipes, kill, stdout: stdout!, stderr: stderr! };
  return program;
}

/** As in a shell, when it cannot start a program. */
function refused(command: string, error: unknown): Ending {
  return (error as NodeJS.ErrnoException).code === 'ENOENT'
    ? [127, null, `${command}: there is no such program, or no such working folder\n`]
    : [126, null, `${command}: it cannot be run: ${(error as Error).message}\n`];
}

function drop(program: Program, name: Output): void {
  program.pipes[name].destroy();
  program[name].destroy();
}

/** `adapt` gives each program what it has in this domain. */
export function localRunner(members: ProcessSet, adapt = (launch: Launch) => launch): Runner {
  /** A program that could not be started is undefined. */
  const running = new Map<string, Promise<Program | undefined>>();

  async function run(id: string, launch: Launch): Promise<unknown> {
    const starting = start(adapt(launch), members);
    running.set(
      id,
      starting.catch(() => void running.delete(id)),
    );
    const { child, stdout, stderr } = await starting;
    const parts = [child, stdout, stderr].map((part) => once(part, 'close'));
    void Promise.allSettled(parts).then(() => running.delete(id));
    return once(child, 'exit');
  }

  async function abandon(id: string): Promise<void> {
    const program = await running.get(id);
    if (!program) return;
    const exited = program.child.kill('SIGKILL') && once(program.child, 'exit');
    for (const name of OUTPUTS) drop(program, name);
    await exited;
  }

  return async (call) => {
    if (call.action === 'spawn') return run(call.id, call).catch(refused.bind(null, call.command));
    if (call.action === 'abandon' || call.action === 'sweep') {
      await Promise.all([...running.keys()].filter((id) => id.startsWith(call.id)).map(abandon));
      return call.action === 'sweep' && members.kill();
    }
    if (call.action === 'patch') {
      applyChanges(call.folder, unpack(Buffer.from(call.patch, 'base64')));
      return undefined;
    }
    const program = await running.get(call.id);
    if (!program) return undefined;
    if (call.action === 'kill') return program.kill(call.signal);
    if (call.action === 'read') {
      if (call.isUnwanted) drop(program, call.stream);
      const parts = program[call.stream].iterator({ destroyOnReturn: false });
      for await (const part of parts) return (part as Buffer).toString('base64');
      return undefined;
    }
    const { stdin } = program.pipes;
    if (call.data === undefined) stdin.end();
    else await new Promise((done) => stdin.write(call.data!, 'base64', done));
    return undefined;
  };
}
