// Argument checks. Each error names the argument, and comes before any hypercall.
import { inspect, types } from 'node:util';

import type { Address } from '../abi/address';
import { DOMID_FIRST_RESERVED, XEN_ARGO_DOMID_ANY } from '../abi/constants';
import { MAX_RING_SIZE, MIN_RING_SIZE } from '../abi/limits';

/**
 * With its header it fills 32 pages. The argo-linux driver takes over any ring that has the size it
 * asks for, so every default fills its last page, which neither the driver's default nor driverRingSize() does.
 */
export const DEFAULT_RING_SIZE = 131_008;

function complaint(name: string, wanted: string, value: unknown): string {
  const got = inspect(value, { depth: 0, maxStringLength: 40, maxArrayLength: 4 });
  return `"${name}" must be ${wanted}. Received ${got}`;
}

export function typeError(name: string, wanted: string, value: unknown): TypeError {
  const error = new TypeError(complaint(name, wanted, value));
  return Object.assign(error, { code: 'ERR_INVALID_ARG_TYPE' });
}

export function rangeError(name: string, wanted: string, value: unknown): RangeError {
  const error = new RangeError(complaint(name, wanted, value));
  return Object.assign(error, { code: 'ERR_OUT_OF_RANGE' });
}

export function integer(name: string, value: unknown, min: number, max: number): number {
  if (typeof value !== 'number') throw typeError(name, 'a number', value);
  if (Number.isInteger(value) && value >= min && value <= max) return value + 0; // not -0
  throw rangeError(name, `an integer from ${min} to ${max}`, value);
}

export function uint32(name: string, value: unknown): number {
  return integer(name, value, 0, 0xffffffff);
}

/** A duration that a timer can hold. */
export function milliseconds(name: string, value: unknown): number {
  if (typeof value !== 'number') throw typeError(name, 'a number', value);
  if (value >= 0) return Math.min(value, 0x7fffffff);
  throw rangeError(name, 'a number of milliseconds, not negative', value);
}

export function domainId(name: string, value: unknown): number {
  return integer(name, value, 0, DOMID_FIRST_RESERVED - 1);
}

export function partnerId(name: string, value: unknown): number {
  if (value === 'any') return XEN_ARGO_DOMID_ANY;
  if (typeof value === 'number') return domainId(name, value);
  throw typeError(name, "a domain id or 'any'", value);
}

export function ringSize(name: string, value: unknown = DEFAULT_RING_SIZE): number {
  const size = integer(name, value, MIN_RING_SIZE, MAX_RING_SIZE);
  if (size % 16 !== 0) throw rangeError(name, 'a multiple of 16', value);
  return size;
}

export function flag(name: string, value: unknown = false): boolean {
  if (typeof value !== 'boolean') throw typeError(name, 'true or false', value);
  return value;
}

export function object<T>(name: string, value: T): T & object {
  if (typeof value !== 'object' || value === null) throw typeError(name, 'an object', value);
  return value;
}

export function address(name: string, value: Address): Address {
  const { domain, port } = object(name, value);
  return { domain: domainId(`${name}.domain`, domain), port: uint32(`${name}.port`, port) };
}

export function abortSignal(name: string, value: unknown): AbortSignal | undefined {
  if (value === undefined || (typeof value === 'object' && value && 'aborted' in value)) {
    return value as AbortSignal | undefined;
  }
  throw typeError(name, 'an AbortSignal', value);
}

export function callback<T>(name: string, value: T): T {
  if (value === undefined || typeof value === 'function') return value;
  throw typeError(name, 'a function', value);
}

/** The bytes of any view, not copied. */
export function bytes(name: string, value: unknown): Uint8Array {
  if (!ArrayBuffer.isView(value)) throw typeError(name, 'a Buffer, TypedArray or DataView', value);
  if (types.isUint8Array(value) && value.length > 0) return value;
  try {
    return new Uint8Array(value.buffer, value.byteOffset, value.byteLength);
  } catch {
    throw typeError(name, 'a buffer that is not detached', value);
  }
}
