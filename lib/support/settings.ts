// Reads what people type and save: variables and flags. Each reader takes the setting's name and its
// text, and gives the same result as for the clean form, or a RangeError that names the setting.
import { parseDomain } from '../abi/address';
import { DOMID_FIRST_RESERVED } from '../abi/constants';
import { nameCharacter } from './text';
import * as validate from './validate';

/** What a web page or an editor leaves in a value: an invisible mark, a curly quote, a wide letter. */
const pasted = (): RegExp => new RegExp('[\\p{Cf}“”‘’０-９Ａ-Ｚａ-ｚ]', 'u');
/** Of those, what would silently make another name of a name. */
const neverInName = (): RegExp => /\p{Cf}|^[“‘]/u;
const QUOTES = ['""', "''"];
const BRACKETS = ['[]', '()', '{}'];
const PATH_MAX = 4095;
const NAME_MAX = 255;
/** `sun_path`, less its final zero. */
const SOCKET_PATH_MAX = 107;

const BYTES_IN: Partial<Record<string, number>> = { '': 1, k: 2 ** 10, m: 2 ** 20, g: 2 ** 30 };
const SECONDS = { '': 1000, s: 1000, sec: 1000 };
const MS_IN: Partial<Record<string, number>> = { ...SECONDS, ms: 1, m: 6e4, min: 6e4, h: 36e5 };

function rangeError(name: string, wanted: string, text: string): RangeError {
  const [odd] = pasted().exec(text.trim()) ?? [];
  return validate.rangeError(name, odd ? `${wanted}, with no ${nameCharacter(odd)}` : wanted, text);
}

function unwrap(text: string, pairs: readonly string[]): string {
  const wrapped = text.length >= 2 && pairs.includes(`${text.at(0)!}${text.at(-1)!}`);
  return wrapped ? text.slice(1, -1).trim() : text;
}

/** Without spaces, line ends or a byte order mark at its ends, and without quotes around it. */
export function tidy(text: string): string {
  return unwrap(text.trim(), QUOTES);
}

/** For a number or a word, in which letter case does not count. */
function plain(text: string): string {
  return tidy(text).toLowerCase();
}

/** A variable, tidied. One that is empty counts as unset. */
export function variable(name: string): string | undefined {
  const value = tidy(process.env[name] ?? '');
  return value === '' ? undefined : value;
}

function wholeNumber(text: string): number {
  return /^\+?(\d+|0x[\da-f]+)$/.test(text) ? Number(text.replace('+', '')) : NaN;
}

/** Decimal or hexadecimal. */
export function integer(name: string, text: string, min: number, max: number): number {
  const value = wholeNumber(plain(text));
  if (value >= min && value <= max) return value;
  throw rangeError(name, `a whole number from ${min} to ${max}, in decimal or hex`, text);
}

/** An Argo port. */
export function port(name: string, text: string): number {
  return integer(name, text, 0, 0xffffffff);
}

function quantity(text: string, factorOf: (unit: string) => number | undefined): number {
  const [, amount, unit = ''] = /^\+?(\d+(?:\.\d+)?|\.\d+) ?([a-z]{0,6})$/.exec(text) ?? [];
  return Number(amount) * (factorOf(unit) ?? NaN);
}

/** Bytes: `4096`, `0x1000`, `256k`, `1.5 MiB`. Every unit is a power of 1,024. */
export function size(name: string, text: string, min: number, max: number): number {
  const clean = plain(text);
  const factorOf = (unit: string): number | undefined =>
    BYTES_IN[/^(?:([kmg])i?)?(?:b|bytes?)?$/.exec(unit)?.slice(1).join('') ?? 'none'];
  const value = clean.includes('0x') ? wholeNumber(clean) : quantity(clean, factorOf);
  if (Number.isInteger(value) && value >= min && value <= max) return value;
  throw rangeError(name, `a size from ${min} to ${max} bytes, such as 4096, 256k or 1M`, text);
}

/** Reads `5`, `0.5s`, `250ms`, `2m` or `1h`, and returns milliseconds. A bare number is seconds. */
export function duration(name: string, text: string, maxMs = 2e9): number {
  const value = quantity(plain(text), (unit) => MS_IN[unit]);
  if (value <= maxMs) return value;
  throw rangeError(name, `a time of up to ${maxMs / 1000} seconds, such as 5, 250ms or 2m`, text);
}

/** One of some words in lower case, given in any case. */
export function choice<T extends string>(name: string, text: string, words: readonly T[]): T {
  const clean = plain(text);
  const word = words.find((candidate) => candidate === clean);
  if (word) return word;
  throw rangeError(name, oneOf(words), text);
}

/** `'a', 'b' or 'c'` */
export function oneOf(words: readonly string[]): string {
  return words
    .map((word) => `'${word}'`)
    .join(', ')
    .replace(/, (?=[^,]*$)/, ' or ');
}

/** A domain id: `5`, `0x5`, `1.0.0.5` or `dom0`. Undefined for anything else, which may be a name. */
export function domainIfId(text: string): number | undefined {
  const word = unwrap(plain(text), BRACKETS);
  // A guest may read no names, but these two need no looking up.
  if (word === 'dom0' || word === 'domain-0') return 0;
  try {
    return parseDomain(word.replace(/^\+/, ''));
  } catch {
    return undefined;
  }
}

export function domain(name: string, text: string): number {
  const id = domainIfId(text);
  if (id !== undefined) return id;
  throw rangeError(name, `a domain id from 0 to ${DOMID_FIRST_RESERVED - 1}`, text);
}

/** A domain's id, or its name, with or without `.argo`. A mistyped number is not taken for a name. */
export function domainOrName(name: string, text: string): number | { name: string } {
  const label = unwrap(tidy(text), BRACKETS).replace(/\.argo\.?$/i, '');
  const id = domainIfId(label);
  if (id !== undefined) return id;
  const isNumeric = /^[-+]?([\d.\s]*|0x[\da-f]*)$/.test(plain(label));
  if (!isNumeric && !neverInName().test(label) && label.length <= NAME_MAX) return { name: label };
  throw rangeError(name, `a domain id from 0 to ${DOMID_FIRST_RESERVED - 1}, or a name`, text);
}

type Partner = number | { name: string } | { pattern: string } | 'each' | 'any';

/**
 * Also `each`, `any`, or a pattern with `*` in it. A guest that is called `each` or `any` is
 * `each.argo` or `any.argo`.
 */
export function partner(name: string, text: string): Partner {
  const word = unwrap(plain(text), BRACKETS);
  if (word === 'each' || word === 'any') return word;
  const one = domainOrName(name, text);
  return typeof one === 'object' && one.name.includes('*') ? { pattern: one.name } : one;
}

function split(name: string, text: string, separator: RegExp): string[] {
  const trimmed = text.trim();
  // In `"a","b"` the outer quotes are not a pair.
  const whole = /\S["'][\s,;]+["']\S/.test(trimmed) ? trimmed : tidy(trimmed);
  const items = unwrap(whole, BRACKETS)
    .split(separator)
    .map(tidy)
    .filter((item) => item !== '');
  if (items.length > 0) return items;
  throw rangeError(name, 'a list of at least one item', text);
}

/** The tidied items of `a,b`, `a b`, `a; b` or `["a", "b"]`. There is at least one. */
export function list(name: string, text: string): string[] {
  return split(name, text, /[\s,;]+/);
}

/**
 * A list of partners. A name may have spaces, as `Windows 10` has, so spaces alone separate only
 * what cannot be one name: ids, items in quotes, or names that all end in `.argo`.
 */
export function partners(name: string, text: string): Partner[] {
  const isId = (word: string): boolean =>
    /^(each|any|dom0|[-+]?[\d.]+|0x[\da-f]+)$/.test(unwrap(plain(word), BRACKETS));
  const isHost = (word: string): boolean => /\.argo\.?$/i.test(tidy(word));
  return split(name, text, /[,;\r\n]+|(?<=["'])\s+(?=["'])/)
    .flatMap((item) => {
      const words = item.split(/\s+/);
      return words.every(isId) || words.every(isHost) ? words : [item];
    })
    .map((item) => partner(name, item));
}

/** A host name or IP address, without brackets. Never empty, which to Node means every interface. */
export function host(name: string, text: string): string {
  const clean = unwrap(tidy(text), ['[]']);
  if (/^[^\s\0"'[\]/]{1,253}$/.test(clean) && !pasted().test(clean)) return clean;
  throw rangeError(name, 'a host name or an IP address', text);
}

/** A path, in which `~` is the home folder even where no shell has said so. */
export function path(name: string, text: string): string {
  const clean = tidy(text).replace(/^~(?=\/|$)/, () =>
    process.getBuiltinModule('node:os').homedir(),
  );
  if (/^$|^[“‘]|[\0\r\n]/.test(clean)) throw rangeError(name, 'a path, on one line', text);
  const longest = clean
    .split('/')
    .reduce((most, part) => Math.max(most, Buffer.byteLength(part)), 0);
  if (Buffer.byteLength(clean) <= PATH_MAX && longest <= NAME_MAX) return clean;
  throw rangeError(name, `a path of at most ${PATH_MAX} bytes, and ${NAME_MAX} in each part`, text);
}

/** The path of a Unix socket. Linux would cut a longer one short, and bind another file. */
export function socketPath(name: string, text: string): string {
  const clean = path(name, text);
  if (clean.startsWith('@')) {
    throw rangeError(name, 'a file, not an abstract socket. A file of that name is ./@NAME', text);
  }
  const length = Buffer.byteLength(clean);
  if (length <= SOCKET_PATH_MAX) return clean;
  throw rangeError(name, `a socket path of at most ${SOCKET_PATH_MAX} bytes, not ${length}`, text);
}
