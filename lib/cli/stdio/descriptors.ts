// What the command has to know about its own descriptors.
import { fstatSync, readdirSync, readFileSync, readlinkSync, readSync } from 'node:fs';

import { codeOf } from '../messages';

/** Left for name look-ups, starting a command, and the library. */
const SPARE = 16;

interface Handle {
  readonly fd: number;
  /** Only on an Argo stream's: why its connection is down. */
  readonly failure?: Error;
  setBlocking(on: boolean): number;
}

/** Node's private handle of an open pipe, socket or terminal. */
export function handleOf(stream: object): Handle | undefined {
  return (stream as { _handle?: Handle | null })._handle ?? undefined;
}

/** The ECONNRESET that a socket has yet to report. It tells that the peer closed with data unread. */
export function pendingReset(socket: object): Error | undefined {
  try {
    readSync(handleOf(socket)!.fd, Buffer.alloc(1));
    return undefined;
  } catch (error) {
    return codeOf(error) === 'ECONNRESET' ? (error as Error) : undefined;
  }
}

export function isSameFile(fd: number, other: number): boolean {
  const [a, b] = [fstatSync(fd), fstatSync(other)];
  return a.dev === b.dev && a.ino === b.ino;
}

/** /proc may be missing, closed to us, or change while it is read. */
function fromProc<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch {
    return undefined;
  }
}

/** The kernel's tables of this network namespace, such as `tcp6`, with a line for each socket. */
export function socketTable(...names: string[]): string {
  return names.map((name) => fromProc(() => readFileSync(`/proc/net/${name}`, 'latin1'))).join('');
}

/** Whether our parent has this socket open too, as a shell does and as inetd does not. */
export function isHeldByParent(fd: number): boolean {
  const [folder, name] = [`/proc/${process.ppid}/fd`, `socket:[${fstatSync(fd).ino}]`];
  const entries = fromProc(() => readdirSync(folder)) ?? [];
  return entries.some((entry) => fromProc(() => readlinkSync(`${folder}/${entry}`)) === name);
}

/** How many connections the free descriptors allow, at so many for each. At least 1. */
export function affordableConnections(descriptorsEach: number): number {
  const free = fromProc(() => {
    const limit = /^Max open files +(\d+)/m.exec(readFileSync('/proc/self/limits', 'utf8'))![1];
    return Number(limit) - readdirSync('/proc/self/fd').length;
  });
  return Math.max(Math.floor(((free ?? 1 << 20) - SPARE) / descriptorsEach), 1);
}
