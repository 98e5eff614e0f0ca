// The text of a policy. Whatever could be misread is an error, since a `deny` that silently matches
// nothing lets someone in.
import { quoteName } from '../../host/names';
import * as settings from '../../support/settings';

export type Action = 'listen' | 'connect';
export const EVERY = '*';

/** An id, or a name as keyOf() gives it. */
export type Who = typeof EVERY | { readonly kind: 'user' | 'group'; readonly is: number | string };
export type PortRange = readonly [first: number, last: number];
/** An id, EVERY, or a name, UUID or pattern as keyOf() gives it. */
export type DomainItem = number | string;

interface Line {
  /** Counted from 1. */
  readonly line: number;
  /** Without its comment, and with single spaces. */
  readonly text: string;
}

export interface Rule extends Line {
  readonly allows: boolean;
  readonly who: readonly Who[];
  readonly actions: readonly Action[];
  readonly ports: readonly PortRange[];
  readonly domains: readonly DomainItem[];
}

export interface Showing extends Line {
  readonly shown: readonly DomainItem[];
  readonly to: readonly DomainItem[];
}

export interface Problem {
  readonly line: number;
  readonly message: string;
}

export const ACTIONS = ['listen', 'connect'] as const;
const LAST_PORT = 0xffffffff;
const LAST_ACCOUNT = 0xfffffffe;
const RULE_FORM = 'allow|deny WHO listen|connect PORTS DOMAINS';
const SHOW_FORM = 'show DOMAINS to DOMAINS';

/** Marks that an editor or a web page leaves, and that nobody sees. */
const INVISIBLE = /[\u00ad\u200b-\u200f\u2060\ufeff]/g;
const TOKEN = /\s+|#.*|,|(?:"[^"]*"|'[^']*'|“[^”]*”|‘[^’]*’|[^\s#,"'“‘])+|./gsu;
const QUOTED = /"[^"]*"|'[^']*'|“[^”]*”|‘[^’]*’/g;
const NEEDS_QUOTES = /[^\p{L}\p{M}\p{N}_.*:@+$-]/u;

class Mistake extends Error {}

/** Names of every kind match in any letter case, and however their accents are encoded. */
export function keyOf(name: string): string {
  return name.normalize('NFKC').toLowerCase();
}

const quote = (text: string): string =>
  quoteName(text.length > 60 ? `${text.slice(0, 60)}...` : text);

/** Takes bytes in UTF-8 or, as Windows may save them, in UTF-16. */
export function decode(bytes: Buffer): string {
  const isBigEndian = (bytes[0] === 0xfe && bytes[1] === 0xff) || (bytes[0] === 0 && !!bytes[1]);
  const isLittleEndian = (bytes[0] === 0xff && bytes[1] === 0xfe) || (!!bytes[0] && bytes[1] === 0);
  if (bytes.length % 2 > 0 || !(isBigEndian || isLittleEndian)) return bytes.toString();
  return (isBigEndian ? Buffer.from(bytes).swap16() : bytes).toString('utf16le');
}

function unquote(token: string): string {
  const bare = token.replace(QUOTED, '').normalize('NFKC');
  if (/[\p{Cc}\ufffd]/u.test(token)) {
    throw new Mistake(`${quote(token)} has bytes that are not text. Save the file as UTF-8`);
  }
  if (/["'“‘]/.test(bare)) throw new Mistake('a quote is not closed');
  const odd = NEEDS_QUOTES.exec(bare)?.[0];
  if (odd === undefined) return token.replace(QUOTED, (text) => text.slice(1, -1));
  throw new Mistake(
    `${quote(odd)} in ${quote(token)} has no meaning here. Lists take commas, patterns take "*", ` +
      'and a name with such a character goes in quotes',
  );
}

/** The fields of a line, as they are written. Each is a list, in which spaces may surround the commas. */
function fieldsOf(line: string): string[][] {
  const fields: string[][] = [];
  let wantsItem = false;
  for (const [token] of line.matchAll(TOKEN)) {
    if (/^[\s#]/.test(token)) continue;
    if (token === ',' && (wantsItem || fields.length === 0)) {
      throw new Mistake('a comma has nothing before it');
    }
    if (token !== ',' && wantsItem) fields.at(-1)!.push(token);
    else if (token !== ',') fields.push([token]);
    wantsItem = token === ',';
  }
  if (wantsItem) throw new Mistake('the line ends in a comma. A rule takes one line');
  return fields;
}

/** Puts the failure of one of the readers in settings.ts in our words. */
function expecting<T>(wanted: string, text: string, read: () => T): T {
  try {
    return read();
  } catch {
    throw new Mistake(`${quote(text)} is not ${wanted}`);
  }
}

export function parseWho(text: string): Who {
  const key = keyOf(text);
  if (key === EVERY) return EVERY;
  const [, kind, name] = /^(user|group):([^:*]+)$/.exec(key) ?? [];
  if (!name) throw new Mistake(`${quote(text)} is not a caller. Use user:NAME, group:NAME or *`);
  const id = (): number => settings.integer('', name, 0, LAST_ACCOUNT);
  const is = /^([-+]?\d+|0x[\da-f]+)$/.test(name) ? expecting('an id', name, id) : name;
  return { kind: kind as 'user' | 'group', is };
}

function parseAction(text: string): Action {
  return expecting('"listen" or "connect"', text, () => settings.choice('', text, ACTIONS));
}

function parsePorts(text: string): PortRange {
  if (keyOf(text) === EVERY) return [0, LAST_PORT];
  const wanted = `a port up to ${LAST_PORT}, a range such as 8000-8099, or *`;
  return expecting(wanted, text, () => {
    const ends = text.split('-').map((end) => settings.port('', end));
    const [first, last] = [ends[0]!, ends.at(-1)!];
    if (ends.length > 2 || first > last) throw new RangeError();
    return [first, last];
  });
}

function parseDomains(text: string): DomainItem {
  const wanted = 'a domain. Use an id, a name, a UUID, a pattern of names, or *';
  const found = expecting(wanted, text, () => settings.partner('', keyOf(text)));
  if (typeof found !== 'object') return typeof found === 'number' ? found : EVERY;
  const name = 'name' in found ? found.name : found.pattern.replace(/\*+/g, EVERY);
  // These look as if they stood for ids or accounts, and would match no name.
  if (/^(1\.0\.[\d.*]*|\d{1,5}-\d{1,5}|(user|group):.*)$/.test(name)) {
    throw new Mistake(`${quote(text)} is not ${wanted}`);
  }
  return name;
}

function parseLine(source: string, line: number): Rule | Showing | undefined {
  const written = fieldsOf(source);
  if (written.length === 0) return undefined;
  const text = written.map((field) => field.join()).join(' ');
  const fields = written.map((field) => field.map(unquote));
  const [first = [], second = [], third = [], fourth = [], fifth = []] = fields;
  const verb = keyOf(first.join());
  const expectFields = (count: number, form: string): void => {
    if (fields.length === count) return;
    const hint =
      fields.length > count ? '. Lists take commas, and a name with a space takes quotes' : '';
    throw new Mistake(`"${form}" has ${count} fields, and this has ${fields.length}${hint}`);
  };
  if (verb === 'show') {
    expectFields(4, SHOW_FORM);
    if (keyOf(third.join()) !== 'to') throw new Mistake(`${quote(third.join())} is not "to"`);
    return { line, text, shown: second.map(parseDomains), to: fourth.map(parseDomains) };
  }
  if (verb !== 'allow' && verb !== 'deny') {
    throw new Mistake(
      `${quote(first.join())} is not "allow", "deny" or "show". A comment starts with #`,
    );
  }
  expectFields(5, RULE_FORM);
  return {
    line,
    text,
    allows: verb === 'allow',
    who: second.map(parseWho),
    actions: third.map(parseAction),
    ports: fourth.map(parsePorts),
    domains: fifth.map(parseDomains),
  };
}

export function parse(text: string): { rules: Rule[]; showings: Showing[]; problems: Problem[] } {
  const [rules, showings, problems]: [Rule[], Showing[], Problem[]] = [[], [], []];
  // DOS ends a file with Ctrl-Z.
  const whole = text.endsWith('\x1a') ? text.slice(0, -1) : text;
  const lines = whole.replace(INVISIBLE, '').split(/\r{0,2}\n|[\r\x85\u2028\u2029]/);
  for (const [index, source] of lines.entries()) {
    try {
      const found = parseLine(source, index + 1);
      if (found && 'shown' in found) showings.push(found);
      else if (found) rules.push(found);
    } catch (error) {
      if (!(error instanceof Mistake)) throw error;
      problems.push({ line: index + 1, message: error.message });
    }
  }
  return { rules, showings, problems };
}
