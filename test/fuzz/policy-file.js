// Damaged policy files. One is refused with the lines that are wrong, or is read as what it then prints.
const assert = require('node:assert/strict');

const { policy } = require('../../build/internals');
const { mangle, oddWord, pick } = require('./damage');

const { Policy, PolicyError } = policy;

const LINES = [
  '# The first line that matches decides.',
  'deny  *          connect *      vault',
  'allow user:www   listen  80,443 web-*',
  'allow group:ops, user:1000 listen,connect 22,8000-8099 0, "Windows 10" # why',
  'deny  group:27   connect 0x16   1.0.0.5,6f9619ff-8b86-d011-b42d-00c04fc964ff',
  'show  db,cache   to      web-*',
  '',
];
const PIECES = [
  ...' \t,#"\'*:-\r\n\0\\“\ufeff\u2028\u00a0İ',
  'user:',
  '.argo',
  '99999999999',
  'to',
  '\\u002c',
];

function edit(random, text) {
  const at = random(text.length + 1);
  const piece = pick(random, PIECES).repeat(pick(random, [0, 1, 1, 1, 2, 5000]));
  return text.slice(0, at) + piece + text.slice(at + pick(random, [0, 0, 1, 5]));
}

const meaning = ({ rules, showings }) =>
  [...rules, ...showings].map((each) => ({ ...each, line: 0 }));

module.exports = async (random) => {
  let text = Array.from({ length: 1 + random(5) }, () => pick(random, LINES)).join('\n');
  for (let left = random(3); left > 0; left--) text = edit(random, text);
  const bytes = Buffer.from(`\ufeff${text}`, pick(random, ['utf8', 'utf8', 'utf16le']));
  let read;
  try {
    read = Policy.parse(new TextDecoder().decode(random(3) ? bytes : mangle(random, bytes)));
  } catch (error) {
    if (!(error instanceof PolicyError)) throw error;
    for (const line of error.message.split('\n')) {
      assert.match(line, /^policy(:[1-9]\d*: |: and \d+ more)[^\p{Cc}]{10,1500}$/u);
      assert.doesNotMatch(line, /undefined|NaN/);
    }
    return 'refused';
  }
  const printed = [...read.rules, ...read.showings].map((each) => each.text).join('\n');
  assert.deepEqual(meaning(Policy.parse(printed)), meaning(read));

  const caller = await policy.identify({ uid: pick(random, [0, 1000]), gid: 27, gids: [], pid: 1 });
  const subject = { domain: random(6), name: pick(random, ['vault', 'web-1', null, undefined]) };
  const port = pick(random, [22, 80, oddWord(random)]);
  const { allowed, line, why } = read.decide(
    caller,
    pick(random, ['listen', 'connect']),
    port,
    subject,
  );
  assert.equal(allowed, read.rules.find((rule) => rule.line === line)?.allows ?? false);
  assert.match(why, /^[ -~]+$/);
  return 'read';
};
