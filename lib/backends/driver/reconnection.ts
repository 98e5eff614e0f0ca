import { openXenbus, Xenstore } from '../../domains/xenstore/client';
import { XS_WATCH } from '../../domains/xenstore/wire';

/** Nobody writes this node, which lies in the domain's own folder. */
const PATH = 'xen-argo-restore';

/**
 * Notices that this is a new domain, whatever its id and its host's clock. A watch fires once when it
 * is set, and Linux sets each again after a restore or a migration, but not after a snapshot. It needs root.
 */
export class ReconnectionWatch {
  private firings = 0;
  private seen = 1;
  private store: Xenstore | undefined;

  constructor() {
    const giveUp = (): void => {
      this.close();
    };
    try {
      this.store = new Xenstore(openXenbus(), () => this.firings++, giveUp);
      this.store.request(XS_WATCH, PATH, PATH).catch(giveUp);
    } catch {
      // `works` says so.
    }
  }

  get works(): boolean {
    return this.store !== undefined;
  }

  /** Whether that has happened since the last call. */
  happened(): boolean {
    if (this.firings <= this.seen) return false;
    this.seen = this.firings;
    return true;
  }

  close(): void {
    this.store?.close();
    this.store = undefined;
  }
}
