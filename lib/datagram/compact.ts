// Messages that wait for long are kept in a form that costs little and pins nothing.

/** Up to here a string is the cheaper form. It has no buffer, and so shares none. */
const LONGEST_STRING = 1024;

/** A string holds one byte in each character. */
export type Kept = Uint8Array | string;

export function pinsMemory(data: Uint8Array): boolean {
  return data.buffer.byteLength > 1.5 * data.length;
}

export function compact(data: Uint8Array): Kept {
  const { buffer, byteOffset, length } = data;
  if (length <= LONGEST_STRING) return Buffer.from(buffer, byteOffset, length).toString('latin1');
  return pinsMemory(data) ? new Uint8Array(data) : data;
}

export function expand(data: Kept): Buffer {
  return typeof data === 'string'
    ? Buffer.from(data, 'latin1')
    : Buffer.from(data.buffer, data.byteOffset, data.length);
}
