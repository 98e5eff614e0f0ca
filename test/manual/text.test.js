// What the manual's text must keep to: its length, its links, and a test for each example.
const assert = require('node:assert/strict');
const fs = require('node:fs');
const path = require('node:path');

const { files: PACKED } = require('../../package.json');

const MOST_WORDS = 16_000;
const SOURCES = ['.ci', 'bench', 'examples', 'lib', 'native', 'scripts', 'ssh', 'systemd', 'test'];

const read = (file) => fs.readFileSync(file, 'utf8');
const filesIn = (folder) =>
  fs
    .readdirSync(folder, { withFileTypes: true })
    .filter(({ name }) => name !== 'node_modules')
    .flatMap((entry) => {
      const file = path.join(folder, entry.name);
      return entry.isDirectory() ? filesIn(file) : file;
    });

const PAGES = ['README.md', 'CHANGELOG.md', ...filesIn('docs')];
const USERS_PAGES = PAGES.filter((page) => /^README|^docs\/[^/]+$/.test(page));

const anchorOf = (heading) =>
  heading
    .toLowerCase()
    .replace(/[^\w -]/g, '')
    .replaceAll(' ', '-');

function exists(file, anchor) {
  if (!fs.existsSync(file)) return false;
  return !anchor || (read(file).match(/(?<=^#+ ).*/gm) ?? []).map(anchorOf).includes(anchor);
}

const isPacked = (file) =>
  ['README.md', ...PACKED].some((packed) => `${file}/`.startsWith(`${packed}/`));

describe('the manual', () => {
  it(`has at most ${MOST_WORDS} words for users`, () => {
    const words = USERS_PAGES.map(read).join('\n').match(/\S+/g).length;
    assert.ok(words <= MOST_WORDS, `it has ${words}`);
  });

  it('is in the package, and links only to files and headings that are there too', () => {
    const broken = PAGES.flatMap((page) =>
      [...read(page).matchAll(/\]\((?!http)([^)#]*)(?:#([^)]+))?\)/g)]
        .filter(([, to, anchor]) => {
          const file = to ? path.join(path.dirname(page), to) : page;
          return !exists(file, anchor) || !isPacked(file);
        })
        .map(([link]) => `${page}: ${link}`),
    );
    assert.deepEqual([...PAGES.filter((page) => !isPacked(page)), ...broken], []);
  });

  it('has every page that a comment, a message or a unit mentions', () => {
    const broken = ['eslint.config.js', ...SOURCES.flatMap(filesIn)].flatMap((file) =>
      [...read(file).matchAll(/\b(docs\/[\w/-]+\.md)(?:#([\w-]+))?/g)]
        .filter(([, page, anchor]) => !exists(page, anchor))
        .map(([mention]) => `${file}: ${mention}`),
    );
    assert.deepEqual(broken, []);
  });

  it('has no example under a heading that no test asks for', () => {
    const tests = filesIn('test')
      .map(read)
      .filter((text) => /\/project'\)/.test(text));
    // pages.test.js and test/package follow these two from top to bottom.
    const pages = USERS_PAGES.filter((page) => !['README.md', 'docs/guide.md'].includes(page));
    const untested = pages.flatMap((page) =>
      read(page)
        .split(/^##+ /m)
        .filter((section) => section.includes('```'))
        .map((section) => section.split('\n')[0])
        .filter(
          (heading) => !tests.some((text) => text.includes(page) && text.includes(`'${heading}'`)),
        )
        .map((heading) => `${page}: ${heading}`),
    );
    assert.deepEqual(untested, []);
  });
});
