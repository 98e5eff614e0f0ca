import type { Address } from '../abi/address';
import { ArgoError } from '../abi/errors';
import type { Backend, RingSpec } from '../backends/contract';
import { Budget } from './budget';
import { Dispatcher } from './dispatcher';
import { type Consumer, Inbox } from './inbox';
import { type RingReport, Survey } from './survey';
import { type Waiter, Waiters } from './waiters';

/** An open ring, socket, server or stream, as its domain knows it. */
export interface Lease {
  /** Whether it keeps the process alive, which it does at first. */
  setRef(on: boolean): void;
  end(): void;
}

/** Must end its lease. When the process is exiting, it must run no callback of the user's. */
export type ShutDown = (exiting: boolean) => void;

const openDomains = new Set<Domain>();

function closeAll(): void {
  for (const domain of openDomains) {
    try {
      domain.close(true);
    } catch {
      // What could not be released stays held, safely, for another process to reclaim.
    }
  }
}

/** What everything opened through one handle shares. */
export class Domain {
  id: number;
  /** Called after a restore, once the rings are back. */
  onRestored: (() => void) | undefined;
  readonly waiters: Waiters;
  readonly sendBudget = new Budget();
  readonly dispatcher: Dispatcher;
  closed = false;

  private readonly leases = new Map<Lease, ShutDown>();
  private readonly survey: Survey;
  private readonly restoreListeners: ((formerId: number) => void)[] = [];
  private readonly keepAlive = setInterval(() => undefined, 0x7fffffff).unref();
  private refs = 0;
  private abandoned = false;

  constructor(readonly backend: Backend) {
    this.id = backend.domain;
    this.survey = new Survey(backend);
    this.waiters = new Waiters(backend);
    this.dispatcher = new Dispatcher(backend, this.waiters);
    if (openDomains.size === 0) process.on('exit', closeAll);
    openDomains.add(this);
  }

  assertOpen(syscall: string): void {
    if (this.closed) throw new ArgoError('EBADF', syscall, undefined, 'this Argo handle is closed');
  }

  openInbox(spec: RingSpec, replace: boolean, consumer: Consumer): Inbox {
    this.assertOpen('register_ring');
    return new Inbox(spec, this.backend.registerRing(spec, replace), this.dispatcher, consumer);
  }

  /** Sockets report the data that they have sent. */
  countSent(messages: number, bytes: number): void {
    this.sendBudget.spend(messages, bytes);
    this.dispatcher.hasSent = true;
  }

  waitForRoom(waiter: Waiter, length: number): void {
    if (this.closed) return;
    this.waiters.add(waiter, length);
    this.dispatcher.poke();
  }

  /** What notify says of each ring. Disturbs no waiting sender. */
  probeAll(addresses: readonly Address[]): RingReport[] {
    return this.survey.ask(addresses);
  }

  probe(address: Address): RingReport {
    return this.survey.ask([address])[0]!;
  }

  /**
   * Calls back when this domain has been restored or migrated. It has its new id by then, and no
   * rings: the inboxes that the listeners leave open are registered again next, empty.
   */
  onRestore(listener: (formerId: number) => void): void {
    this.restoreListeners.push(listener);
  }

  lease(shutDown: ShutDown): Lease {
    let referenced = false;
    const lease: Lease = {
      setRef: (on) => {
        if (on === referenced || !this.leases.has(lease)) return;
        referenced = on;
        this.countRef(on ? 1 : -1);
      },
      end: () => {
        lease.setRef(false);
        this.leases.delete(lease);
        if (this.abandoned)
          process.nextTick(() => {
            this.closeWhenIdle();
          });
      },
    };
    this.leases.set(lease, shutDown);
    lease.setRef(true);
    return lease;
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
    clearInterval(this.keepAlive);
    this.dispatcher.close();
    this.waiters.close();
    this.backend.close();
    openDomains.delete(this);
    if (openDomains.size === 0) process.off('exit', closeAll);
    if (errors.length > 0) throw errors[0];
  }

  private countRef(change: number): void {
    this.refs += change;
    this.dispatcher.referenced = this.refs > 0;
    if (this.refs > 0) this.keepAlive.ref();
    else this.keepAlive.unref();
  }
}
