// The line that a connection begins with, and the line that refuses it. It does no I/O.
import { ArgoError } from '../../abi/errors';
import type { PartnerSpec } from '../../sockets/partners/spec';
import * as settings from '../../support/settings';
import { ascii } from '../../support/text';
import { describeFailure, VERSION } from '../wire/frames';

export type FirstLine =
  | { verb: 'HELLO' | 'LOOK' }
  | { verb: 'CONNECT'; host: number | { name: string }; port: number }
  | { verb: 'LISTEN'; port: number; partners: PartnerSpec[] }
  | { verb: 'ACCEPT'; port: number };

const USAGE =
  'the first line must be "CONNECT <domain> <port>", "LISTEN <port> <domains>" or "ACCEPT <port>"';
const LONGEST_REASON = 400;

const ownPort = (word: string): number => settings.integer('the port', word, 1, 0xffffffff);

/** Throws an error that names the cause. */
export function parseFirstLine(line: string): FirstLine {
  const [first = '', ...words] = line.trim().split(/[ \t]+/);
  const verb = first.toUpperCase();
  if (line === 'LOOK') return { verb: line };
  // A later client names each version that it speaks.
  if (verb === 'HELLO' && words.includes(String(VERSION))) return { verb };
  if (verb === 'HELLO') {
    const detail = `this daemon speaks only version ${VERSION} of the protocol`;
    throw new ArgoError('EPROTO', 'daemon', undefined, detail);
  }
  try {
    if (verb === 'ACCEPT' && words.length === 1) return { verb, port: ownPort(words[0]!) };
    if (words.length < 2 || (verb !== 'CONNECT' && verb !== 'LISTEN')) throw new Error(USAGE);
    if (verb === 'CONNECT') {
      const port = settings.port('the port', words.pop()!);
      return { verb, host: settings.domainOrName('the domain', words.join(' ')), port };
    }
    const port = ownPort(words.shift()!);
    const partners = settings.partners('the domain', words.join(' '));
    return { verb, port, partners };
  } catch (error) {
    throw new ArgoError('EINVAL', 'daemon', undefined, (error as Error).message);
  }
}

/** One line of printable ASCII, whatever the reason quotes. */
export function errorLine(word: 'ERR' | 'WARN', error: Error): Buffer {
  const { code, why } = describeFailure(error);
  return Buffer.from(`${word} ${code} ${ascii(why).slice(0, LONGEST_REASON)}\n`);
}
