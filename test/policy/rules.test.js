const assert = require('node:assert/strict');

const { policy } = require('../../build/internals');
const { range, thrown } = require('../support/helpers');
const { callerOn, machine, policyFile } = require('../support/policy');

const { Policy, PolicyFile } = policy;
const ANY = 0x7ff4;
const UUID = '6f9619ff-8b86-d011-b42d-00c04fc964ff';

const SAMPLE = `# The first line that matches decides.
deny  *          connect *      vault
allow user:www   listen  80,443 web-*
allow group:ops  connect 22     *
allow user:1000  listen,connect 8000-8099 5,"Café 10",${UUID}
show  db,cache   to      web-*  # in dom0
`;

const named = (name, domain = 7) => ({ domain, name });

/** `+3` is allowed by line 3, `-2` denied by line 2, and `-` denied by none. */
function verdict(text, ...question) {
  const { allowed, line } = Policy.parse(text).decide(...question);
  return `${allowed ? '+' : '-'}${line ?? ''}`;
}

describe('a policy', () => {
  let www, www2, ann, root, nameless;
  beforeEach(async () => {
    const passwd = 'root:x:0:0\nwww:x:33:33\nwww2:x:34:34\nann:x:1000:1000';
    const here = machine({ passwd, group: 'ops:x:50:' });
    [www, www2, root, nameless] = await Promise.all(
      [33, 34, 0, 9].map((uid) => callerOn(here, uid)),
    );
    ann = await callerOn(here, 1000, [1000, 50]);
  });

  it('lets the first line that matches decide, and denies where none does', () => {
    for (const [expected, ...question] of [
      ['+3', www, 'listen', 443, named('WEB-1')],
      ['-', www, 'listen', 81, named('web-1')],
      ['-', www, 'connect', 80, named('web-1')],
      ['-', www, 'listen', 80, named('my-web-1')],
      ['-', www, 'listen', 80, named(null)],
      ['-', www2, 'listen', 80, named('web-1')],
      ['+4', ann, 'connect', 22, named(null)],
      ['-2', ann, 'connect', 22, named('Vault')],
      ['+5', ann, 'listen', 8000, named(null, 5)],
      ['+5', ann, 'connect', 8099, named('café 10')],
      ['+5', ann, 'connect', 8050, { domain: 9, name: 'x', uuid: UUID.toUpperCase() }],
      ['-', ann, 'connect', 8100, named(null, 5)],
      ['-', root, 'connect', 22, named('db')],
    ]) {
      assert.equal(verdict(SAMPLE, ...question), expected, JSON.stringify(question));
    }
    assert.equal(verdict('', ann, 'connect', 22, named('db')), '-');
  });

  it('says no where a rule needs a name that cannot be known', () => {
    assert.equal(verdict(SAMPLE, ann, 'connect', 22, { domain: 7 }), '-2');
    assert.equal(verdict(SAMPLE, www, 'listen', 80, { domain: 7 }), '-');
    assert.equal(
      verdict(
        'deny user:bob connect * *\nallow * connect * *',
        nameless,
        'connect',
        1,
        named('db'),
      ),
      '+2',
    );
    const byUuid = `deny * connect * ${UUID}\nallow * connect * *`;
    assert.equal(verdict(byUuid, www, 'connect', 1, named('db')), '-1');
    assert.equal(
      verdict(byUuid, www, 'connect', 1, { ...named('db'), uuid: UUID.replace('6', '7') }),
      '+2',
    );
    // Here the name could change nothing.
    const either = 'allow * connect 80 db\ndeny * connect 22 db\nallow * connect 80 0';
    assert.equal(verdict(either, www, 'connect', 80, { domain: 0 }), '+3');
  });

  it('keeps a guest denied while it migrates, or if it can rename itself', () => {
    assert.equal(verdict(SAMPLE, ann, 'connect', 22, named('vault--incoming')), '-2');
    const claimant = { domain: 7, name: null, claimedName: 'web-1' };
    assert.equal(verdict(SAMPLE, ann, 'connect', 22, claimant), '-2');
    assert.equal(verdict(SAMPLE, www, 'listen', 80, claimant), '-');
  });

  it('gives nothing to a guest whose name only looks like a name or a UUID that it allows', () => {
    const read = Policy.parse(`allow * connect * web,kiosk,${UUID}\nshow * to web,kiosk,${UUID}`);
    for (const name of [UUID, 'ｗｅｂ', '\u212aiosk', 'web--incoming']) {
      const guest = { ...named(name), uuid: UUID.replace('6', '7') };
      assert.equal(read.decide(www, 'connect', 1, guest).allowed, false, name);
      assert.equal(read.shownTo(guest, [guest]), undefined, name);
    }
    assert.equal(verdict(SAMPLE, ann, 'connect', 22, named('ｖａｕｌｔ')), '-2');
  });

  it('can name each guest that a toolstack can', () => {
    const labels = [
      'Debian 12, new',
      'Copy of web (2)',
      'Café – prod',
      'Ann’s VM',
      'web #2',
      'db:1',
    ];
    for (const [written, name] of [
      ...[...labels, '[a] b [c]', '@home', 'v1.', 'Webサーバー（本番）'].map((it) => [
        `"${it}"`,
        it,
      ]),
      ...['a@b', 'c++', 'web.example.org', 'сервер-1', '2024-web'].map((it) => [it, it]),
      ['"db\\u002cvault"', 'db,vault'],
      ['"web\\u20131"', 'web–1'],
      [`'5" disk'`, '5" disk'],
    ]) {
      assert.equal(
        verdict(`allow * connect * ${written}`, www, 'connect', 1, named(name)),
        '+1',
        name,
      );
    }
  });

  it("allows a ring for 'any' only where some domain could be allowed", () => {
    const any = { domain: ANY };
    assert.equal(verdict(`deny * listen * vault\n${SAMPLE}`, www, 'listen', 80, any), '+4');
    assert.equal(verdict(`deny * listen 80 *\n${SAMPLE}`, www, 'listen', 80, any), '-1');
    assert.equal(verdict(SAMPLE, www, 'listen', 81, any), '-');
  });

  it('finds the deciding line at any place in a long policy', () => {
    const read = Policy.parse(
      range(70)
        .map((port) => `deny * connect 0-${port} *`)
        .join('\n'),
    );
    const lines = range(71).map((port) => read.decide(www, 'connect', port, named('db')).line);
    assert.deepEqual(lines, [...range(70).map((i) => i + 1), null]);
  });

  it('says what was denied, and gives away no name', () => {
    assert.equal(
      Policy.parse(SAMPLE).decide(ann, 'connect', 22, named('vault')).why,
      'user ann may not connect to port 22 of domain 7: line 2 of policy denies it',
    );
  });

  it('means the same however it was typed or saved', () => {
    const meaning = (bytes) => {
      const { rules, showings } = new PolicyFile([policyFile(bytes)]).current;
      const isSpelling = (key) => ['text', 'spelling', 'file'].includes(key);
      return JSON.stringify([rules, showings], (key, value) => (isSpelling(key) ? '' : value));
    };
    for (const [name, variant] of Object.entries({
      'upper case': SAMPLE.toUpperCase(),
      tabs: SAMPLE.replace(/ +(?!10")/g, '\t'),
      'no-break spaces': SAMPLE.replace(/ (?!10")/g, '\u00a0'),
      'a byte-order mark': `\ufeff${SAMPLE}`,
      'Windows line ends': SAMPLE.replaceAll('\n', '\r\n'),
      'old Mac line ends': SAMPLE.replaceAll('\n', '\r'),
      'two files joined': SAMPLE.replace('\nallow', '\n\ufeffallow'),
      'Latin-1 in a comment': Buffer.concat([Buffer.from(SAMPLE), Buffer.from('# é', 'latin1')]),
      'spaces at commas': SAMPLE.replaceAll(',', ' , '),
      'spaces in quotes': SAMPLE.replace('"Café 10"', '" Café 10 "'),
      'split accents': SAMPLE.normalize('NFD'),
      'other spellings': SAMPLE.replace('vault', 'vault.argo# x').replace(' 5,', ' 1.0.0.5,'),
    })) {
      assert.deepEqual(meaning(variant), meaning(SAMPLE), name);
    }
  });

  it('says once what to do with a file in UTF-16', () => {
    const marked = Buffer.from(`\ufeff${SAMPLE}`, 'utf16le');
    for (const bytes of [marked, marked.subarray(2), Buffer.from(marked).swap16()]) {
      const message = /^\S+:1: .*UTF-16.*Save the file as UTF-8$/;
      assert.throws(() => new PolicyFile([policyFile(bytes)]), { message });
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
      ['deny * connect * vault;', /";" \(U\+003B\) in "vault;"/],
      ['deny * connect * web-[12]', /"\[" .* has no meaning/],
      ['deny * connect * web–1', /"–" \(U\+2013\) in "web–1" is not a hyphen. Type -/],
      ['deny * connect * "vault', /quote is not closed/],
      ['deny * connect * ""', /not a domain/],
      ['deny * connect * 40000', /not a domain/],
      ['deny * connect * 1.0.0.*', /not a domain/],
      ['deny * connect * 3-9', /not a domain/],
      ['deny * connect * caf\ufffd', /Save the file as UTF-8/],
      ['deny * connect * "db,vault"', /Quote each item/],
      ["deny * connect * 'db, vault'", /Quote each item/],
      ['deny * connect * "Windows 10,vault"', /Quote each item/],
      ['deny * connect * vault#2', /"#" .* A comment needs a space/],
      ['deny * connect * vault:22', /takes no ":"/],
      ['deny * connect * "Windows 10":22', /takes no ":"/],
      ['deny * connect * name:vault', /takes no ":"/],
      ['deny * connect * vault.', /dot at its start or end/],
      ['deny * connect * .*', /dot at its start or end/],
      ['deny * connect * -vault', /sign or dot/],
      ['deny * connect * @anyvm', /\* means every domain/],
      ['deny * connect * $anyvm', /\* means every domain/],
      [`deny * connect * uuid:${UUID}`, /UUID by itself/],
      [`deny * connect * "{${UUID}}"`, /what encloses it/],
      [`deny * connect * ${UUID.slice(1)}`, /8-4-4-4-12/],
      [`deny * connect * ${UUID.replaceAll('-', '')}`, /8-4-4-4-12/],
      ['deny * connect * "web–*"', /U\+2013.*Type -/],
      ['deny * connect * "web\u22121"', /U\+2212.*Type -/],
      ['deny * connect * “vault”', /U\+201C.*Type "/],
      ['deny * connect * “Windows 10”', /U\+201C.*Type "/],
      ['deny * connect * "Windows\u00a010"', /U\+00A0.*plain space/],
      ['deny * connect * va\u200bult', /U\+200B.*Delete it/],
      ['deny * connect * va\ufeffult', /U\+FEFF.*Delete it/],
      ['deny * connect * "vault\ufe0f"', /U\+FE0F.*Delete it/],
      ['deny * connect * vault\x1a', /U\+001A.*Delete it/],
      ['deny * connect * v\u0430ult', /U\+0430.*not a Latin letter/],
      ['deny * connect * "web-＊"', /U\+FF0A.*looks like ASCII/],
      ['deny * connect ８０ *', /U\+FF18.*looks like ASCII/],
      ['deny * connect 80–90 *', /U\+2013/],
      ['deny * connect 65,000 *', /thousands/],
      ['deny "user:ann,bob" connect * *', /Quote each item/],
      ['deny user:\u0430nn connect * *', /U\+0430/],
      ['deny user:ann#2 connect * *', /A comment needs a space/],
      ['deny user:ann. connect * *', /not a caller/],
      ['deny group:@ops connect * *', /not a caller/],
      ['deny user:1000-2000 connect * *', /not an id/],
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
    assert.match(error.message, /^f:2: .*\nf: and \d+ more lines with errors$/s);
  });
});
