// Keeps other people's text harmless in a terminal, a log or a line of a protocol.

/** What would steer a terminal, or end or reorder the line. */
const STEERING = /[\p{Cc}\p{Bidi_Control}\p{Zl}\p{Zp}]/gu;
/** No literal, whose characters V8 would look up as it loads the library. */
const unseen = (): RegExp =>
  new RegExp(String.raw`[\p{C}\p{Default_Ignorable_Code_Point}\p{Zl}\p{Zp}]`, 'gu');

const hex = (code: number): string => code.toString(16).padStart(4, '0');

/** Spells characters out as JSON does, so a text in JSON keeps its meaning. */
function spellOut(text: string, characters: RegExp): string {
  return text.replace(characters, (character) =>
    character.replace(/./gs, (unit) => `\\u${hex(unit.charCodeAt(0))}`),
  );
}

export const printable = (text: string): string => spellOut(text, STEERING);
export const ascii = (text: string): string => spellOut(text, /[^ -~]/g);
/** In quotes, with all that cannot be seen spelt out. */
export const quote = (text: string): string => spellOut(JSON.stringify(text), unseen());

/** Such as `"–" (U+2013)`. */
export function nameCharacter(character: string): string {
  return `${quote(character)} (U+${hex(character.codePointAt(0)!).toUpperCase()})`;
}
