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
  header.writeUInt16LE(record.data.length, 0);
  header.writeUInt8(KINDS.indexOf(record.kind), 2);
  header.writeUInt8(Number(record.isOurs) | (Number(record.isClient) << 1), 3);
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

/** Undefined unless the bytes are whole records that make sense. Another user's process may have written them. */
export function decodeRecords(bytes: Buffer): CaptureRecord[] | undefined {
  const records: CaptureRecord[] = [];
  for (let at = 0; at < bytes.length;) {
    if (at + HEADER_SIZE > bytes.length) return undefined;
    const size = bytes.readUInt16LE(at);
    const kind = KINDS[bytes[at + 2]!];
    const [time, sent, received] = [24, 32, 40].map((offset) => bytes.readDoubleLE(at + offset));
    const end = at + HEADER_SIZE + size;
    const largest = kind === 'datagram' ? LARGEST_DATAGRAM : LARGEST_SEGMENT;
    if (!kind || end > bytes.length || size > largest) return undefined;
    if (![Math.round(time! * 1000), sent!, received!].every(isCount)) return undefined;
    records.push({
      kind,
      time: time!,
      isOurs: (bytes[at + 3]! & 1) !== 0,
      isClient: (bytes[at + 3]! & 2) !== 0,
      local: { domain: bytes.readUInt16LE(at + 8), port: bytes.readUInt32LE(at + 12) },
      remote: { domain: bytes.readUInt16LE(at + 10), port: bytes.readUInt32LE(at + 16) },
      serial: bytes.readUInt32LE(at + 4),
      sent: sent!,
      received: received!,
      data: bytes.subarray(at + HEADER_SIZE, end),
    });
    at = end;
  }
  return records;
}
