import { AsyncResource } from 'node:async_hooks';
import { EventEmitter } from 'node:events';

import type { Address, Partner } from '../abi/address';
import {
  XEN_ARGO_MAXIOV,
  XEN_ARGO_RING_EBUSY,
  XEN_ARGO_RING_EMPTY,
  XEN_ARGO_RING_EMSGSIZE,
  XEN_ARGO_RING_EXISTS,
  XEN_ARGO_RING_SHARED,
  XEN_ARGO_RING_SUFFICIENT,
} from '../abi/constants';
import { ArgoError } from '../abi/errors';
import { MAX_NOTIFY_ENTRIES } from '../abi/limits';
import { NotifyList } from '../abi/notify-list';
import type { Capabilities, Backend, BackendName } from '../backends/contract';
import type { RingContext } from '../backends/rings/context';
import { type Activity, activityOf } from '../inspect/activity';
import { scheduler } from '../loop/scheduler';
import { abortError, onAbort } from '../support/abort';
import * as validate from '../support/validate';
import { Ring } from './ring';

export interface RingOptions {
  port: number;
  partner: Partner;
  /** A multiple of 16, from 48 to 16 MiB − 64. Default 131,008. */
  size?: number | undefined;
  /** Take the place of a ring of the same size with this port and partner. Default false. */
  replace?: boolean | undefined;
}

export interface SendvOptions {
  to: Address;
  /** Default 0. */
  fromPort?: number | undefined;
  /** Default 0. */
  type?: number | undefined;
  /** Up to 8 buffers, which arrive as one message. */
  data: ArrayBufferView | readonly ArrayBufferView[];
}

export interface NotifyEntry extends Address {
  /** The payload size to ask about. If it does not fit yet, Xen will wake this domain when it does. */
  spaceRequired?: number | undefined;
}

export interface WhenWritableOptions {
  signal?: AbortSignal | undefined;
}

export interface RingStatus {
  exists: boolean;
  /** It takes messages from any domain. */
  shared: boolean;
  empty: boolean;
  /** `spaceRequired` bytes would fit now. */
  sufficient: boolean;
  /** `spaceRequired` bytes will never fit. */
  tooLarge: boolean;
  /** Too many domains are waiting on it for this one to be woken. */
  busy: boolean;
  maxMessageSize: number;
}

function toStatus(list: NotifyList, index: number): RingStatus {
  const has = (flag: number): boolean => (list.flags(index) & flag) !== 0;
  return {
    exists: has(XEN_ARGO_RING_EXISTS),
    shared: has(XEN_ARGO_RING_SHARED),
    empty: has(XEN_ARGO_RING_EMPTY),
    sufficient: has(XEN_ARGO_RING_SUFFICIENT),
    tooLarge: has(XEN_ARGO_RING_EMSGSIZE),
    busy: has(XEN_ARGO_RING_EBUSY),
    maxMessageSize: list.maxMessageSize(index),
  };
}

function toParts(data: unknown): Uint8Array[] {
  if (!Array.isArray(data)) return [validate.bytes('data', data)];
  if (data.length > XEN_ARGO_MAXIOV) {
    throw validate.rangeError('data.length', `at most ${XEN_ARGO_MAXIOV}`, data.length);
  }
  return Array.from(data, (part, i) => validate.bytes(`data[${i}]`, part));
}

/** Resolves when there may be room, or no more point in waiting. It keeps the process alive. */
function nextChance(
  context: RingContext,
  route: Address,
  size: number,
  signal: AbortSignal | undefined,
): Promise<void> {
  return new Promise((resolve) => {
    const resume = (exiting?: unknown): void => {
      context.waiters.delete(waiter);
      stopAbortWatch();
      lease.end();
      if (exiting !== true) resolve();
    };
    const waiter = { route, resume };
    const stopAbortWatch = onAbort(signal, resume);
    const lease = context.lease(resume);
    context.waitForRoom(waiter, size);
  });
}

const unreachable = new FinalizationRegistry<Activity>((activity) => {
  activity.abandon();
  activity.backend.lifetime.closeWhenIdle();
});

/** Returns what has the backend keep the handle from being collected, once someone listens to it. */
function followEvents(handle: ArgoCore, implementation: Backend): () => void {
  const weak = new WeakRef(handle);
  let pinned: ArgoCore | undefined;
  const scope = new AsyncResource('ARGOHANDLE');
  implementation.onRestored(() => {
    scheduler.enter(scope, () => pinned?.emit('restore'));
  });
  implementation.onConnection = (error) => {
    scheduler.enter(scope, () =>
      error ? pinned?.emit('disconnect', error) : pinned?.emit('reconnect'),
    );
  };
  return () => (pinned = weak.deref());
}

/** Argo's four operations. All are synchronous, and only whenWritable() waits for a peer. */
export class ArgoCore extends EventEmitter<{
  /** This domain was restored or migrated. Its rings are back, and `domain` may be new. */
  restore: [];
  /** The daemon has gone, and with it every stream. */
  disconnect: [error: Error];
  /** The daemon is back, and so are the servers and sockets. */
  reconnect: [];
}> {
  readonly backend: BackendName;
  /** This domain's id, which a restore can change. */
  declare readonly domain: number;
  /** False on a software bus without the native addon, which reaches only this thread. */
  readonly crossProcess: boolean;
  readonly capabilities: Capabilities;
  private readonly pin: () => void;

  /** @internal */
  constructor(
    /** @internal */
    protected readonly implementation: Backend,
    /** What the four operations work on. The driver has none. */
    private readonly state?: RingContext,
  ) {
    super();
    this.backend = implementation.name;
    Object.defineProperty(this, 'domain', { enumerable: true, get: () => implementation.domain });
    this.crossProcess = implementation.crossProcess;
    this.capabilities = implementation.capabilities;
    this.pin = followEvents(this, implementation);
    (this as EventEmitter).on('newListener', this.pin);
    unreachable.register(this, activityOf(implementation));
  }

  get closed(): boolean {
    return this.implementation.lifetime.closed;
  }

  /** @internal */
  override removeAllListeners(...args: [event?: unknown]): this {
    super.removeAllListeners(...args);
    const emitter = this as EventEmitter;
    if (emitter.listenerCount('newListener') === 0) emitter.on('newListener', this.pin);
    return this;
  }

  registerRing(options: RingOptions): Ring {
    const { port, partner, size, replace } = validate.object('options', options);
    const spec = {
      port: validate.uint32('port', port),
      partner: validate.partnerId('partner', partner),
      size: validate.ringSize('size', size),
    };
    const replacing = validate.flag('replace', replace);
    return new Ring(this.requireDomain('register_ring'), spec, replacing);
  }

  /** Returns the number of bytes sent. Throws `EAGAIN` if the ring is full. */
  sendv(options: SendvOptions): number {
    const { to, fromPort = 0, type = 0, data } = validate.object('options', options);
    const { domain, port } = validate.address('to', to);
    const route = {
      domain,
      port,
      fromPort: validate.uint32('fromPort', fromPort),
      type: validate.uint32('type', type),
    };
    const parts = toParts(data);
    const { hypervisor } = this.requireDomain('sendv');
    const result = hypervisor.sendv(route, parts);
    hypervisor.signal.expectTraffic?.();
    if (result < 0) throw new ArgoError(result, 'sendv', route);
    return result;
  }

  /** Wakes the senders that now have room in this domain's rings, and asks about other rings. */
  notify(entries: readonly NotifyEntry[] = []): RingStatus[] {
    const given: unknown = entries;
    if (!Array.isArray(given)) throw validate.typeError('entries', 'an array', given);
    const list = new NotifyList(entries.length);
    for (let i = 0; i < list.capacity; i++) {
      const { domain, port } = validate.address(`entries[${i}]`, entries[i]!);
      const { spaceRequired = 0 } = entries[i]!;
      list.add(domain, port, validate.uint32(`entries[${i}].spaceRequired`, spaceRequired));
    }
    const result = this.requireDomain('notify').hypervisor.notify(
      list.length > 0 ? list : undefined,
    );
    if (result >= 0) return Array.from({ length: list.length }, (_, i) => toStatus(list, i));
    const tooMany = list.length > MAX_NOTIFY_ENTRIES;
    const detail = tooMany ? `one call takes at most ${MAX_NOTIFY_ENTRIES} entries` : undefined;
    throw new ArgoError(result, 'notify', undefined, detail);
  }

  /**
   * Resolves once a message of `spaceRequired` bytes fits in that ring. Another sender may still take
   * the room first. Rejects with `ECONNREFUSED` if there is no such ring, and `EMSGSIZE` if it never fits.
   */
  async whenWritable(entry: NotifyEntry, options: WhenWritableOptions = {}): Promise<void> {
    const route = validate.address('entry', entry);
    const { spaceRequired: size = 0 } = entry;
    // To notify, 0 bytes always fit, even where an empty message does not.
    const spaceRequired = Math.max(validate.uint32('entry.spaceRequired', size), 1);
    const signal = validate.abortSignal('signal', validate.object('options', options).signal);
    while (!signal?.aborted) {
      const { exists, tooLarge, sufficient } = this.notify([{ ...route, spaceRequired }])[0]!;
      if (sufficient) return;
      if (!exists) throw new ArgoError('ECONNREFUSED', 'notify', route);
      if (tooLarge) throw new ArgoError('EMSGSIZE', 'notify', route);
      await nextChance(this.requireDomain('notify'), route, spaceRequired, signal);
    }
    throw abortError(signal);
  }

  /** Closes every ring, socket, server and stream of this handle. */
  close(): Promise<void> {
    return new Promise((resolve) => {
      this.implementation.lifetime.close();
      // After their `close` events.
      scheduler.atClose(resolve, undefined);
    });
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  /** @internal */
  private requireDomain(syscall: string): RingContext {
    this.implementation.lifetime.assertOpen(syscall);
    if (this.state) return this.state;
    const detail = `the backend '${this.backend}' has only sockets, and no raw operations`;
    throw new ArgoError('ENOTSUP', syscall, undefined, detail);
  }
}
