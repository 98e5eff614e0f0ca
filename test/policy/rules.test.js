const assert = require('node:assert/strict');

const { decodePolicy, policy } = require('../../build/internals');
const { thrown } = require('../support/helpers');

const { Policy, subjectOf } = policy;
const ANY = 0x7ff4;
const UUID = '6f9619ff-8b86-d011-b42d-00c04fc964ff';

const SAMPLE = `# The first line that matches decides.
deny  *          connect *      vault
allow user:www   listen  80,443 web-*
allow group:ops  connect 22     *
allow user:1000  listen,connect 8000-8099 5,"Café 10",${UUID}
show  db,cache   to      web-*  # in dom0
`;

const caller = (uid, user, ...groups) => ({ uid, gid: uid, pid: 1, user, groups });
const www = caller(33, 'www');
const ann = caller(1000, 'ann', { id: 50, name: 'ops' });
const named = (name, domain = 7) => ({ domain, name });

/** `+3` is allowed by line 3, `-2` denied by line 2, and `-` denied by none. */
function verdict(text, ...question) {
  const { allowed, line } = Policy.parse(text).decide(...question);
  return `${allowed ? '+' : '-'}${line ?? ''}`;
}

describe('a policy', () => {
  it('lets the first line that matches decide, and denies where none does', () => {
    for (const [expected, ...question] of [
      ['+3', www, 'listen', 443, named('WEB-1')],
      ['-', www, 'listen', 81, named('web-1')],
      ['-', www, 'connect', 80, named('web-1')],
      ['-', www, 'listen', 80, named('my-web-1')],
      ['-', www, 'listen', 80, named(null)],
      ['-', caller(34, 'www2'), 'listen', 80, named('web-1')],
      ['+4', ann, 'connect', 22, named(null)],
      ['-2', ann, 'connect', 22, named('Vault')],
      ['+5', ann, 'listen', 8000, named(null, 5)],
      ['+5', ann, 'connect', 8099, named('café 10')],
      ['+5', ann, 'connect', 8050, { domain: 9, name: 'x', uuid: UUID.toUpperCase() }],
      ['-', ann, 'connect', 8100, named(null, 5)],
      ['-', caller(0, 'root'), 'connect', 22, named('db')],
    ]) {
      assert.equal(verdict(SAMPLE, ...question), expected, JSON.stringify(question));
    }
    assert.equal(verdict('', ann, 'connect', 22, named('db')), '-');
  });

  it('says no where a rule needs a name that cannot be known', () => {
    assert.equal(verdict(SAMPLE, ann, 'connect', 22, { domain: 7 }), '-2');
    assert.equal(verdict(SAMPLE, www, 'listen', 80, { domain: 7 }), '-');
    const stranger = caller(9, undefined, { id: 9, name: undefined });
    for (const who of ['user:bob', 'group:guests']) {
      const text = `deny ${who} connect * *\nallow * connect * *`;
      assert.equal(verdict(text, stranger, 'connect', 1, named('db')), '-1');
      assert.equal(
        verdict(text, caller(9, null, { id: 9, name: null }), 'connect', 1, named('db')),
        '+2',
      );
    }
    // Here the name could change nothing.
    const either = 'allow * connect 80 db\ndeny * connect 22 db\nallow * connect 80 0';
    assert.equal(verdict(either, www, 'connect', 80, { domain: 0 }), '+3');
  });

  it('keeps a guest denied while it migrates, or if it can rename itself', () => {
    assert.equal(verdict(SAMPLE, ann, 'connect', 22, named('vault--incoming')), '-2');
    const all = [{ domain: 7, name: null, claimedName: 'web-1', incarnation: '1' }];
    assert.equal(verdict(SAMPLE, ann, 'connect', 22, subjectOf(7, all)), '-2');
    assert.equal(verdict(SAMPLE, www, 'listen', 80, subjectOf(7, all)), '-');
    assert.equal(verdict(SAMPLE, ann, 'connect', 22, subjectOf(8, all)), '-2');
  });

  it("allows a ring for 'any' only where some domain could be allowed", () => {
    const any = { domain: ANY };
    assert.equal(verdict(`deny * listen * vault\n${SAMPLE}`, www, 'listen', 80, any), '+4');
    assert.equal(verdict(`deny * listen 80 *\n${SAMPLE}`, www, 'listen', 80, any), '-1');
    assert.equal(verdict(SAMPLE, www, 'listen', 81, any), '-');
  });

  it('says what was denied, and gives away no name', () => {
    assert.equal(
      Policy.parse(SAMPLE).decide(ann, 'connect', 22, named('vault')).why,
      'user ann may not connect to port 22 of domain 7: line 2 of the policy denies it',
    );
  });

  it('means the same however it was typed or saved', () => {
    const meaning = (bytes) => {
      const { rules, showings } = Policy.parse(decodePolicy(Buffer.from(bytes)));
      return [...rules, ...showings].map((each) => ({ ...each, text: '' }));
    };
    const utf16 = Buffer.from(`\ufeff${SAMPLE}`, 'utf16le');
    for (const [name, variant] of Object.entries({
      'upper case': SAMPLE.toUpperCase(),
      tabs: SAMPLE.replace(/ +(?!10")/g, '\t'),
      'no-break spaces': SAMPLE.replaceAll(' ', '\u00a0'),
      'a byte-order mark': `\ufeff${SAMPLE}`,
      'Windows line ends': SAMPLE.replaceAll('\n', '\r\n'),
      'old Mac line ends': SAMPLE.replaceAll('\n', '\r'),
      'Ctrl-Z': `${SAMPLE}\x1a`,
      'UTF-16': utf16,
      'UTF-16, big end first': Buffer.from(utf16).swap16(),
      'spaces at commas': SAMPLE.replaceAll(',', ' , '),
      'curly quotes': SAMPLE.replace('"Café 10"', '“Café 10”'),
      'split accents': SAMPLE.normalize('NFD'),
      'other spellings': SAMPLE.replace('vault', 'vault.argo#x').replace(' 5,', ' 1.0.0.5,'),
      'an invisible mark': SAMPLE.replace('vault', 'va\u200bult'),
    })) {
      assert.deepEqual(meaning(variant), meaning(SAMPLE), name);
    }
  });

  it('refuses each line that could be misread, by its number', () => {
    const mistakes = [
      ['permit * connect * *', /"permit" is not "allow"/],
      ['deny bob connect * *', /"bob" is not a caller/],
      ['deny user:b* connect * *', /not a caller/],
      ['deny user:-1 connect * *', /not an id/],
      ['deny * conect * *', /"conect" is not "listen" or "connect"/],
      ['deny * connect ssh *', /"ssh" is not a port/],
      ['deny * connect 4294967296 *', /not a port/],
      ['deny * connect 90-80 *', /not a port/],
      ['deny * connect *', /has 5 fields, and this has 4/],
      ['deny * connect * vault db', /Lists take commas/],
      ['deny * connect * vault,', /ends in a comma/],
      ['deny * connect 1,,2 *', /comma has nothing/],
      ['deny * connect * vault;', /";" in "vault;"/],
      ['deny * connect * web-[12]', /"\[" in/],
      ['deny * connect * web–1', /"–" in/],
      ['deny * connect * "vault', /quote is not closed/],
      ['deny * connect * ""', /not a domain/],
      ['deny * connect * 40000', /not a domain/],
      ['deny * connect * 1.0.0.*', /not a domain/],
      ['deny * connect * 3-9', /not a domain/],
      ['deny * connect * caf\ufffd', /Save the file as UTF-8/],
      ['show db for web', /"for" is not "to"/],
      ['show db to user:www', /not a domain/],
    ];
    const error = thrown(() =>
      Policy.parse(['', ...mistakes.map(([line]) => line)].join('\r\n'), 'f'),
    );
    assert.deepEqual(
      error.problems.map(({ line }) => line),
      mistakes.map((_, i) => i + 2),
    );
    mistakes.forEach(([, pattern], i) => assert.match(error.problems[i].message, pattern));
    assert.match(error.message, /^f:2: .*\nf: and 3 more lines with errors$/s);
  });
});
