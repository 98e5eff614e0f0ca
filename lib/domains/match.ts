// The one place that says whether a name, a pattern or a UUID means a domain.

/** What a domain goes by. */
export interface Names {
  /** The toolstack's word. Null if it has none, and undefined if that cannot be known. */
  readonly name?: string | null | undefined;
  readonly uuid?: string | undefined;
  /** In place of `name`, where the guest itself could have written it. It proves nothing. */
  readonly claimedName?: string | undefined;
}

/** Undefined where the answer hangs on a name or a UUID that cannot be known. */
export type Match = boolean | undefined;

const UUID = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/i;
/** What libxl adds to a guest's name while it migrates. */
const IN_TRANSIT = /--(incoming|migratedaway)$/;

export const isUuid = (word: string): boolean => UUID.test(word);

/** Letter case never counts, since a URL lowers its host's. The Kelvin sign stays, or it would become a k. */
export function nameKey(name: string): string {
  return name.replace(/[^\u212a]+/g, (run) => run.normalize('NFC').toLowerCase());
}

/** Whether a name fits a pattern, in which `*` stands for any run of characters. */
export function fitsPattern(name: string, pattern: string): boolean {
  const [first = '', ...parts] = pattern.split('*');
  const last = parts.pop();
  if (last === undefined) return name === pattern;
  let from = first.length;
  for (const part of parts) {
    const at = name.indexOf(part, from);
    if (at < 0) return false;
    from = at + part.length;
  }
  return name.startsWith(first) && name.endsWith(last) && from <= name.length - last.length;
}

/** A word in the form of a UUID is only ever a UUID, so no guest gets another's rights by taking it as a name. */
export type Selector = { readonly name: string } | { readonly pattern: string };

const wordOf = (selector: Selector): string =>
  'name' in selector ? selector.name : selector.pattern;

function fits(selector: Selector, name: string, keyOf: (name: string) => string): boolean {
  const [key, word] = [keyOf(name), keyOf(wordOf(selector))];
  return 'name' in selector ? key === word : fitsPattern(key, word);
}

/** For letting a domain in. Only the toolstack's exact word counts. */
export function selects(selector: Selector, { name, uuid, claimedName }: Names): Match {
  const word = wordOf(selector);
  if (uuid !== undefined && nameKey(uuid) === nameKey(word)) return true;
  if (isUuid(word)) return uuid === undefined ? undefined : false;
  if (name === undefined || claimedName !== undefined) return undefined;
  return name !== null && fits(selector, name, nameKey);
}

/** For keeping a domain out. It also covers a look-alike of the name, and the names that it has while it migrates. */
export function excludes(selector: Selector, domain: Names): Match {
  const exact = selects(selector, domain);
  if (exact !== false || !domain.name || isUuid(wordOf(selector))) return exact;
  const folded = (name: string): string => name.normalize('NFKC').toLowerCase();
  const aliases = [domain.name, domain.name.replace(IN_TRANSIT, '')];
  return aliases.some((alias) => fits(selector, alias, folded));
}
