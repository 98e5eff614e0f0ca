// What a hypervisor must do. test/rings/conformance.test.js holds both hypervisors to it.
//
// Arguments have been checked for type and range. A hypervisor still answers every other mistake as
// Xen does. Nothing here blocks, except for a bounded wait on another process's lock. Where a
// number is returned, a negative one is -errno.
import type { Address } from '../../../abi/address';
import type { ArgoError } from '../../../abi/errors';
import type { NotifyList } from '../../../abi/notify-list';
import type { DomainRecord } from '../../../domains/contract';
import type { DomainTable } from '../../../domains/table';
import type { SpinTerms } from '../../../support/spinner';

export type HypervisorName = 'xen' | 'software';

/** How a process learns of new messages. */
export type WakeUps = 'interrupt' | 'doorbell' | 'polling';

/** `'auto'` takes the interrupt unless the domain can be saved, which it would not survive. */
export type WakeUpChoice = 'auto' | 'interrupt' | 'polling';

export interface RingSpec {
  readonly port: number;
  /** A domain id, or XEN_ARGO_DOMID_ANY. */
  readonly partner: number;
  readonly size: number;
}

export interface RegisteredRing {
  /** The xen_argo_ring and its bytes, aligned to 16. Unusable after release(). */
  readonly memory: Uint8Array;
  /** Whether the hypervisor has noticed a restore since this was registered. Only release() is left then. */
  readonly isLost: boolean;
  /** Which of the domains with its partner's id can send to it. Undefined for `'any'`. */
  readonly partner: DomainRecord | undefined;
  /**
   * Asked before the bytes between two ring offsets are first read. False if a restore has come
   * since the ring was registered, so that they may be stale. It must be cheap.
   */
  vouchFor(from: number, to: number): boolean;
  /** Where a message with no payload can show in tx_ptr before its header: waits for that. */
  awaitHeader?(): void;
  /**
   * Why nothing can arrive any more, if that is so: ESRCH once the partner has died, also if another
   * domain has its id by now. Asked about once a second, and never of a lost ring.
   */
  findFault(): ArgoError | undefined;
  /** register_ring again, with the same memory and without FAIL_EXIST. Throws ArgoError. */
  reregister(): void;
  /**
   * unregister_ring alone. Each later send is refused whole, and the memory still holds every message
   * that was accepted, until release(). If the process dies in between, the memory is reclaimed as any
   * ring's is. The address is free at once. Throws ArgoError, and the ring may then still be registered.
   */
  unregister(): void;
  /**
   * unregister_ring unless that is done, and only then frees the memory. A ring that has gone already
   * is no error, and a ring that has replaced this one is left alone. Call it once.
   */
  release(): void;
}

/** A ring that some process of ours holds in this domain. */
export interface HeldRing extends RingSpec {
  readonly pid: number;
  readonly alive: boolean;
  /** Unread bytes, or null if they cannot be seen. */
  readonly used: number | null;
}

/** A destination, with the rest of a message's header. */
export interface Route extends Address {
  readonly fromPort: number;
  readonly type: number;
}

/** How often Argo's two frequent operations have been called. A batch of messages counts once. */
export interface Hypercalls {
  sendv: number;
  notify: number;
}

/** The most messages that one sendEach handles. */
export const MAX_BATCH = 256;

/**
 * Says that a ring of ours may have data, or that one we wait on may have room, and not which.
 * It can be spurious. It never keeps the process alive.
 */
export interface Signal extends SpinTerms {
  /** Unless it polls, it usually comes when room has been freed. */
  readonly kind: WakeUps;
  /** Why it is of that kind, for a person. */
  readonly reason?: string;
  listen(onSignal: () => void): void;
  /** Once signalled, no further signal is promised until this is called. Look again after it. */
  arm(): void;
  /** For use instead of sleeping: whether room may have been freed since the last call. */
  takeRoomHint(): boolean;
  /** For a signal that polls: a message has come or gone, so more are likely. */
  expectTraffic?(): void;
}

export interface Hypervisor {
  readonly name: HypervisorName;
  /** A restore can change it. */
  readonly domain: number;
  readonly domains: DomainTable;
  readonly signal: Signal;
  /** False where only this thread can be reached. */
  readonly crossProcess: boolean;
  /** How many pages all the rings of this domain may have, where there is a limit. */
  readonly pageLimit?: number | undefined;
  /** As Backend.place. */
  readonly place?: string;
  readonly hypercalls: Hypercalls;

  /**
   * Calls back, as a task of the scheduler's, within a second of a restore or migration of this domain, and
   * soon after vouchFor() or registerRing() has noticed one. Every ring from before it is lost.
   */
  listenForRestore(onRestore: () => void): void;

  /** Allocates zeroed memory and registers it. Throws ArgoError, having kept nothing. */
  registerRing(spec: RingSpec, replace: boolean): RegisteredRing;

  /** Gathers one message. Returns its size. If `maySpin`, it may spin briefly for room first. */
  sendv(route: Route, parts: readonly Uint8Array[], maySpin?: boolean): number;

  /**
   * Sends from the front of `messages`, in order, and returns how many results it wrote: at least
   * one. Only the last can be -EAGAIN or -EBUSY, so that sending on from there keeps the order.
   */
  sendEach(route: Route, messages: readonly Uint8Array[], results: Int32Array): number;

  /** Wakes the senders that now have room in our rings, and fills in the list. */
  notify(list?: NotifyList): number;

  /** It costs less with `withFill` false, and `used` may then be null. */
  heldRings(withFill?: boolean): HeldRing[];

  /** Releases the rings of dead owners, and returns them. */
  reclaim(): HeldRing[];

  /** Call it once, after releasing every ring. */
  close(): void;
}

/** Hears of each requirement that opening a hypervisor has found met. */
export type Progress = (name: string, detail: string) => void;
