// xenstore's messages, as in Xen's io/xs_wire.h.
import { ERRNO } from '../../abi/errno';
import { ArgoError } from '../../abi/errors';
import { struct, u32 } from '../../abi/struct';

export const XS_DIRECTORY = 1;
export const XS_READ = 2;
export const XS_GET_PERMS = 3;
export const XS_WATCH = 4;
export const XS_UNWATCH = 5;
export const XS_TRANSACTION_START = 6;
export const XS_TRANSACTION_END = 7;
export const XS_WRITE = 11;
export const XS_MKDIR = 12;
export const XS_RM = 13;
export const XS_SET_PERMS = 14;
export const XS_WATCH_EVENT = 15;
export const XS_ERROR = 16;
export const XS_IS_DOMAIN_INTRODUCED = 17;
export const XS_DIRECTORY_PART = 22;
export const XENSTORE_PAYLOAD_MAX = 4096;

export const xsd_sockmsg = struct({ type: u32, req_id: u32, tx_id: u32, len: u32 });

export function encodeRequest(
  type: number,
  id: number,
  words: readonly string[],
  transaction = 0,
): Buffer {
  // Each word ends in a NUL, except for a value that is written.
  const payload = Buffer.from(words.join('\0') + (type === XS_WRITE ? '' : '\0'));
  const header = xsd_sockmsg.encode({ type, req_id: id, tx_id: transaction, len: payload.length });
  return Buffer.concat([header, payload]);
}

/** The NUL-terminated strings of a payload. */
export function wordsOf(payload: Buffer): string[] {
  const words = payload.toString().split('\0');
  return words.at(-1) === '' ? words.slice(0, -1) : words;
}

export function protocolError(what: string): ArgoError {
  return new ArgoError('EPROTO', 'xenstore', undefined, `xenstore sent ${what}`);
}

/** What an XS_ERROR says of a request about `subject`. */
export function refusal(payload: Buffer, subject: string): ArgoError {
  const [name = ''] = wordsOf(payload);
  const code = Object.hasOwn(ERRNO, name) ? (name as keyof typeof ERRNO) : 'EIO';
  const said = /^E[A-Z\d]{1,16}$/.test(name) ? name : 'an unknown error';
  return new ArgoError(code, 'xenstore', undefined, `xenstore answers ${said} for ${subject}`);
}
