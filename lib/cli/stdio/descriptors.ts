// What the command has to know about its own descriptors. /proc may be missing, closed to us, or
// change while it is read.
import { fstatSync, readdirSync, readFileSync, readlinkSync, readSync } from 'node:fs';

import { unlessFailing } from '../../support/failures';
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

/** The kernel's tables of this network namespace, such as `tcp6`, with a line for each socket. */
export function socketTable(...names: string[]): string {
  const read = (name: string): string => readFileSync(`/proc/net/${name}`, 'latin1');
  return names.map((name) => unlessFailing(() => read(name))).join('');
}

/** Whether our parent has this socket open too, as a shell does and as inetd does not. */
export function isHeldByParent(fd: number): boolean {
  const [folder, name] = [`/proc/${process.ppid}/fd`, `socket:[${fstatSync(fd).ino}]`];
  const entries = unlessFailing(() => readdirSync(folder)) ?? [];
  return entries.some((entry) => unlessFailing(() => readlinkSync(`${folder}/${entry}`)) === name);
}

/** How many connections the free descriptors allow, at so many for each. At least 1. */
export function affordableConnections(descriptorsEach: number): number {
  const free = unlessFailing(() => {
    const limit = /^Max open files +(\d+)/m.exec(readFileSync('/proc/self/limits', 'utf8'))![1];
    return Number(limit) - readdirSync('/proc/self/fd').length;
  });
  return Math.max(Math.floor(((free ?? 1 << 20) - SPARE) / descriptorsEach), 1);
}
