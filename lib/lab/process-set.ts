// All the processes of one domain on a bus, whatever they start in turn.
import { readdirSync, readFileSync } from 'node:fs';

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

  /** @param tell - Takes each line for clean-up.sh. */
  constructor(private readonly tell: (line: string) => unknown) {
    tell(`set ${this.env[VARIABLE]}`);
  }

  addGroup(leader: number): void {
    this.tell(`group ${leader}`);
    this.groups.add(leader);
    // The id of an empty group can pass to a stranger.
    const timer = setInterval(() => {
      if (signalIfAlive(-leader, 0)) return;
      this.groups.delete(leader);
      this.tell(`gone ${leader}`);
      clearInterval(timer);
    }, PRUNE_MS).unref();
  }

  signal(signal: NodeJS.Signals): void {
    for (const leader of this.groups) signalIfAlive(-leader, signal);
    // One may start another while we look.
    for (const done = new Set<number>(); ;) {
      const fresh = this.marked().filter((pid) => !done.has(pid));
      if (fresh.length === 0) break;
      for (const pid of fresh) {
        done.add(pid);
        signalIfAlive(pid, signal);
      }
      if (signal === 'SIGCONT') break;
    }
    if (signal === 'SIGKILL') this.groups.clear();
  }

  private marked(): number[] {
    const mark = `${VARIABLE}=${this.env[VARIABLE]}`;
    const pids = (ifShown(() => readdirSync('/proc')) ?? []).map(Number).filter(Boolean);
    // It may have ended, or be another user's.
    return pids.filter((pid) => ifShown(() => readFileSync(`/proc/${pid}/environ`).includes(mark)));
  }
}
