import { uptime } from 'node:os';

import { now } from '../../support/clock';

/** What /proc/uptime is rounded down to. */
const RESOLUTION_MS = 10;

/** Bounds on a value that grows only while Linux is suspended: boot time less monotonic time. */
function timeAsleep(): { least: number; most: number } {
  const before = now();
  const up = uptime() * 1000;
  return { least: up - now(), most: up + RESOLUTION_MS - before };
}

/** Notices that this domain was suspended, as for a save or a migration. It needs no privilege. */
export class SuspensionWatch {
  private most = timeAsleep().most;

  /** Whether that has happened since the last call. */
  happened(): boolean {
    const { least, most } = timeAsleep();
    const slept = least > this.most + RESOLUTION_MS;
    this.most = slept ? most : Math.min(this.most, most);
    return slept;
  }
}
