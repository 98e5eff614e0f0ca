// The blocks of a pcapng file with one interface, which carries raw IPv4. Times are in microseconds.
const [SECTION, INTERFACE, NAMES, STATISTICS, PACKET] = [0x0a0d0d0a, 1, 4, 5, 6];
const BYTE_ORDER = 0x1a2b3c4d;
const LINKTYPE_RAW = 101;
const [COMMENT, IF_NAME, SHB_USERAPPL, ISB_IFDROP, NRB_IPV4] = [1, 2, 4, 5, 1];

const padding = (length: number): Buffer => Buffer.alloc(-length & 3);

function words(...values: number[]): Buffer {
  const bytes = Buffer.allocUnsafe(4 * values.length);
  for (const [i, value] of values.entries()) bytes.writeUInt32LE(value, 4 * i);
  return bytes;
}

const highAndLow = (value: number): number[] => [Math.floor(value / 2 ** 32), value % 2 ** 32];

/** A list of options or of name records, which have the same form. */
function options(...all: [code: number, value: string | Buffer][]): Buffer[] {
  const parts = all.flatMap(([code, given]) => {
    const value = Buffer.from(given).subarray(0, 0x7fff);
    return [words(code | (value.length << 16)), value, padding(value.length)];
  });
  return [...parts, words(0)];
}

function block(type: number, body: Uint8Array[]): Buffer {
  const length = body.reduce((sum, part) => sum + part.length, 12);
  return Buffer.concat([words(type, length), ...body, words(length)]);
}

export function fileHeader(domain: number): Buffer {
  const unknownLength = [0xffffffff, 0xffffffff];
  return Buffer.concat([
    block(SECTION, [
      words(BYTE_ORDER, 1, ...unknownLength),
      ...options([SHB_USERAPPL, 'xen-argo']),
    ]),
    block(INTERFACE, [words(LINKTYPE_RAW, 0), ...options([IF_NAME, `argo, domain ${domain}`])]),
  ]);
}

export function addressOf(domain: number): Buffer {
  return Buffer.from([1, 0, domain >> 8, domain & 0xff]);
}

export function nameBlock(names: [number, string][]): Buffer {
  const records = names.map(([domain, name]): [number, Buffer] => [
    NRB_IPV4,
    Buffer.concat([addressOf(domain), Buffer.from(`${name}.argo\0`)]),
  ]);
  return block(NAMES, options(...records));
}

export function packetBlock(time: number, parts: Uint8Array[], comment?: string): Buffer {
  const length = parts.reduce((sum, part) => sum + part.length, 0);
  const head = words(0, ...highAndLow(time), length, length);
  const tail = comment ? options([COMMENT, comment]) : [];
  return block(PACKET, [head, ...parts, padding(length), ...tail]);
}

export function statisticsBlock(time: number, dropped: number): Buffer {
  const count = words(...highAndLow(dropped).reverse());
  return block(STATISTICS, [words(0, ...highAndLow(time)), ...options([ISB_IFDROP, count])]);
}
