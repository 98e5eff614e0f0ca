import { channel } from 'node:diagnostics_channel';
import type { AddressInfo } from 'node:net';

import type { Address } from '../../abi/address';
import { ArgoError } from '../../abi/errors';
import { abortError, onAbort } from '../../support/abort';
import type { CodedError, Subscribe } from '../../support/events';
import * as validate from '../../support/validate';
import { Connector } from './connector';
import { Handle, type StreamContext } from './handle';
import { inside, replaceHandle } from './node-internals';
import {
  bothForms,
  type ConnectOptions,
  type DialPlan,
  dialPlan,
  type HostConnectOptions,
} from './options';
import type { Receipts } from './receipts';
import { HandleSocket } from './shortcuts';

const DEFAULT_KEEP_ALIVE_MS = 1000;
const KEEP_ALIVE_TIMEOUT_MS = 3000;

const connecting = channel('net.client.socket');

export interface StreamEvents {
  lookup: [error: CodedError, address: string, family: string | number, host: string];
  connectionAttempt: [address: string, port: number, family: number];
  connectionAttemptFailed: [address: string, port: number, family: number, error: CodedError];
  connectionAttemptTimeout: [address: string, port: number, family: number];
  connect: [];
  ready: [];
  data: [data: ReturnType<typeof Buffer.alloc>];
  readable: [];
  drain: [];
  end: [];
  finish: [];
  timeout: [];
  /** It has no `code` if it is one that the program itself gave to destroy(). */
  error: [error: Error & Partial<CodedError>];
  close: [hadError: boolean];
}

/**
 * A `net.Socket` over Argo. `end()` is a clean end. `destroy()` without it is by default a reset,
 * which the peer sees as `ECONNRESET` after the data that had reached it.
 */
export class ArgoStream extends HandleSocket {
  declare on: Subscribe<StreamEvents, this>;
  declare once: Subscribe<StreamEvents, this>;
  declare addListener: Subscribe<StreamEvents, this>;
  declare prependListener: Subscribe<StreamEvents, this>;
  declare prependOnceListener: Subscribe<StreamEvents, this>;
  /** The peer as `1.0.0.N`, for code that expects an IP address. */
  declare readonly remoteAddress: string;
  declare readonly remotePort: number;

  /** @internal */
  constructor(
    private readonly context: StreamContext,
    private connection: Handle,
    options?: Pick<ConnectOptions, 'onread'>,
  ) {
    super(connection, options?.onread);
    const { keepAlive, keepAliveInitialDelay } = connection.settings;
    if (keepAlive) this.setKeepAlive(true, keepAliveInitialDelay);
  }

  get localDomain(): number {
    return this.connection.local?.domain ?? this.context.backend.domain;
  }

  /** Vouched for by Xen. NaN until a name has been looked up. */
  get remoteDomain(): number {
    return this.connection.remote?.domain ?? NaN;
  }

  /** The peer's name when the connection opened, if it has one that this domain may read. */
  get remoteName(): string | undefined {
    return this.connection.remoteName;
  }

  /** Whether it has flow control and keep-alive: neither end is on the driver. Known once connected. */
  get extended(): boolean {
    return this.connection.extended;
  }

  /** Empty while a client waits for its server. */
  override address(): (Address & AddressInfo) | Record<string, never> {
    const { local } = this.connection;
    return local ? bothForms(local) : {};
  }

  /** Connects again, once it has been destroyed. It keeps its options, but for those of connecting. */
  override connect(options: ConnectOptions | HostConnectOptions, onConnect?: () => void): this;
  override connect(port: number, host: string, onConnect?: () => void): this;
  override connect(...args: never[]): this;
  override connect(...args: unknown[]): this {
    const [first, second] = args;
    const given = typeof first === 'object' ? first : { port: first, host: second };
    const plan = dialPlan(validate.object('options', given) as ConnectOptions);
    const onConnect = args.find((argument) => typeof argument === 'function');
    this.context.backend.lifetime.assertOpen('connect');
    if (!this.destroyed) {
      const code = this.connecting ? 'EALREADY' : 'EISCONN';
      return this.destroy(
        new ArgoError(code, 'connect', this.connection.remote, 'destroy it first'),
      );
    }

    const { settings } = this.connection;
    this.connection = new Handle(settings);
    this.connection.socket = this;
    replaceHandle(this, this.connection);
    if (settings.keepAlive) this.setKeepAlive(true, settings.keepAliveInitialDelay);
    return this.dial(plan, onConnect as (() => void) | undefined);
  }

  /** Emits `timeout` after so long without traffic. It does not close the stream. */
  override setTimeout(milliseconds: number, listener?: () => void): this {
    return super.setTimeout(validate.milliseconds('milliseconds', milliseconds), listener);
  }

  /**
   * Pings a peer that has been silent for `initialDelay` ms (default 1,000), and fails with
   * `ETIMEDOUT` if it does not answer. Does nothing unless the stream is `extended`.
   */
  override setKeepAlive(enable?: boolean, initialDelay?: number): this;
  override setKeepAlive(options: { enable?: boolean; initialDelay?: number }): this;
  override setKeepAlive(first?: unknown, second?: number): this {
    const isOptions = typeof first === 'object' && first !== null;
    const given = isOptions ? first : { enable: first, initialDelay: second };
    const { enable, initialDelay = 0 } = given as { enable?: unknown; initialDelay?: number };
    const delay = validate.milliseconds('initialDelay', initialDelay) || DEFAULT_KEEP_ALIVE_MS;
    this.connection.keepAlive(enable ? delay : Infinity, KEEP_ALIVE_TIMEOUT_MS);
    return this;
  }

  /** As destroy(), except that a driver peer may lose the data it has not read yet. */
  override resetAndDestroy(): this {
    return this.destroyed ? this : super.resetAndDestroy();
  }

  /** If the connection fails while the loop rests, the loop still gets all that had arrived. */
  // eslint-disable-next-line @typescript-eslint/no-explicit-any -- as Readable declares it
  override async *[Symbol.asyncIterator](): NodeJS.AsyncIterator<any> {
    try {
      yield* super[Symbol.asyncIterator]();
    } catch (error) {
      if (error === this.connection.failure) {
        for (let chunk: unknown; (chunk = this.read()) !== null;) yield chunk;
      }
      throw error;
    }
    return undefined;
  }

  /** @internal Whether the peer has all that was written, as far as can be known by now. */
  get isDelivered(): boolean {
    return this.connection.isDelivered;
  }

  /** @internal */
  get receipts(): Receipts {
    return this.connection.receipts;
  }

  /** @internal */
  dial(plan: DialPlan, onConnect: (() => void) | undefined): this {
    const { context, connection } = this;
    const { signal } = plan;
    if (onConnect) this.once('connect', onConnect);
    if (connecting.hasSubscribers) connecting.publish({ socket: this });
    if (signal?.aborted) return this.destroy(abortError(signal));
    if (signal) connection.onReleased = onAbort(signal, () => this.destroy(abortError(signal)));
    this.setConnecting(true);
    new Connector(context, connection, plan, (error) => {
      if (error) {
        this.destroy(error);
        return;
      }
      this.setConnecting(false);
      this.emit('connect');
      this.emit('ready');
      if (!this.isPaused()) this.read(0);
    });
    return this;
  }

  private setConnecting(on: boolean): void {
    inside(this).connecting = on;
    inside(this)._unrefTimer();
  }
}
