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

export function closing<T>(file: File, use: (file: File) => T): T {
  try {
    return use(file);
  } finally {
    file.close();
  }
}
