// The policy file on disk, the names of callers, and the policy command.
const assert = require('node:assert/strict');
const { execFileSync, spawnSync } = require('node:child_process');
const fs = require('node:fs');

const { Accounts, policy } = require('../../build/internals');
const { cli } = require('../support/cli');
const { policyFile } = require('../support/policy');
const { world } = require('../support/world');

const { identify, PolicyFile } = policy;
const asRoot = process.geteuid() === 0 ? it : (title) => it.skip(`${title} (SKIPPED: needs root)`);

describe('a policy file', () => {
  it('keeps the last good policy through an error, a loosened mode and its removal', () => {
    const path = policyFile('allow * connect 1 *');
    const file = PolicyFile.load(path);
    let reloads = 0;
    file.onReloaded(() => reloads++);
    const first = file.current;
    fs.writeFileSync(path, 'allow * connect 2 *\nalow');
    assert.match(file.reload().message, /policy:2: "alow" is not/);
    fs.writeFileSync(path, 'allow * connect 3 *');
    for (const mode of [0o664, 0o646]) {
      fs.chmodSync(path, mode);
      assert.match(file.reload().message, /others can write .*chmod go-w/);
    }
    fs.renameSync(path, `${path}.away`);
    assert.match(file.reload().message, /cannot read it: no such file/);
    assert.deepEqual([file.current, reloads], [first, 0]);
    fs.renameSync(`${path}.away`, path);
    fs.chmodSync(path, 0o644);
    assert.equal(file.reload(), undefined);
    assert.deepEqual([file.current.rules[0].ports, reloads], [[[3, 3]], 1]);
  });

  it('is refused if others can replace a folder or a link on the way to it', () => {
    const [folder, link] = [world.file('folder'), world.file('link')];
    fs.mkdirSync(folder, 0o755);
    fs.symlinkSync(policyFile(''), `${folder}/step`);
    fs.symlinkSync(`${folder}/step`, link);
    PolicyFile.load(link);
    fs.chmodSync(folder, 0o777);
    assert.throws(() => PolicyFile.load(link), { message: new RegExp(`can write ${folder},`) });
  });

  asRoot("is refused if it is another user's", () => {
    const path = policyFile('');
    fs.chownSync(path, 65534, 0);
    assert.throws(() => PolicyFile.load(path), /belongs to user 65534/);
  });

  it('is refused at once if it is a FIFO, a folder or huge', () => {
    const fifo = world.file('fifo');
    execFileSync('mkfifo', [fifo]);
    for (const path of [fifo, '/']) assert.throws(() => PolicyFile.load(path), /not a file/);
    assert.throws(() => PolicyFile.load(policyFile('#'.repeat(2 << 20))), /at most 1 MiB/);
  });
});

describe("a caller's names", () => {
  function system(sources) {
    const root = world.file('root');
    const write = (name, text) => fs.writeFileSync(`${root}/${name}`, text);
    for (const folder of ['etc', 'bin', 'run/systemd/dynamic-uid']) {
      fs.mkdirSync(`${root}/${folder}`, { recursive: true });
    }
    write('etc/passwd', 'ann:x:1000:1000::/:/bin/sh\nalias:x:1000:1000::/:/bin/sh\n');
    write('etc/group', 'ann:x:1000:\nops:x:50:ann\n');
    write('etc/nsswitch.conf', `passwd: ${sources}\ngroup: ${sources}\n`);
    write(
      'bin/getent',
      `#!/bin/sh\necho $1 >>${root}/asked; echo 'far:*:7000:\nfar:*:62000:'; exit 2\n`,
    );
    fs.chmodSync(`${root}/bin/getent`, 0o755);
    const { PATH } = process.env;
    process.env.PATH = `${root}/bin`;
    world.after(() => (process.env.PATH = PATH));
    const accounts = new Accounts(root);
    const names = async (uid, gids = [], pid = process.pid) => {
      const { user, groups } = await identify({ uid, gid: uid, gids, pid }, accounts);
      return [user, ...groups.map(({ name }) => name)];
    };
    return { names, write, asked: () => fs.readFileSync(`${root}/asked`, 'utf8') };
  }

  it('come from /etc, as it is now', async () => {
    const { names, write } = system('files');
    assert.deepEqual(await names(1000, [1000, 50, 51]), ['ann', 'ann', 'ops', null]);
    write('etc/passwd', 'robert:x:1000:1000::/:/bin/sh\n');
    assert.deepEqual(await names(1000), ['robert', 'ann']);
  });

  it('follow a uid that systemd lends again, and are not given to a caller that has ended', async () => {
    const { names, write } = system('files');
    write('run/systemd/dynamic-uid/62000', 'first\n');
    assert.deepEqual(await names(62000), ['first', 'first']);
    write('run/systemd/dynamic-uid/62000', 'second\n');
    assert.deepEqual(await names(62000), ['second', 'second']);
    const { pid } = spawnSync('/bin/sh', ['-c', ':']);
    assert.deepEqual(await names(62000, [], pid), [undefined, undefined]);
  });

  it('come from a directory service, asked once for a burst, whose silence proves nothing', async () => {
    const { names, asked } = system('files [NOTFOUND=continue] ldap');
    const burst = await Promise.all(Array.from({ length: 50 }, () => names(7000)));
    assert.deepEqual(new Set(burst.flat()), new Set(['far']));
    assert.deepEqual(asked().trim().split('\n').sort(), ['group', 'passwd']);
    const inLentRange = await Promise.all(Array.from({ length: 50 }, () => names(62000)));
    assert.deepEqual(new Set(inLentRange.flat()), new Set(['far']));
    assert.deepEqual(await names(7001), [undefined, undefined]);
  });
});

describe('xen-argo policy', () => {
  const run = async (words) => cli(await world.here(), `policy ${words}`);
  const TEXT = 'deny * connect * vault\nallow user:www listen 80 web-*\nallow group:0 connect 22 *';

  it('checks a file, and reports each wrong line', async () => {
    const good = await run(`check ${policyFile(TEXT)}`);
    assert.deepEqual([good.code, good.stderr], [0, '']);
    assert.match(good.stdout, /valid: 3 rules/);
    const late = 'deny user:www listen 80 web-1,web-2*\ndeny user:www listen 80 db';
    const { code, stdout } = await run(`check ${policyFile(`${TEXT}\n${late}`)}`);
    assert.equal(code, 0);
    assert.deepEqual(stdout.match(/.* no effect.*/g), [
      'Line 4 has no effect, since line 2 matches first.',
    ]);
    const bad = await run(`check ${policyFile('allow\n\ndeny * listen x *')}`);
    assert.equal(bad.code, 1);
    assert.match(bad.stderr, /^xen-argo: \S+:1: .*\nxen-argo: \S+:3: "x" is not a port.*\n$/);
  });

  it('points out a user or group that this machine does not have', async () => {
    const text =
      'deny user:ROOT,user:Rooot listen * *\nallow group:root,group:nix,user:4321 listen * *';
    const { code, stdout } = await run(`check ${policyFile(text)}`);
    assert.equal(code, 0);
    assert.deepEqual(stdout.match(/Line \d names \S+ [^\s,]+/g), [
      'Line 1 names user rooot',
      'Line 2 names group nix',
    ]);
  });

  it('explains a verdict by its line, however the domain is spelled', async () => {
    const [path, vault] = [
      policyFile(TEXT),
      await world.newDomain({ name: 'vault', paused: true }),
    ];
    for (const [question, code, pattern] of [
      [
        'USER:www LISTEN 80 web-1.argo',
        0,
        /^allowed: .*\n.*:2: allow user:www listen 80 web-\*\n$/,
      ],
      ['user:www listen 81 web-1', 1, /^denied: no line/],
      ['user:root connect 22 db', 0, /^allowed: line 3/],
      [`user:root connect 22 ${vault.id}`, 1, /^denied: line 1 of the policy denies/],
      ['www listen 80 web-1', 2, /not a caller/],
    ]) {
      const result = await run(`explain ${path} ${question}`);
      assert.match(result.stdout + result.stderr, pattern);
      assert.equal(result.code, code, question);
    }
    assert.equal((await run(`explain ${policyFile('x')} user:www listen 80 db`)).code, 2);
  });
});
