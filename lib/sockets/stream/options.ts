import type { Address, Partner } from '../../abi/address';
import * as validate from '../../support/validate';
import type { DialPlan } from './dialer';

/** Options for both ends of a stream. */
export interface StreamOptions {
  /** As in `net`: stay writable after the peer has ended. Default false. */
  allowHalfOpen?: boolean | undefined;
  highWaterMark?: number | undefined;
  /** As setKeepAlive(). */
  keepAlive?: boolean | undefined;
  keepAliveInitialDelay?: number | undefined;
  /** How long the peer may take to answer a keep-alive, in ms. Default 3,000. */
  keepAliveTimeout?: number | undefined;
}

export interface ConnectOptions extends Address, StreamOptions {
  /** Default, and for 0: a free one. */
  localPort?: number | undefined;
  ringSize?: number | undefined;
  signal?: AbortSignal | undefined;
  /** As setTimeout(). */
  timeout?: number | undefined;
  /** How long the server may take to accept, in ms. Default 5,000; 0 is no limit. */
  connectTimeout?: number | undefined;
  /** Wait for a server or domain that is not up yet: for so many ms, or with `true` for ever. */
  wait?: boolean | number | undefined;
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
  partner: Partner | readonly Partner[];
  /** Default 262,080, or with several partners 130,992 for each. */
  ringSize?: number | undefined;
  /** Closes the server. */
  signal?: AbortSignal | undefined;
}

export interface StreamSettings {
  readonly allowHalfOpen: boolean;
  readonly highWaterMark: number;
  readonly keepAlive: boolean;
  readonly keepAliveInitialDelay: number;
  readonly keepAliveTimeout: number;
}

/** @internal */
export function streamSettings(options: StreamOptions): StreamSettings {
  const {
    highWaterMark = 65536,
    keepAliveInitialDelay = 0,
    keepAliveTimeout = 3000,
  } = validate.object('options', options);
  return {
    allowHalfOpen: validate.flag('allowHalfOpen', options.allowHalfOpen),
    highWaterMark: validate.integer('highWaterMark', highWaterMark, 0, 2 ** 30),
    keepAlive: validate.flag('keepAlive', options.keepAlive),
    keepAliveInitialDelay: validate.milliseconds('keepAliveInitialDelay', keepAliveInitialDelay),
    keepAliveTimeout: validate.milliseconds('keepAliveTimeout', keepAliveTimeout),
  };
}

/** @internal */
export function dialPlan(options: ConnectOptions): DialPlan {
  const { domain, port, localPort = 0, ringSize, connectTimeout = 5000, wait = false } = options;
  return {
    to: { domain: validate.domainId('domain', domain), port: validate.uint32('port', port) },
    localPort: validate.uint32('localPort', localPort),
    ringSize: validate.ringSize('ringSize', ringSize),
    connectTimeout: validate.milliseconds('connectTimeout', connectTimeout),
    waitMs: wait === true ? Infinity : validate.milliseconds('wait', wait === false ? 0 : wait),
  };
}
