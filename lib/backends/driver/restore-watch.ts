import { uptime } from 'node:os';

import { openXenbus, Xenstore } from '../../domains/xenstore/client';
import { XS_WATCH } from '../../domains/xenstore/wire';
import { now } from '../../support/clock';
import { learnOwnId, UNKNOWN_ID } from './availability';

/** Nobody writes this node, which lies in the domain's own folder. */
const PATH = 'xen-argo-restore';
const LOOKS_FOR_ID = 5;
/** What /proc/uptime is rounded down to. */
const RESOLUTION_MS = 10;

/** Bounds on a value that grows only while Linux is suspended: boot time less monotonic time. */
function timeAsleep(): { least: number; most: number } {
  const before = now();
  const up = uptime() * 1000;
  return { least: up - now(), most: up + RESOLUTION_MS - before };
}

/**
 * Notices a restore or a migration. For root, a watch in xenstore tells, whatever the id and the host's
 * clock: it fires once when it is set, and Linux sets it again in a new domain, but not after a snapshot.
 * Any other user sees only that Linux was suspended.
 */
export class RestoreWatch {
  private store: Xenstore | undefined;
  /** Those since the last look, but for the first of all. */
  private firings = -1;
  private mostAsleep = timeAsleep().most;
  /** How many more looks may try to learn the id, after a sign of a restore. */
  private looksLeft = 0;

  constructor(domain: number) {
    // dom0 is never saved, and a user who cannot learn the id cannot watch either.
    if (domain === 0 || domain === UNKNOWN_ID) return;
    try {
      this.store = new Xenstore(openXenbus(), () => this.firings++, this.close);
      this.store.request(XS_WATCH, PATH, PATH).catch(this.close);
    } catch {
      // The clock has to do.
    }
  }

  /** Call it now and then, with the id so far. After a restore, it returns the id that there is now. */
  look(former: number): number | undefined {
    const { least, most } = timeAsleep();
    const hasSlept = least > this.mostAsleep + RESOLUTION_MS;
    this.mostAsleep = hasSlept ? most : Math.min(this.mostAsleep, most);
    if (this.store ? this.firings > 0 : hasSlept) this.looksLeft = LOOKS_FOR_ID;
    this.firings = Math.min(this.firings, 0);
    if (this.looksLeft === 0) return undefined;

    const id = learnOwnId();
    // xenstore may be slow to answer just now.
    if (--this.looksLeft > 0 && id === UNKNOWN_ID && former !== UNKNOWN_ID) return undefined;
    this.looksLeft = 0;
    // Without root nothing tells a snapshot from a restore, after which streams would wait for ever.
    return this.store || id !== former || id === UNKNOWN_ID ? id : undefined;
  }

  readonly close = (): void => {
    this.store?.close();
    this.store = undefined;
  };
}
