const assert = require('node:assert/strict');
const fs = require('node:fs');
const { Writable } = require('node:stream');

const { policy } = require('../../build/internals');
const { world } = require('../support/world');

const RULES = policy.Policy.parse('allow user:www listen 80 *');
const user = (uid, name) => ({ uid, gid: uid, pid: 99, user: name, groups: [] });
const linesOf = (path) => fs.readFileSync(path, 'utf8').split('\n').slice(0, -1).map(JSON.parse);

function trail(to, options) {
  const audit = new policy.Audit(to, options);
  world.after(() => audit.close());
  const decide = (caller, domain, name = 'web') => {
    const question = [caller, 'listen', 80, { domain, name }];
    audit.record(...question, RULES.decide(...question));
  };
  return { audit, decide };
}

describe('the audit trail', () => {
  it('closes a file that is there already to all but its user and group', () => {
    const path = world.file('audit');
    fs.writeFileSync(path, '', { mode: 0o644 });
    trail(path);
    assert.equal(fs.statSync(path).mode & 0o777, 0o640);
  });

  it('has one private line of JSON for each decision, in which a name stays text', () => {
    const path = world.file('audit');
    const { decide } = trail(path);
    const name = '"}\n{"verdict":"allow\x1b[2J\x9b\u2028\u202e';
    decide(user(33, 'www'), 5, name);
    decide(user(34, null), 6, '123');
    assert.match(fs.readFileSync(path, 'utf8'), /^([ -~]+\n){2}$/);
    assert.equal(fs.statSync(path).mode & 0o777, 0o600);
    const [{ time, ...first }, second] = linesOf(path);
    assert.ok(Math.abs(Date.parse(time) - Date.now()) < 60_000);
    const who = { user: 'www', uid: 33, pid: 99 };
    const what = { action: 'listen', port: 80, domain: 5, name };
    assert.deepEqual(first, { v: 1, verdict: 'allow', ...who, ...what, rule: 1 });
    assert.deepEqual([second.verdict, second.name, second.rule], ['deny', '123', null]);
  });

  it("counts a flood in place of writing it, and still writes others' lines", () => {
    const path = world.file('audit');
    const { audit, decide } = trail(path);
    for (let i = 0; i < 20_000; i++) decide(user(33, 'www'), 5);
    for (let i = 0; i < 20_000; i++) decide(user(666, 'eve'), i);
    decide(user(33, 'www'), 6);
    decide(user(34, 'bob'), 5);
    audit.close();
    const lines = linesOf(path);
    const count = (test) => lines.filter(test).length;
    assert.ok(lines.length < 8000, `${lines.length} lines`);
    assert.equal(
      count(({ uid, domain }) => (uid === 33 && domain === 6) || uid === 34),
      2,
    );
    const omitted = lines.flatMap((line) => Object.values(line.omitted ?? {}));
    assert.equal(count(({ verdict }) => verdict) + omitted.reduce((a, b) => a + b), 40_002);
  });

  it('keeps two files of bounded size, and follows a log rotator', () => {
    const folder = world.file('logs');
    fs.mkdirSync(folder);
    const { audit, decide } = trail(`${folder}/audit`, { mostBytes: 2000 });
    for (let i = 0; i < 200; i++) decide(user(33, 'www'), i);
    assert.deepEqual(fs.readdirSync(folder), ['audit', 'audit.1']);
    for (const name of ['audit', 'audit.1'])
      assert.ok(fs.statSync(`${folder}/${name}`).size <= 2000);
    assert.equal(linesOf(`${folder}/audit`).at(-1).domain, 199);
    fs.renameSync(`${folder}/audit`, `${folder}/old`);
    audit.reopen();
    decide(user(33, 'www'), 200);
    assert.equal(linesOf(`${folder}/audit`).length, 1);
  });

  it('says once that the disk is full, and holds little for a reader that has stopped', () => {
    const [errors, stalled] = [[], new Writable({ write() {} })];
    for (const to of ['/dev/full', stalled]) {
      const { decide } = trail(to, { onError: ({ message }) => errors.push(message) });
      for (let i = 0; i < 4000; i++) decide(user(33, 'www'), i, 'x'.repeat(5000));
    }
    assert.match(errors.join('\n'), /^cannot write .*ENOSPC.*\ncannot write .*nothing reads it$/);
    assert.ok(stalled.writableLength < 1.1 * 2 ** 20);
  });
});
