import type { AddressInfo, BlockList, OnReadOpts } from 'node:net';

import { type Address, formatDomain } from '../../abi/address';
import * as validate from '../../support/validate';
import { destination, optionalRingSize, type PartnerSpec } from '../partners/spec';

/** HTTP agents and TLS clients turn keep-alive on as a matter of course. A busy server is not a dead one. */
export const SLOW_KEEP_ALIVE_TIMEOUT_MS = 60_000;

/** Options for both ends of a stream. */
export interface StreamOptions {
  /** As in `net`: stay writable after the peer has ended. Default false. */
  allowHalfOpen?: boolean | undefined;
  /** As in `net`. Default 64 KiB. */
  highWaterMark?: number | undefined;
  /** As setKeepAlive(). */
  keepAlive?: boolean | undefined;
  keepAliveInitialDelay?: number | undefined;
  /** The ms in which a keep-alive must be answered. Default 3,000, or 60,000 if TLS or an agent asked. */
  keepAliveTimeout?: number | undefined;
  /** If false, `destroy()` is a clean end when nothing is unread or unsent, as in `net`. Default true. */
  resetOnDestroy?: boolean | undefined;
  /** As in `net`: addresses, as `1.0.0.N`, to refuse. */
  blockList?: Pick<BlockList, 'check'> | undefined;
}

export interface ClientOptions extends StreamOptions {
  /** Default, and for 0: a free one. */
  localPort?: number | undefined;
  /** Of the ring for the server's data. Default 262,080, or less where rings are short. */
  ringSize?: number | undefined;
  signal?: AbortSignal | undefined;
  /** As setTimeout(). */
  timeout?: number | undefined;
  /** How long the server may take to accept, in ms. Default 5,000; 0 is no limit. */
  connectTimeout?: number | undefined;
  /** Wait for a server or domain that is not up yet: for so many ms, or with `true` for ever. */
  wait?: boolean | number | undefined;
  /** As in `net`. */
  onread?: OnReadOpts | undefined;
}

export interface ConnectOptions extends Address, ClientOptions {}

export interface HostConnectOptions extends ClientOptions {
  /** `NAME.argo`, `N.argo` or `1.0.0.N`. A name is looked up at each attempt. */
  host: string;
  port: number;
}

export interface ServerOptions extends StreamOptions {
  pauseOnConnect?: boolean | undefined;
  /** The most streams that one domain may have open. Default 1,024. */
  maxConnectionsPerDomain?: number | undefined;
  /**
   * How long an unread stream from the argo-linux driver may hold up the others before it is reset,
   * in ms. Default 3,000; 0 is no limit.
   */
  stallTimeout?: number | undefined;
}

export interface ListenOptions {
  /** For 0: a free one. */
  port: number;
  /** Who may connect. A list takes one ring for each. */
  partner: PartnerSpec | readonly PartnerSpec[];
  /** For each partner. Default 262,080 for one, 131,008 for several, 49,088 for many or `'each'`. */
  ringSize?: number | undefined;
  /**
   * Through the daemon: another process of this user may take the port over. After the last has closed
   * or died, calls wait so many ms for a successor. Default 0, for neither.
   */
  handover?: number | undefined;
  /** Closes the server. */
  signal?: AbortSignal | undefined;
}

/** @internal The options of both ends, checked. */
export type StreamSettings = ReturnType<typeof streamSettings> & {
  /** Set where all must be exactly as on `net`. It gives the error that `net` would. */
  readonly asNet?: (error: Error, syscall: 'read' | 'write', peerEnded: boolean) => Error;
};

/** @internal The options of connecting, checked. */
export type DialPlan = ReturnType<typeof dialPlan>;

/** @internal */
export function asIpAddress(at: Address | undefined): AddressInfo | undefined {
  return at && { address: formatDomain(at.domain), family: 'IPv4', port: at.port };
}

/** @internal What address() returns. Its IP form is not enumerable, so that it equals an Address. */
export function bothForms({ domain, port }: Address): Address & AddressInfo {
  const hidden = { address: { value: formatDomain(domain) }, family: { value: 'IPv4' } };
  return Object.defineProperties({ domain, port }, hidden) as Address & AddressInfo;
}

/** @internal */
export function streamSettings(options: StreamOptions) {
  const {
    highWaterMark = 65536,
    keepAliveTimeout,
    blockList,
  } = validate.object('options', options);
  const { keepAliveInitialDelay = 0, resetOnDestroy = true } = options;
  const isList =
    blockList === undefined || typeof validate.object('blockList', blockList).check === 'function';
  if (!isList) throw validate.typeError('blockList', 'a net.BlockList', blockList);
  return {
    allowHalfOpen: validate.flag('allowHalfOpen', options.allowHalfOpen),
    highWaterMark: validate.integer('highWaterMark', highWaterMark, 0, 2 ** 30),
    keepAlive: validate.flag('keepAlive', options.keepAlive),
    keepAliveInitialDelay: validate.milliseconds('keepAliveInitialDelay', keepAliveInitialDelay),
    keepAliveTimeout:
      keepAliveTimeout === undefined
        ? undefined
        : validate.milliseconds('keepAliveTimeout', keepAliveTimeout),
    resetOnDestroy: validate.flag('resetOnDestroy', resetOnDestroy),
    blockList,
  };
}

/** @internal */
export function dialPlan(options: ConnectOptions | HostConnectOptions) {
  const { port, localPort = 0, ringSize, connectTimeout = 5000, wait = false } = options;
  return {
    host: destination(options),
    port: validate.uint32('port', port),
    localPort: validate.uint32('localPort', localPort),
    ringSize: optionalRingSize(ringSize),
    connectTimeout: validate.milliseconds('connectTimeout', connectTimeout),
    /** For how long to try again while nothing listens. */
    waitMs: wait === true ? Infinity : validate.milliseconds('wait', wait === false ? 0 : wait),
    signal: validate.abortSignal('signal', options.signal),
  };
}
