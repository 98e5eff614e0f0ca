// The words of a policy. Whatever could be misread is an error, since a `deny` that silently matches
// nothing lets someone in.
import { nameCharacter, quote as quoteWhole } from '../../support/text';

/** What is wrong with a line. */
export class Mistake extends Error {}

export interface Word {
  /** With its quotes. */
  readonly written: string;
  readonly text: string;
  /** With `_` in place of each part in quotes. */
  readonly bare: string;
}

/** Space, a comment, a comma, or a word. A `#` within a word starts no comment. */
const TOKEN = /[^\S\ufeff]+|#.*|,|(?:"[^"]*"|'[^']*'|[^\s#,"']|\ufeff|(?<!["'*])#(?=[^\s#]))+|./gsu;
const QUOTED = /"[^"]*"|'[^']*'/g;
const NEEDS_QUOTES = /[^\p{L}\p{M}\p{N}_.*:@+$-]/u;
/** Its parts have no spaces, or no space follows a comma. `"Debian 12, new"` is a name. */
const LIST_IN_QUOTES = /,(?! )|^[^ ,]+( *, +[^ ,]+)+$/;

/** Characters that pass for others or for none, even in quotes, and what to do about each. */
const DECEPTIVE: readonly (readonly [RegExp, string])[] = [
  [/\ufffd/, 'stands for bytes that are not text. Save the file as UTF-8'],
  [/[^\S \ufeff]/, 'is not a plain space. Type one'],
  [/[\p{C}\p{Default_Ignorable_Code_Point}]/u, 'cannot be seen. Delete it'],
  [/(?<![\p{L}\p{N} ])[“”„‘’‚«»]/u, 'is not a plain quote. Type "'],
  [/(?!-)(?:(?<! )\p{Dash}|\p{Dash}(?! ))/u, 'is not a hyphen. Type -'],
  [/[∗⁎＊，０-９Ａ-Ｚａ-ｚ\u212a\u{1d400}-\u{1d7ff}]/u, 'only looks like ASCII. Type it again'],
  [
    /(?<=[A-Za-z])[\p{sc=Cyrl}\p{sc=Grek}]|[\p{sc=Cyrl}\p{sc=Grek}](?=[A-Za-z])/u,
    'is not a Latin letter, as its neighbour is. Type it again',
  ],
];

export const quote = (text: string): string =>
  quoteWhole(text.length > 60 ? `${text.slice(0, 60)}...` : text);

/** In quotes, `\u2013` gives a name a character that would be refused. */
export function unescaped(text: string): string {
  return text.replace(/\\u([\da-f]{4})/gi, (_, hex: string) =>
    String.fromCharCode(parseInt(hex, 16)),
  );
}

function toWord(written: string): Word {
  const text = written.replace(QUOTED, (quoted) => quoted.slice(1, -1).replace(/^ +| +$/g, ''));
  const bare = written.replace(QUOTED, '_');
  const mistake = (character: string, problem: string): Mistake =>
    new Mistake(`${nameCharacter(character)} in ${quote(text)} ${problem}`);
  for (const [pattern, problem] of DECEPTIVE) {
    const [character] = pattern.exec(text) ?? [];
    if (character) throw mistake(character, problem);
  }
  if (/["']/.test(bare)) throw new Mistake('a quote is not closed');
  const [odd] = NEEDS_QUOTES.exec(bare) ?? [];
  if (odd) {
    const hint =
      odd === '#' ? 'A comment needs a space before it' : 'Lists take commas, patterns take "*"';
    throw mistake(
      odd,
      `has no meaning here. ${hint}, and a name with such a character goes in quotes`,
    );
  }
  if (LIST_IN_QUOTES.test(text)) {
    throw mistake(
      ',',
      'is in quotes, so this is no list. Quote each item, or write \\u002c for a comma in a name',
    );
  }
  return { written, text, bare };
}

/** The fields of a line. Each is a list, in which spaces may surround the commas. */
export function fieldsOf(line: string): Word[][] {
  const fields: Word[][] = [];
  let wantsItem = false;
  for (const [token] of line.trim().matchAll(TOKEN)) {
    if (token.startsWith('#') || /^[^\S\ufeff]/.test(token)) continue;
    if (token === ',' && (wantsItem || fields.length === 0)) {
      throw new Mistake('a comma has nothing before it');
    }
    if (token !== ',' && wantsItem) fields.at(-1)!.push(toWord(token));
    else if (token !== ',') fields.push([toWord(token)]);
    wantsItem = token === ',';
  }
  if (wantsItem) throw new Mistake('the line ends in a comma. A rule takes one line');
  return fields;
}
