// A shell on dom0's console, at the user's terminal.
import { onAbort } from '../../support/abort';
import { statusOf } from '../processes';
import type { Machine } from './machine';

/** Xen keeps 128 bytes of input for dom0 and drops the rest, so a paste goes in small parts. */
const PART = 32;
const PART_MS = 40;

export async function shellAtTerminal(machine: Machine, signal?: AbortSignal): Promise<number> {
  const { stdin, stdout } = process;
  const size = stdout.rows > 0 ? `stty rows ${stdout.rows} cols ${stdout.columns}` : ':';
  // The first terminal that the leader of a session opens becomes its own, so that Ctrl-C works.
  const script = `exec <>/dev/hvc0 >&0 2>&0; ${size}; exec sh -i`;
  const env = { TERM: process.env.TERM ?? 'vt100', PS1: 'dom0:\\w# ' };
  const before = [...machine.lastLines];
  let typed = Buffer.alloc(0);
  const onKeys = (keys: Buffer): unknown => (typed = Buffer.concat([typed, keys]));
  const show = (bytes: Buffer): boolean => stdout.write(bytes);
  // The shell closes the output that the supervisor gave it, so its end is that of the process.
  const shell = machine.spawn({ command: 'sh', args: ['-c', script], env });
  onAbort(signal, shell.kill.bind(shell, 'SIGKILL'));
  const typist = setInterval(() => {
    if (typed.length > 0) machine.console.write(typed.subarray(0, PART));
    typed = typed.subarray(PART);
  }, PART_MS);
  machine.console.on('data', show);
  stdin.setRawMode(true).on('data', onKeys).resume();
  try {
    return statusOf(await shell.closed);
  } finally {
    // The user has seen the session, which would otherwise push a failure out of the report.
    if (machine.isRunning) machine.lastLines.splice(0, Infinity, ...before);
    clearInterval(typist);
    machine.console.off('data', show);
    stdin.setRawMode(false).off('data', onKeys).pause();
  }
}
