// What a capture is told. Each record says all about its connection, so any of them can be dropped.
import type { Address } from '../../abi/address';

const KINDS = ['open', 'data', 'end', 'reset', 'closed', 'refused', 'datagram'] as const;

export interface CaptureRecord {
  kind: (typeof KINDS)[number];
  /** As `Date.now()`, with a fraction. */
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

const HEADER_SIZE = 48;
/** What fits in an IPv4 packet behind a TCP header, and behind a UDP header. */
export const [LARGEST_SEGMENT, LARGEST_DATAGRAM] = [65_495, 65_507];

export function encodeRecord(record: CaptureRecord): Uint8Array[] {
  const header = Buffer.allocUnsafe(HEADER_SIZE);
  header.writeUInt16LE(KINDS.indexOf(record.kind), 0);
  header.writeUInt8(Number(record.isOurs), 2);
  header.writeUInt8(Number(record.isClient), 3);
  header.writeUInt32LE(record.serial >>> 0, 4);
  header.writeUInt16LE(record.local.domain & 0xffff, 8);
  header.writeUInt16LE(record.remote.domain, 10);
  header.writeUInt32LE(record.local.port, 12);
  header.writeUInt32LE(record.remote.port, 16);
  header.writeUInt32LE(0, 20);
  header.writeDoubleLE(record.time, 24);
  header.writeDoubleLE(record.sent, 32);
  header.writeDoubleLE(record.received, 40);
  return [header, record.data];
}

const isCount = (value: number): boolean => Number.isSafeInteger(value) && value >= 0;

/** Undefined unless it makes sense. Another user's process may have written it. */
export function decodeRecord(bytes: Buffer): CaptureRecord | undefined {
  if (bytes.length < HEADER_SIZE) return undefined;
  const kind = KINDS[bytes.readUInt16LE(0)];
  const [time, sent, received] = [24, 32, 40].map((offset) => bytes.readDoubleLE(offset));
  const data = bytes.subarray(HEADER_SIZE);
  const largest = kind === 'datagram' ? LARGEST_DATAGRAM : LARGEST_SEGMENT;
  if (!kind || data.length > largest) return undefined;
  if (![Math.round(time! * 1000), sent!, received!].every(isCount)) return undefined;
  return {
    kind,
    time: time!,
    isOurs: bytes[2] !== 0,
    isClient: bytes[3] !== 0,
    local: { domain: bytes.readUInt16LE(8), port: bytes.readUInt32LE(12) },
    remote: { domain: bytes.readUInt16LE(10), port: bytes.readUInt32LE(16) },
    serial: bytes.readUInt32LE(4),
    sent: sent!,
    received: received!,
    data,
  };
}
