import type { Address } from './address';
import { ERRNO, type ErrorCode, errorCode } from './errno';

const MEANINGS: Partial<Record<ErrorCode, string>> = {
  EPERM: 'not permitted',
  ESRCH: 'no such domain',
  EBADF: 'already closed',
  EAGAIN: 'the ring is full',
  ENOMEM: 'out of memory',
  EACCES: 'access denied',
  EFAULT: 'Xen could not reach the buffer',
  EBUSY: 'too many domains are waiting for room in this ring',
  EEXIST: 'a ring with this port and partner exists',
  ENODEV: 'this domain has no Argo, or is being destroyed',
  EINVAL: 'invalid argument',
  EMFILE: 'too many open files',
  ENFILE: 'too many open files in the system',
  ENOSPC: 'no space is left',
  ESTALE: 'the bus was deleted, or this domain has moved',
  EBADMSG: "the bus's files are damaged. Stop the programs that use it, then remove it",
  EPIPE: 'the peer has closed the connection',
  EMSGSIZE: 'the message is too large for the ring',
  EADDRINUSE: 'this port and partner are in use',
  ECONNRESET: 'the peer reset the connection',
  ETIMEDOUT: 'the peer did not answer',
  ECONNREFUSED:
    'nothing there takes messages from this domain: the port is not open to it, or has no ring left for it',
  ECANCELED: 'closed before it was sent',
};

/** What Xen's security modules mean by their errors, in the operations that send. */
const SENDING = ['sendv', 'notify', 'send', 'connect', 'write', 'read'];
const DENIALS: typeof MEANINGS = {
  EPERM:
    "Xen's policy forbids it: under SILO, guests may talk only to dom0, and on OpenXT a viptables rule must allow it",
  EACCES: `Xen's FLASK policy does not give this domain "argo send" on that one`,
};

/** A failed operation, in the shape of Node's system errors. */
export class ArgoError extends Error {
  override readonly name: string = 'ArgoError';
  readonly code: ErrorCode;
  /** Negative. */
  readonly errno: number;
  readonly syscall: string;
  /** The ring concerned, where there is one. `domain` and `port` repeat it. */
  readonly address: Address | undefined;
  readonly domain: number | undefined;
  readonly port: number | undefined;

  /** @param error - A name, or an error number with either sign. */
  constructor(error: keyof typeof ERRNO | number, syscall: string, at?: Address, detail?: string) {
    const errno = typeof error === 'number' ? Math.abs(error) : ERRNO[error];
    const code = typeof error === 'number' ? errorCode(errno) : error;
    const where = at ? ` ${at.domain}:${at.port}` : '';
    const denial = SENDING.includes(syscall) ? DENIALS[code] : undefined;
    super(`${syscall} ${code}${where}: ${detail ?? denial ?? MEANINGS[code] ?? `error ${errno}`}`);
    this.code = code;
    this.errno = -errno;
    this.syscall = syscall;
    this.address = at && { domain: at.domain, port: at.port };
    this.domain = at?.domain;
    this.port = at?.port;
  }
}

/** @internal For an error that is routine and mostly goes unseen: its stack would cost most of all. */
export function withoutStack(make: () => ArgoError): ArgoError {
  const { stackTraceLimit } = Error;
  // Unlike an assignment, this does not throw where Error is frozen.
  Reflect.set(Error, 'stackTraceLimit', 0);
  try {
    return make();
  } finally {
    Reflect.set(Error, 'stackTraceLimit', stackTraceLimit);
  }
}

export type UnavailableReason =
  | 'not-xen'
  | 'no-permission'
  | 'module-missing'
  | 'privcmd-restricted'
  | 'kernel-lockdown'
  | 'not-built-in'
  | 'not-enabled'
  | 'not-set-up'
  | 'policy-denied'
  | 'unsafe-memory'
  | 'xen-too-old'
  | 'no-daemon'
  | 'addon-missing'
  | 'state-unsafe'
  | 'state-damaged'
  | 'state-too-new';

/** Argo cannot be used here until something about the system changes. */
export class ArgoUnavailableError extends ArgoError {
  override readonly name: string = 'ArgoUnavailableError';
  readonly reason: UnavailableReason;
  /** What is wrong. */
  readonly problem: string;
  /** What to change. */
  readonly remedy: string;

  constructor(
    reason: UnavailableReason,
    error: keyof typeof ERRNO | number,
    problem: string,
    remedy: string,
  ) {
    super(error, 'open');
    this.message = `${problem} ${remedy}`;
    this.reason = reason;
    this.problem = problem;
    this.remedy = remedy;
  }
}

/** Whether a thrown value is a system error, ours or Node's, with one of these codes. */
export function hasCode(error: unknown, ...codes: string[]): boolean {
  return codes.includes((error as { code?: string } | undefined)?.code ?? '');
}
