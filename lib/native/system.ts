// The addon's system calls, throwing on failure.
import { constants } from 'node:fs';
import { getSystemErrorMap } from 'node:util';

import { ERRNO } from '../abi/errno';
import { ArgoError } from '../abi/errors';
import { isShortageResult } from '../support/failures';
import type { File } from './addon';
import { addon, noExternalBuffers } from './load';

function inWords(result: number): string {
  return getSystemErrorMap().get(result)?.join(': ') ?? `error ${-result}`;
}

export function check(result: number, syscall: string, subject: string): number {
  if (result >= 0) return result;
  throw new ArgoError(result, syscall, undefined, `${subject} (${inWords(result)})`);
}

/** Throws for a shortage, and leaves any other failure to the caller. */
export function checkShortage(result: number, syscall: string, subject: string): number {
  return isShortageResult(result) ? check(result, syscall, subject) : result;
}

export function adopt(fd: number): File {
  return new (addon().File)(fd);
}

/** Opens for reading and writing, and never through a symbolic link. */
export function openFile(path: string, flags = 0): File {
  const fd = addon().open(path, constants.O_RDWR | constants.O_NOFOLLOW | flags);
  return adopt(check(fd, 'open', path));
}

export function mapFile(file: File, offset: number, length: number, populate = false): ArrayBuffer {
  let mapped;
  try {
    mapped = addon().map(file.fd, offset, length, populate);
  } catch (error) {
    throw /external buffers/i.test(String(error)) ? noExternalBuffers() : error;
  }
  if (typeof mapped !== 'number') return mapped;
  throw new ArgoError(mapped, 'mmap', undefined, `cannot map ${length} bytes (${inWords(mapped)})`);
}

/** False if someone else holds the byte. */
export function tryLock(file: File, offset: number): boolean {
  const result = file.lock(offset);
  return result !== -ERRNO.EAGAIN && check(result, 'fcntl', 'cannot lock') === 0;
}

export function closing<F extends { close(): unknown }, T>(file: F, use: (file: F) => T): T {
  try {
    return use(file);
  } finally {
    file.close();
  }
}

const FAULT_ATTEMPTS = 16;

/**
 * Repeats a call that changes nothing when it fails. Xen answers EFAULT for a page that Linux is
 * swapping or moving just then, and the addon touches the pages anew each time.
 */
export function despiteFaults(call: () => number): number {
  let result = call();
  for (let i = 1; result === -ERRNO.EFAULT && i < FAULT_ATTEMPTS; i++) result = call();
  return result;
}

/** The argument of an ioctl that takes one 32-bit word. */
export function word(value: number): Buffer {
  const encoded = Buffer.alloc(4);
  encoded.writeUInt32LE(value);
  return encoded;
}
