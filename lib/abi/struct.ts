/** Reads and writes one C structure, little-endian. */
export interface Codec<T> {
  /** sizeof, without any flexible array at the end. */
  readonly size: number;
  /** offsetof, for each field. */
  readonly offsets: { readonly [K in keyof T]: number };
  /** Writes into `target`, or a new Buffer, and returns it. Fields left out are zero. */
  encode(value: Fields<T>, target?: Buffer, offset?: number): Buffer;
  decode(source: Buffer, offset?: number): T;
}

/** Any subset of a structure's fields. */
export type Fields<T> = {
  [K in keyof T]?: T[K] extends number | bigint | Uint8Array ? T[K] : Fields<T[K]>;
};

interface Field<T> {
  size: number;
  encode(value: NoInfer<T>, target: Buffer, offset: number): unknown;
  decode(source: Buffer, offset: number): T;
}

function integer(size: number, signed = false): Field<number> {
  return {
    size,
    encode(value, target, offset) {
      if (!Number.isInteger(value)) throw new RangeError(`${String(value)} is not an integer`);
      if (signed) target.writeIntLE(value, offset, size);
      else target.writeUIntLE(value, offset, size);
    },
    decode: (source, offset) =>
      signed ? source.readIntLE(offset, size) : source.readUIntLE(offset, size),
  };
}

/** @internal */
export const [u16, i16, u32] = [integer(2), integer(2, true), integer(4)];

/** @internal */
export const u64: Field<bigint> = {
  size: 8,
  encode: (value, target, offset) => target.writeBigUInt64LE(value, offset),
  decode: (source, offset) => source.readBigUInt64LE(offset),
};

/** @internal */
export function bytes(size: number): Field<Uint8Array> {
  return {
    size,
    encode(value, target, offset) {
      if (value.length > size) throw new RangeError(`it holds ${size} bytes`);
      target.set(value, offset);
    },
    decode: (source, offset) => Buffer.from(source.subarray(offset, offset + size)),
  };
}

/**
 * Lays the fields end to end: padding has to be spelled out.
 * @internal
 */
export function struct<T extends object>(fields: { [K in keyof T]: Field<T[K]> }): Codec<T> {
  const names = Object.keys(fields) as (keyof T & string)[];
  const offsets = {} as Record<keyof T, number>;
  let size = 0;
  for (const name of names) {
    offsets[name] = size;
    size += fields[name].size;
  }

  const checkRoom = (buffer: Buffer, offset: number): void => {
    if (!(offset >= 0 && offset + size <= buffer.length)) {
      throw new RangeError(`${size} bytes at offset ${offset} do not fit in ${buffer.length}`);
    }
  };

  return {
    size,
    offsets,
    encode(value, target = Buffer.alloc(size), offset = 0) {
      checkRoom(target, offset);
      target.fill(0, offset, offset + size);
      for (const name of names) {
        const given = value[name] as T[typeof name] | undefined;
        try {
          if (given !== undefined) fields[name].encode(given, target, offset + offsets[name]);
        } catch (cause) {
          throw new RangeError(`field "${name}": ${(cause as Error).message}`, { cause });
        }
      }
      return target;
    },
    decode(source, offset = 0) {
      checkRoom(source, offset);
      const value = {} as T;
      for (const name of names) value[name] = fields[name].decode(source, offset + offsets[name]);
      return value;
    },
  };
}
