// The line that a connection begins with. It does no I/O.
import { ArgoError } from '../../abi/errors';
import * as settings from '../../support/settings';
import { ascii } from '../../support/text';
import { VERSION } from '../wire/frames';

export interface Target {
  readonly host: number | { name: string };
  readonly port: number;
}

const USAGE = 'the first line must be "CONNECT <domain> <port>"';
const LONGEST_REASON = 400;

/** Where a CONNECT wants to go, 'frames' for a HELLO, or 'look'. Throws an ArgoError for anything else. */
export function parseFirstLine(line: string): Target | 'frames' | 'look' {
  const [verb = '', ...words] = line.trim().split(/[ \t]+/);
  const refusal = (why: string, code: 'EINVAL' | 'EPROTO' = 'EINVAL'): ArgoError =>
    new ArgoError(code, 'daemon', undefined, why);
  if (line === 'LOOK') return 'look';
  if (verb.toUpperCase() === 'HELLO') {
    // A later client names each version that it speaks.
    if (words.includes(String(VERSION))) return 'frames';
    throw refusal(`this daemon speaks only version ${VERSION} of the protocol`, 'EPROTO');
  }
  if (verb.toUpperCase() !== 'CONNECT' || words.length < 2) throw refusal(USAGE);
  try {
    const port = settings.port('the port', words.pop()!);
    return { host: settings.domainOrName('the domain', words.join(' ')), port };
  } catch (error) {
    throw refusal((error as Error).message);
  }
}

/** One line of printable ASCII, whatever the reason quotes. */
export function errorLine(code: string, why: string): Buffer {
  return Buffer.from(`ERR ${code} ${ascii(why).slice(0, LONGEST_REASON)}\n`);
}
