// The grammar of a policy.
import { isUuid, nameKey } from '../../domains/match';
import * as settings from '../../support/settings';
import type { Kind } from './accounts';
import { fieldsOf, Mistake, quote, unescaped, type Word } from './words';

export type Action = 'listen' | 'connect';
export const EVERY = '*';

export interface AccountItem {
  readonly kind: Kind;
  /** An id, or a name as nameKey() gives it. */
  readonly is: number | string;
  /** In the letter case that it was written in, which Linux needs to find a name. */
  readonly spelling: string;
}

export type Who = typeof EVERY | AccountItem;
export type PortRange = readonly [first: number, last: number];
/** An id, EVERY, or a name, UUID or pattern as nameKey() gives it. */
export type DomainItem = number | string;

export interface Place {
  readonly file: string;
  /** Counted from 1, or 0 for the whole file. */
  readonly line: number;
}

interface Line extends Place {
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

export interface Problem extends Place {
  readonly message: string;
}

export type Entry = Rule | Showing | Problem;

export const ACTIONS = ['listen', 'connect'] as const;
export const LAST_PORT = 0xffffffff;
const LAST_ACCOUNT = 0xfffffffe;
const RULE_FORM = 'allow|deny WHO listen|connect PORTS DOMAINS';
const SHOW_FORM = 'show DOMAINS to DOMAINS';
const ZERO_BYTES = 'it has zero bytes (U+0000), as UTF-16 does. Save the file as UTF-8';

/** Forms that stand for something else, and so would match no name. Each has what to write. */
const NEVER_NAMES: readonly (readonly [RegExp, string])[] = [
  [/^[-+]?([\d. ]*|0x[\da-f]*|1\.0\.[\d.*]*)$/, 'An id is from 0 to 32751'],
  [/^\d{1,5}-\d{1,5}$/, 'Ids take no range, so list them'],
  [/^(user|group):/, 'Users and groups go in the second field of a rule'],
  [/^(urn:)?uuid:/, 'Write the UUID by itself'],
  [/^[[({'"][^[\](){}]*[\])}'"]$/, 'Leave out what encloses it'],
  [/^.{256}/, 'A name has at most 255 characters'],
];
/** The same, unless quotes say that a guest is really named so. */
const UNLIKELY_NAMES: readonly (readonly [RegExp, string])[] = [
  [/:/, 'It takes no ":", neither for a prefix nor for a port'],
  [/^[@$]/, 'There are no keywords with "@" or "$", and * means every domain'],
  [/^[-+.]|[.$]$/, 'Leave out the sign or dot at its start or end'],
  [/^[\da-fo-]{30,}\*?$/, 'A UUID has 8-4-4-4-12 hex digits'],
];

/** Puts the failure of one of the readers in settings.ts in our words. */
function expecting<T>(wanted: string, text: string, read: () => T): T {
  try {
    return read();
  } catch {
    throw new Mistake(`${quote(text)} is not ${wanted}`);
  }
}

export function parseWho({ text }: Word): Who {
  if (text === EVERY) return EVERY;
  const [, prefix, name] = /^(user|group): *([^:*]+)$/i.exec(text) ?? [];
  if (!name || /^(?![-+]\d)[-+@%$]|\.$/.test(name)) {
    throw new Mistake(`${quote(text)} is not a caller. Use user:NAME, group:NAME or *`);
  }
  const [kind, spelling] = [nameKey(prefix!) as Kind, unescaped(name)];
  if (!/^([-+.\d]+|0x[\da-f]+)$/i.test(name)) return { kind, is: nameKey(spelling), spelling };
  const id = expecting('an id', name, () => settings.integer('', name, 0, LAST_ACCOUNT));
  return { kind, is: id, spelling: '' };
}

function parseAction({ text }: Word): Action {
  return expecting('"listen" or "connect"', text, () => settings.choice('', text, ACTIONS));
}

function parsePorts({ text }: Word): PortRange {
  if (text === EVERY) return [0, LAST_PORT];
  const wanted = `a port up to ${LAST_PORT}, a range such as 8000-8099, or *`;
  return expecting(wanted, text, () => {
    const ends = text.split('-').map((end) => settings.port('', end));
    const [first, last] = [ends[0]!, ends.at(-1)!];
    if (ends.length > 2 || first > last) throw new RangeError();
    return [first, last];
  });
}

const labelOf = (host: string): string => nameKey(host).replace(/\.argo\.?$/, '');

function parseDomains({ text, bare }: Word): DomainItem {
  if (/^(any|each)$/i.test(text)) return EVERY;
  const label = labelOf(text);
  const id = settings.domainIfId(label);
  if (id !== undefined || isUuid(label)) return id ?? label;
  const never = NEVER_NAMES.find(([form]) => form.test(label));
  const unlikely = UNLIKELY_NAMES.find(([form]) => form.test(labelOf(bare)));
  const advice =
    never?.[1] ?? (unlikely && `${unlikely[1]}. A guest with such a name goes in quotes`);
  if (advice) throw new Mistake(`${quote(text)} is not a domain. ${advice}`);
  return nameKey(unescaped(label)).replace(/\*+/g, EVERY);
}

const textOf = (field: readonly Word[]): string => field.map(({ text }) => text).join();

function parseLine(source: string, place: Place): Rule | Showing | undefined {
  const fields = fieldsOf(source);
  if (fields.length === 0) return undefined;
  const text = fields.map((field) => field.map(({ written }) => written).join()).join(' ');
  const [first = [], second = [], third = [], fourth = [], fifth = []] = fields;
  const verb = nameKey(textOf(first));
  const expectFields = (count: number, form: string): void => {
    if (fields.length === count) return;
    const hint =
      fields.length > count ? '. Lists take commas, and a name with a space takes quotes' : '';
    throw new Mistake(`"${form}" has ${count} fields, and this has ${fields.length}${hint}`);
  };
  if (verb === 'show') {
    expectFields(4, SHOW_FORM);
    if (nameKey(textOf(third)) !== 'to') throw new Mistake(`${quote(textOf(third))} is not "to"`);
    return { ...place, text, shown: second.map(parseDomains), to: fourth.map(parseDomains) };
  }
  if (verb !== 'allow' && verb !== 'deny') {
    throw new Mistake(
      `${quote(textOf(first))} is not "allow", "deny" or "show". A comment starts with #`,
    );
  }
  expectFields(5, RULE_FORM);
  if (/(^|,)\d{1,3},0\d\d(,|-|$)/.test(textOf(fourth))) {
    throw new Mistake(
      `${quote(textOf(fourth))} is a list. Write a port with no comma for thousands`,
    );
  }
  return {
    ...place,
    text,
    allows: verb === 'allow',
    who: second.map(parseWho),
    actions: third.map(parseAction),
    ports: fourth.map(parsePorts),
    domains: fifth.map(parseDomains),
  };
}

/** It reads a line only when it is asked for the next. */
export function* parse(text: string, file: string): Generator<Entry | undefined> {
  for (const [index, source] of text.split(/\r{0,2}\n|[\r\x85\u2028\u2029]/).entries()) {
    const place = { file, line: index + 1 };
    const isWide = source.includes('\0');
    try {
      if (isWide) throw new Mistake(ZERO_BYTES);
      yield parseLine(source, place);
    } catch (error) {
      if (!(error instanceof Mistake)) throw error;
      yield { ...place, message: error.message };
      if (isWide) return;
    }
  }
}
