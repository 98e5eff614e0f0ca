const assert = require('node:assert/strict');
const os = require('node:os');

const { settings } = require('../../build/internals');

/** The ways in which a value comes out of an editor, a shell or a .env file. */
const asSaved = (text) => [
  text,
  ` ${text}\t`,
  `${text}\r`,
  `${text}\r\n`,
  `\ufeff${text}`,
  `\u00a0${text}\u00a0`,
  `"${text}"`,
  `'${text}'\r`,
  `" ${text} "`,
];

const READERS = {
  port: [
    [],
    {
      80: 80,
      '080': 80,
      '+80': 80,
      '0X50': 80,
      4294967295: 2 ** 32 - 1,
    },
    ['', '-1', '8 0', '80.0', '1e3', '8,080', '80k', '4294967296', '0x', '9'.repeat(100_000)],
  ],
  size: [
    [1, 2 ** 30],
    { 48: 48, '0x1B': 27, '256k': 2 ** 18, '256 KB': 2 ** 18, '1.5MiB': 3 << 19, '9 bytes': 9 },
    ['', '0', 'k', '1,5M', '1.5', '2G', '1t', '1ib', '1kk', '-1k', '0x1k'],
  ],
  duration: [
    [],
    { 5: 5000, 0.5: 500, '5S': 5000, '250 ms': 250, '2m': 120_000, '1h': 3_600_000, 0: 0 },
    ['', 's', '-1', '0,5', '5d', '2000001', 'Infinity'],
  ],
  choice: [[['xen', 'auto']], { xen: 'xen', XEN: 'xen', Auto: 'auto' }, ['', 'xe', 'xen auto']],
  domain: [
    [],
    { 5: 5, '0x5': 5, '1.0.0.5': 5, '[1.0.1.44]': 300 },
    ['', 'web', '-1', '32752', '5.0', '1.0.0.5.'],
  ],
  list: [
    [],
    { 80: ['80'], '80,443,': ['80', '443'], '80 ; 443': ['80', '443'], '[80, 443]': ['80', '443'] },
    ['', ',', '[]'],
  ],
  host: [
    [],
    { localhost: 'localhost', '[::1]': '::1' },
    ['', '[]', '[::1', 'a b', 'a'.repeat(254)],
  ],
  path: [
    [],
    { '/a b/C': '/a b/C', '~/bus': `${os.homedir()}/bus`, '~x': '~x' },
    ['', '/a\n/b', `/${'a'.repeat(256)}`, '/a'.repeat(2048)],
  ],
  socketPath: [[], { '/run/a.sock': '/run/a.sock' }, ['', `/${'é'.repeat(54)}`]],
};

describe('settings as people save them', () => {
  for (const [reader, [limits, good, bad]] of Object.entries(READERS)) {
    const read = (text) => settings[reader]('SETTING', text, ...limits);

    it(`${reader}: each form gives the result of the clean one, or an error that names it`, () => {
      for (const [clean, value] of Object.entries(good)) {
        for (const text of asSaved(clean)) assert.deepEqual(read(text), value, text);
      }
      const refusal = { code: 'ERR_OUT_OF_RANGE', message: /^"SETTING" must be [^\r\n]{9,250}$/ };
      for (const text of bad.flatMap(asSaved)) assert.throws(() => read(text), refusal, text);
    });
  }

  it('a curly quote, an invisible mark or a wide digit is refused by its name', () => {
    for (const [reader, text, code] of [
      ['port', '８０', 'FF18'],
      ['port', '80\u200b', '200B'],
      ['partners', 'db,“web”', '201C'],
      ['partner', 'we\u00adb', '00AD'],
      ['host', '\u200elocalhost', '200E'],
      ['path', '“/tmp/bus”', '201C'],
    ]) {
      assert.throws(() => settings[reader]('SETTING', text), RegExp(`with no .*U\\+${code}`));
    }
    assert.deepEqual(settings.partner('SETTING', 'Ann’s VM'), { name: 'Ann’s VM' });
  });

  it('a list of partners keeps a name with spaces whole', () => {
    const [windows, web, db] = ['Windows 10', 'web', 'db'].map((name) => ({ name }));
    for (const [text, partners] of Object.entries({
      'Windows 10': [windows],
      'Windows 10.argo': [windows],
      'any thing': [{ name: 'any thing' }],
      '3, Windows 10;web-*': [3, windows, { pattern: 'web-*' }],
      '3 0x5 1.0.0.7, each': [3, 5, 7, 'each'],
      'web.argo db.argo': [web, db],
    })) {
      for (const saved of asSaved(text)) assert.deepEqual(settings.partners('S', saved), partners);
    }
    for (const text of ['"Windows 10" "web"', "['Windows 10', 'web']", 'Windows 10\r\nweb'])
      assert.deepEqual(settings.partners('S', text), [windows, web]);
    assert.throws(() => settings.partners('S', '3 99999'), { code: 'ERR_OUT_OF_RANGE' });
  });

  it('a list can have each item in quotes', () => {
    for (const text of ['"a","b"', "'a' 'b'", '["a", "b"]']) {
      assert.deepEqual(settings.list('SETTING', text), ['a', 'b']);
    }
  });
});
