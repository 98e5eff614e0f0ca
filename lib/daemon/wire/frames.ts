// What the daemon and this library say to each other. See docs/internals/daemon-protocol.md.
import { ERRNO } from '../../abi/errno';
import { ArgoError, withoutStack } from '../../abi/errors';
import { MAX_MESSAGE_SIZE } from '../../abi/limits';
import type { Capabilities, Route, Spare } from '../../backends/contract';
import type { DomainRecord } from '../../domains/contract';
import { BATCH_SIZE } from '../../support/batch';
import * as validate from '../../support/validate';

export const VERSION = 2;
/** The longest first line, in either direction. */
export const LONGEST_LINE = 1024;
/** Type, id, value and the payload's length, as 32-bit words. */
export const HEADER_SIZE = 16;
export const LARGEST_REQUEST = 4096;
export const LARGEST_DATA = 256 << 10;
export const LARGEST_BATCH = BATCH_SIZE + MAX_MESSAGE_SIZE + 32;
/** What precedes the datagrams of a SEND, and each datagram in MESSAGES. */
export const [ROUTE_SIZE, ENVELOPE_SIZE] = [16, 12];

/** Added to the domain of a datagram that may be from an earlier domain with that id. */
export const UNCERTAIN = 1 << 16;

/** In both directions. */
export const [DATA, END, ASK, RECEIPT] = [1, 2, 3, 4];
/** From a client, about a stream. */
export const [CONNECT, ACCEPT, CLOSE, RESET, READING, KEEP_ALIVE] = [10, 11, 12, 13, 14, 15];
/** From a client. A `value` other than 0 is the id of the REPLY that it wants. */
export const [LISTEN, BIND, RELEASE, SEND, REFRESH, DRAIN] = [20, 21, 22, 24, 25, 28];
/** From a client, about the datagrams of a port. */
export const [TAKE, TAKEN] = [23, 26];
/** From the daemon, about a stream. */
export const [OPENED, INCOMING, CREDIT, ENDED, CLOSED] = [30, 31, 32, 33, 34];
export const [WELCOME, REPLY, FAILED, MESSAGES, ROOM, TABLE, RESTORED, GOODBYE] = [
  40, 41, 42, 43, 44, 45, 46, 47,
];
/** For `connections` and `capture`: to a handle, from a handle, and only to a command. */
export const [LOOK, STOP] = [60, 61];
export const [OFFER, READY, ITEM, DONE] = [62, 63, 64, 65];
export const [SOURCE, LISTED, GONE] = [66, 67, 68];

/** What goes to a client's stream, and what comes from one. */
export const TO_STREAM = [DATA, END, ASK, RECEIPT, OPENED, CREDIT, ENDED, CLOSED];
export const FROM_STREAM = [DATA, END, ASK, RECEIPT, ACCEPT, CLOSE, RESET, READING, KEEP_ALIVE];

export interface Frame {
  readonly type: number;
  readonly id: number;
  readonly value: number;
  readonly payload: Buffer;
  /** If not, the payload is overwritten when the next frame is read. */
  readonly isOwn: boolean;
}

export interface Welcome {
  readonly domain: number;
  /** The daemon's own. */
  readonly backend: string;
  readonly capabilities: Capabilities;
  /** As Backend.place. */
  readonly place?: string | undefined;
  /** What the policy has for this caller, in words. */
  readonly standing: string;
  readonly spare?: Spare | undefined;
  /** As Trunks.shortage(). */
  readonly shortage?: string | undefined;
}

/** Of OPENED and INCOMING. */
export interface Opening {
  readonly domain: number;
  readonly port: number;
  readonly localPort: number;
  readonly serial: number;
  readonly extended: boolean;
  readonly hasReceipts?: boolean | undefined;
  /** For INCOMING: the id of its listener. */
  readonly listener?: number | undefined;
}

/** Of TABLE: all that the daemon's table of domains holds. */
export interface Table {
  readonly rows: { readonly record: DomainRecord; readonly isLive: boolean }[];
  readonly isPartial: boolean;
  /** Why it has no names. */
  readonly failure?: Failure | undefined;
}

type Failure = ReturnType<typeof describeFailure>;

/** Equal for a SEND's route and that of the ROOM which follows it. */
export const routeKey = ({ domain, port, fromPort, type }: Route): string =>
  `${domain} ${port} ${fromPort} ${type}`;

export function encode(value: unknown): Buffer {
  return Buffer.from(JSON.stringify(value));
}

export function decode({ payload }: Frame): unknown {
  return JSON.parse(payload.toString());
}

/** Throws unless the payload is an object. */
export function fieldsOf(frame: Frame): Record<string, unknown> {
  return validate.object('request', decode(frame)) as Record<string, unknown>;
}

/** Milliseconds, as they come out of JSON, which has null for Infinity. */
export function duration(name: string, value: unknown): number {
  return value === null ? Infinity : validate.milliseconds(name, value);
}

/** A frame whose payload can be kept. That is not from Node's pool, where a few bytes would keep much else alive. */
export function owned(frame: Frame): Frame {
  if (frame.isOwn) return frame;
  const payload = Buffer.allocUnsafeSlow(frame.payload.length);
  payload.set(frame.payload);
  return { ...frame, payload, isOwn: true };
}

export function describeFailure(error: Error) {
  const known = error as Partial<ArgoError> & { concernsPartner?: true };
  const { code = 'EIO', errno = -ERRNO.EIO, syscall = 'daemon', address, concernsPartner } = known;
  const why = error.message.replace(/^\w+ E\w+( \d+:\d+)?: /, '');
  return { code, errno, syscall, address, why, ...(concernsPartner && { concernsPartner }) };
}

export function failureIn(frame: Frame): ArgoError {
  return toError(decode(frame) as Failure);
}

export function toError({ code, errno, syscall, address, why, ...rest }: Failure): ArgoError {
  const name = Object.hasOwn(ERRNO, code) ? (code as keyof typeof ERRNO) : errno;
  const error = withoutStack(() => new ArgoError(name, syscall, address, why));
  return Object.assign(error, rest);
}

export function violation(what: string): ArgoError {
  return new ArgoError('EPROTO', 'daemon', undefined, what);
}
