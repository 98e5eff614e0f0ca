const assert = require('node:assert/strict');
const { execFileSync } = require('node:child_process');
const fs = require('node:fs');
const { Writable } = require('node:stream');

const { policy } = require('../../build/internals');
const { needingMounts } = require('../support/policy');
const { world } = require('../support/world');

const RULES = policy.Policy.parse('allow * listen 80 web,"*verdict*"');
const user = (uid, name) => ({ uid, owner: uid, pid: 99, user: name });
const linesOf = (path) => fs.readFileSync(path, 'utf8').split('\n').slice(0, -1).map(JSON.parse);

function trail(to, options) {
  const audit = new policy.Audit(to, options);
  world.after(() => audit.close());
  const decide = (caller, domain, name = 'web') => {
    const question = [caller, 'listen', 80, { domain, name }];
    audit.record(caller, { domain, name }, RULES.decide(...question));
  };
  return { audit, decide };
}

describe('the audit trail', () => {
  it('makes a file private that anyone can read, and leaves one that is for a group', () => {
    for (const [before, after] of [
      [0o644, 0o600],
      [0o640, 0o640],
    ]) {
      const path = world.file('audit');
      fs.writeFileSync(path, '', { mode: before });
      trail(path);
      assert.equal(fs.statSync(path).mode & 0o777, after);
    }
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
    assert.deepEqual(first, { v: 1, verdict: 'allow', ...who, ...what, file: 'policy', rule: 1 });
    assert.deepEqual([second.verdict, second.name, second.rule], ['deny', '123', null]);
  });

  it("counts a flood in place of writing it, and still writes others' lines", () => {
    const path = world.file('audit');
    const { audit, decide } = trail(path);
    for (let i = 0; i < 20_000; i++) decide(user(33, 'www'), 5);
    for (let i = 0; i < 20_000; i++) decide({ ...user(100_000 + i, null), owner: 666 }, i);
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
    const { decide } = trail(`${folder}/audit`, { mostBytes: 2000 });
    for (let i = 0; i < 200; i++) decide(user(33, 'www'), i);
    assert.deepEqual(fs.readdirSync(folder), ['audit', 'audit.1']);
    for (const name of ['audit', 'audit.1'])
      assert.ok(fs.statSync(`${folder}/${name}`).size <= 2000);
    assert.equal(linesOf(`${folder}/audit`).at(-1).domain, 199);
    fs.renameSync(`${folder}/audit`, `${folder}/old`);
    decide(user(33, 'www'), 200);
    assert.equal(linesOf(`${folder}/audit`).length, 1);
  });

  needingMounts('goes on in a file that is mounted by itself, and keeps what it had', () => {
    const [real, mounted] = [world.file('real'), world.file('mounted')];
    for (const path of [real, mounted]) fs.writeFileSync(path, '');
    const script = `const { Audit } = require('./build/internals').policy;
      const audit = new Audit('${mounted}', { mostBytes: 2000 });
      for (let domain = 0; domain < 20; domain++) audit.record({ uid: 1 }, { domain }, {});
      audit.close();`;
    const line = `mount --bind ${real} ${mounted} && exec node -e "$0"`;
    execFileSync('unshare', ['-m', 'sh', '-c', line, script]);
    const domains = [`${mounted}.1`, real].flatMap(linesOf).map(({ domain }) => domain);
    assert.deepEqual(domains, [...Array(20).keys()]);
    assert.equal(fs.statSync(`${mounted}.1`).mode & 0o777, 0o600);
  });

  it('goes on in a file that cannot be set aside, says so, and tries again', () => {
    const [path, errors] = [world.file('audit'), []];
    fs.mkdirSync(`${path}.1`);
    const { decide } = trail(path, { mostBytes: 2000, onError: (error) => errors.push(error) });
    for (let i = 0; i < 20; i++) decide(user(33, 'www'), i);
    assert.equal(linesOf(path).length, 20);
    assert.match(errors.join('\n'), /^Error: cannot set aside the audit trail: .*$/);
    fs.rmdirSync(`${path}.1`);
    for (let i = 20; i < 30; i++) decide(user(33, 'www'), i);
    assert.equal([`${path}.1`, path].flatMap(linesOf).length, 30);
  });

  it('loses no line when its file is moved or removed with no signal', () => {
    const folder = world.file('logs');
    const path = `${folder}/audit`;
    fs.mkdirSync(folder);
    const { audit, decide } = trail(path, { mostBytes: 2000 });
    for (let i = 0; i < 10; i++) decide(user(33, 'www'), i);
    fs.renameSync(path, `${path}.1`);
    fs.writeFileSync(path, '');
    for (let i = 10; i < 20; i++) decide(user(33, 'www'), i);
    assert.equal([`${path}.1`, path].flatMap(linesOf).length, 20);
    fs.rmSync(folder, { recursive: true });
    decide(user(33, 'www'), 20);
    fs.mkdirSync(folder);
    decide(user(33, 'www'), 21);
    audit.close();
    const [line, summary] = linesOf(path);
    assert.deepEqual([line.domain, summary.omitted], [21, { allowed: 1, denied: 0 }]);
  });

  it('counts a line that a stream has failed to write', () => {
    const lines = [];
    let failure = new Error('EPIPE');
    const stream = {
      writableLength: 0,
      write: (line, done) => (failure || lines.push(line), done?.(failure)),
    };
    const { audit, decide } = trail(stream);
    decide(user(33, 'www'), 5);
    failure = null;
    audit.close();
    assert.match(lines.join(), /"omitted":{"allowed":1,/);
  });

  it('says once that the disk is full, and holds little for a reader that has stopped', () => {
    const [errors, stalled] = [[], new Writable({ write() {} })];
    for (const to of ['/dev/full', stalled]) {
      const { decide } = trail(to, { onError: ({ message }) => errors.push(message) });
      for (let i = 0; i < 4000; i++) decide(user(33, 'www'), i, 'verdict'.repeat(700));
    }
    assert.match(errors.join('\n'), /^cannot write .*ENOSPC.*\ncannot write .*nothing reads it$/);
    assert.ok(stalled.writableLength < 1.1 * 2 ** 20);
  });
});
