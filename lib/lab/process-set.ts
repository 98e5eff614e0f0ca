// All the processes of one domain on a bus, whatever they start in turn.
import { readdirSync, readFileSync } from 'node:fs';

import { ifShown } from '../support/files';
import { signalIfAlive } from './processes';

const VARIABLE = 'XEN_ARGO_LAB_MEMBER';
const PRUNE_MS = 1000;

/** A process is found by its group or, if it has left that as daemons do, by a variable. */
export class ProcessSet {
  readonly env = { [VARIABLE]: crypto.randomUUID() };
  private readonly groups = new Set<number>();

  addGroup(leader: number | undefined): void {
    if (leader === undefined) return;
    this.groups.add(leader);
    // The id of an empty group can pass to a stranger.
    const timer = setInterval(() => {
      if (signalIfAlive(-leader, 0)) return;
      this.groups.delete(leader);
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
    return pids.filter((pid) => {
      try {
        return readFileSync(`/proc/${pid}/environ`).includes(mark);
      } catch {
        // It has ended, or is another user's.
        return false;
      }
    });
  }
}
