// What a capture is told. Each record says all about its connection, so any of them can be dropped.
import type { Address } from '../abi/address';
import { integer } from '../support/validate';

const KINDS = ['open', 'data', 'end', 'reset', 'closed', 'refused', 'datagram'] as const;

export interface CaptureRecord {
  kind: (typeof KINDS)[number];
  /** Microseconds since 1970. */
  time: number;
  /** Whether this end sent it. */
  isOurs: boolean;
  isClient: boolean;
  local: Address;
  remote: Address;
  serial: number;
  /** How many bytes of the stream had crossed each way before it. For a datagram, `sent` is its size. */
  sent: number;
  received: number;
  /** For `reset` and `refused`, the reason in words. */
  data: Uint8Array;
}

/** Eleven whole numbers, each as a double. */
const HEADER_SIZE = 88;
/** What fits in an IPv4 packet behind a TCP header, and behind a UDP header. */
export const [LARGEST_SEGMENT, LARGEST_DATAGRAM] = [65_495, 65_507];

export function encodeRecord(record: CaptureRecord): Uint8Array[] {
  const { kind, time, isOurs, isClient, local, remote, serial, sent, received, data } = record;
  const what = [KINDS.indexOf(kind), time, Number(isOurs), Number(isClient)];
  const where = [local.domain, local.port, remote.domain, remote.port, serial >>> 0];
  const header = Buffer.allocUnsafe(HEADER_SIZE);
  [...what, ...where, sent, received].forEach((value, i) => header.writeDoubleLE(value, 8 * i));
  return [header, data];
}

/** Throws unless it makes sense. Another user's process may have written it. */
export function decodeRecord(bytes: Buffer): CaptureRecord {
  let at = 0;
  const next = (most = Number.MAX_SAFE_INTEGER): number =>
    integer('a number of the record', bytes.readDoubleLE(8 * at++), 0, most);
  const kind = KINDS[next(KINDS.length - 1)]!;
  const [time, isOurs, isClient] = [next(), next() > 0, next() > 0];
  const local = { domain: next(), port: next() };
  const remote = { domain: next(), port: next() };
  const [serial, sent, received, data] = [next(), next(), next(), bytes.subarray(HEADER_SIZE)];
  integer('its size', data.length, 0, kind === 'datagram' ? LARGEST_DATAGRAM : LARGEST_SEGMENT);
  return { kind, time, isOurs, isClient, local, remote, serial, sent, received, data };
}
