/** Error numbers. Xen's are Linux's, and they are the same here on every platform. */
export const ERRNO = {
  EPERM: 1,
  ENOENT: 2,
  ESRCH: 3,
  EIO: 5,
  ENXIO: 6,
  E2BIG: 7,
  EBADF: 9,
  EAGAIN: 11,
  ENOMEM: 12,
  EACCES: 13,
  EFAULT: 14,
  EBUSY: 16,
  EEXIST: 17,
  ENODEV: 19,
  ENOTDIR: 20,
  EISDIR: 21,
  EINVAL: 22,
  ENFILE: 23,
  EMFILE: 24,
  ENOSPC: 28,
  EROFS: 30,
  EPIPE: 32,
  ENOSYS: 38,
  ELOOP: 40,
  EPROTO: 71,
  EBADMSG: 74,
  ENOTUNIQ: 76,
  EMSGSIZE: 90,
  EOPNOTSUPP: 95,
  /** The same number. Xen's answer is named EOPNOTSUPP, and ours ENOTSUP, as in Node. */
  ENOTSUP: 95,
  EADDRINUSE: 98,
  ECONNRESET: 104,
  ENOBUFS: 105,
  EISCONN: 106,
  ETIMEDOUT: 110,
  ECONNREFUSED: 111,
  EALREADY: 114,
  ESTALE: 116,
  EDQUOT: 122,
  ECANCELED: 125,
  /** Not Linux's: the number that Node gives a failed lookup. */
  ENOTFOUND: 3008,
} as const;

export type ErrorCode = keyof typeof ERRNO | 'UNKNOWN';

/** The name of an error number, given with either sign. */
export function errorCode(errno: number): ErrorCode {
  const codes = Object.keys(ERRNO) as (keyof typeof ERRNO)[];
  return codes.find((code) => ERRNO[code] === Math.abs(errno)) ?? 'UNKNOWN';
}
