import { ArgoError } from '../abi/errors';
import { loadedAddon } from '../native/load';
import { nextTick, scheduler } from './scheduler';

/** An open ring, socket, server or stream, as its handle knows it. */
export interface Lease {
  /** Whether it keeps the process alive, which it does at first. */
  setRef(on: boolean): void;
  end(): void;
}

/** Must end its lease. When the process is exiting, it must run no callback of the user's. */
export type ShutDown = (exiting: boolean) => void;

const unclosed = new Set<Lifetime>();

function closeAll(): void {
  for (const lifetime of unclosed) {
    try {
      lifetime.close(true);
    } catch {
      // What could not be released stays held, safely, for another process to reclaim.
    }
  }
}

/** When a signal's last listener goes, Node restores the default action, and not the addon's handler. */
function catchFatalSignals(): void {
  loadedAddon()?.catchFatalSignals();
}

/**
 * Everything that is open through one handle. It keeps the process alive for them, and closes them
 * with the handle or at exit.
 */
export abstract class Lifetime {
  /** True already while the leases are being shut down. */
  closed = false;

  private readonly leases = new Map<Lease, ShutDown>();
  private readonly restoredListeners = new Set<() => void>();
  private refs = 0;
  private abandoned = false;

  constructor() {
    if (unclosed.size === 0) process.on('exit', closeAll).on('removeListener', catchFatalSignals);
    unclosed.add(this);
  }

  /** Whether any lease keeps the process alive. While none does, nothing else may. */
  get isReferenced(): boolean {
    return this.refs > 0;
  }

  assertOpen(syscall: string): void {
    if (this.closed) throw new ArgoError('EBADF', syscall, undefined, 'this Argo handle is closed');
  }

  lease(shutDown: ShutDown): Lease {
    let referenced = false;
    const lease: Lease = {
      setRef: (on) => {
        if (on === referenced || !this.leases.has(lease)) return;
        referenced = on;
        this.refs += on ? 1 : -1;
        scheduler.hold(on ? 1 : -1);
      },
      end: () => {
        lease.setRef(false);
        this.leases.delete(lease);
        if (this.abandoned)
          nextTick(() => {
            this.closeWhenIdle();
          });
      },
    };
    this.leases.set(lease, shutDown);
    lease.setRef(true);
    return lease;
  }

  /** As Backend.onRestored. */
  onRestored(listener: () => void): () => void {
    this.restoredListeners.add(listener);
    return () => this.restoredListeners.delete(listener);
  }

  /** For when the handle has been garbage collected. */
  closeWhenIdle(): void {
    this.abandoned = true;
    if (this.leases.size === 0) this.close();
  }

  /** Closes everything, and then throws the first error, if there was one. */
  close(exiting = false): void {
    if (this.closed) return;
    this.closed = true;
    const errors: unknown[] = [];
    // Newest first: connections say goodbye before their server's rings go.
    for (const shutDown of [...this.leases.values()].reverse()) {
      try {
        shutDown(exiting);
      } catch (error) {
        errors.push(error);
      }
    }
    for (const lease of this.leases.keys()) lease.setRef(false);
    this.release();
    unclosed.delete(this);
    if (unclosed.size === 0) process.off('exit', closeAll).off('removeListener', catchFatalSignals);
    if (errors.length > 0) throw errors[0];
  }

  protected reportRestored(): void {
    // The oldest is the handle's, and its users should find the sockets ready.
    for (const listener of [...this.restoredListeners].reverse()) if (!this.closed) listener();
  }

  /** Called once, after every lease has been shut down. */
  protected abstract release(): void;
}
