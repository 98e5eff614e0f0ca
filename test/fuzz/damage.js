// What the fuzzer's targets share. `random(n)` is a seeded integer below n.
const assert = require('node:assert/strict');

const EDGES = [0, 1, 2, 15, 16, 17, 48, 127, 128, 129, 1024, 4096, 4097, 0x7ff4, 0xffff, 1 << 24];

const pick = (random, items) => items[random(items.length)];

function randomBytes(random, length) {
  return Buffer.from(Array.from({ length }, () => random(256)));
}

/** A 32-bit value, most often one near an edge. */
function oddWord(random) {
  const edge = pick(random, EDGES);
  return pick(random, [edge, edge, -edge, 2 ** 31 - edge, random(300), random(2 ** 32)]) >>> 0;
}

/** Changes a few of the bytes in place. Words that are in use get more than their share. */
function garble(random, bytes) {
  const words = bytes.length >> 2;
  if (words === 0) return bytes.fill(random(256));
  const used = [];
  for (let i = 0; i < Math.min(words, 2048); i++) if (bytes.readUInt32LE(4 * i)) used.push(i);
  const place = () =>
    4 * (used.length > 0 && random(4) ? (pick(random, used) + random(2)) % words : random(words));
  for (let left = 1 + random(3); left > 0; left--) {
    const at = place();
    const span = Math.min(1 + random(64), bytes.length - at);
    pick(random, [
      () => (bytes[at + random(4)] ^= 1 << random(8)),
      () => bytes.writeUInt32LE(oddWord(random), at),
      () => bytes.writeUInt32LE(oddWord(random), at),
      () => bytes.writeUInt32LE(bytes.readUInt32LE(place()), at),
      () => bytes.fill(pick(random, [0, 0xff]), at, at + span),
      () => randomBytes(random, span).copy(bytes, at),
    ])();
  }
  return bytes;
}

/** A garbled, shorter or longer copy. */
function mangle(random, bytes) {
  return pick(random, [
    () => garble(random, Buffer.from(bytes)),
    () => garble(random, Buffer.from(bytes)),
    () => garble(random, Buffer.from(bytes)),
    () => bytes.subarray(0, random(Math.min(bytes.length, pick(random, [300, Infinity])) + 1)),
    () => Buffer.concat([bytes, randomBytes(random, 1 + random(40))]),
  ])();
}

/** Fails unless this is one of our own errors, which says what is wrong. Returns its code. */
function clearCode(error) {
  if (!/^Argo/.test(error.name)) throw error;
  assert.doesNotMatch(error.message, /UNKNOWN|undefined|NaN|: error \d+$/);
  return error.code;
}

module.exports = { clearCode, garble, mangle, oddWord, pick, randomBytes };
