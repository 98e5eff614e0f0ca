// All the programs of one domain, whatever they start in turn.
import type { ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';

import { ifShown } from '../support/files';

const VARIABLE = 'XEN_ARGO_LAB_MEMBER';
const PRUNE_MS = 1000;

/** True unless the process, or with a negative id its group, is gone. */
export function signalIfAlive(id: number, signal: NodeJS.Signals | 0): true | undefined {
  return ifShown(() => process.kill(id, signal));
}

/** A process is found by its group or, if it has left that as daemons do, by a variable. */
export class ProcessSet {
  readonly env = { [VARIABLE]: crypto.randomUUID() };
  private readonly groups = new Set<number>();
  private isStopped = false;

  /** @param tell - Takes each line for clean-up.sh. */
  constructor(private readonly tell?: (line: string) => unknown) {
    tell?.(`set ${this.env[VARIABLE]}`);
  }

  async addGroup(child: ChildProcess): Promise<void> {
    const leader = child.pid!;
    this.tell?.(`group ${leader}`);
    this.groups.add(leader);
    if (this.isStopped) signalIfAlive(-leader, 'SIGSTOP');
    await once(child, 'exit');
    // The id of an empty group can pass to a stranger.
    while (signalIfAlive(-leader, 0)) await sleep(PRUNE_MS, undefined, { ref: false });
    this.groups.delete(leader);
    this.tell?.(`gone ${leader}`);
  }

  /** Resolves when they are gone. */
  async kill(): Promise<void> {
    this.signal('SIGKILL');
    while (this.marked().length > 0) await sleep(10);
  }

  signal(signal: NodeJS.Signals): void {
    this.isStopped = signal === 'SIGSTOP';
    for (const leader of this.groups) signalIfAlive(-leader, signal);
    const done = new Set<number>();
    // One may start another while we look.
    for (let fresh; (fresh = this.marked().filter((pid) => !done.has(pid))).length > 0;) {
      for (const pid of fresh) {
        done.add(pid);
        signalIfAlive(pid, signal);
      }
      if (signal === 'SIGCONT') break;
    }
  }

  private marked(): number[] {
    const mark = `${VARIABLE}=${this.env[VARIABLE]}`;
    const pids = (ifShown(() => readdirSync('/proc')) ?? []).map(Number).filter(Boolean);
    // It may have ended, or be another user's.
    return pids.filter((pid) => ifShown(() => readFileSync(`/proc/${pid}/environ`).includes(mark)));
  }
}
