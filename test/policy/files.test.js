// The policy file on disk, the names of callers, and the policy command.
const assert = require('node:assert/strict');
const { execFileSync, spawnSync } = require('node:child_process');
const fs = require('node:fs');

const { Accounts, policy } = require('../../build/internals');
const { cli, MAIN } = require('../support/cli');
const { callerOn, machine, needingMounts, policyFile } = require('../support/policy');
const { world } = require('../support/world');

const { identify, Policy, PolicyFile } = policy;
const asRoot = process.geteuid() === 0 ? it : (title) => it.skip(`${title} (SKIPPED: needs root)`);

describe('a policy file', () => {
  it('keeps the last good policy through an error, a loosened mode and its removal', async () => {
    const path = policyFile('allow * connect 1 *');
    const file = new PolicyFile([path]);
    let reloads = 0;
    file.onReloaded(() => reloads++);
    const first = file.current;
    fs.writeFileSync(path, 'allow * connect 2 *\nalow');
    await assert.rejects(file.reload(), /policy:2: "alow" is not/);
    fs.writeFileSync(path, 'allow * connect 3 *');
    for (const mode of [0o664, 0o646]) {
      fs.chmodSync(path, mode);
      await assert.rejects(file.reload(), /others can write .*chmod go-w/);
    }
    fs.renameSync(path, `${path}.away`);
    await assert.rejects(file.reload(), /cannot read it: no such file/);
    assert.deepEqual([file.current, reloads], [first, 0]);
    fs.renameSync(`${path}.away`, path);
    fs.chmodSync(path, 0o644);
    await file.reload();
    assert.deepEqual([file.current.rules[0].ports, reloads], [[[3, 3]], 1]);
  });

  it('is refused if others can replace a folder or a link on the way to it', () => {
    const [folder, link] = [world.file('folder'), world.file('link')];
    fs.mkdirSync(folder, 0o755);
    fs.symlinkSync(policyFile(''), `${folder}/step`);
    fs.symlinkSync(`${folder}/step`, link);
    new PolicyFile([link]);
    fs.chmodSync(folder, 0o777);
    assert.throws(() => new PolicyFile([link]), { message: new RegExp(`can write ${folder},`) });
  });

  asRoot("is refused if it is another user's", () => {
    const path = policyFile('');
    fs.chownSync(path, 65534, 0);
    assert.throws(() => new PolicyFile([path]), /belongs to user 65534/);
  });

  it('is refused at once if it is a FIFO or huge', () => {
    const fifo = world.file('fifo');
    execFileSync('mkfifo', [fifo]);
    assert.throws(() => new PolicyFile([fifo]), /not a file/);
    assert.throws(() => new PolicyFile([policyFile('#'.repeat(2 << 20))]), /at most 1 MiB/);
  });
});

function policyFolder(files) {
  const folder = world.file('policy.d');
  fs.mkdirSync(folder, 0o755);
  for (const [name, text] of Object.entries(files))
    fs.writeFileSync(`${folder}/${name}`, text, { mode: 0o644 });
  return folder;
}

describe('a folder of policy files', () => {
  const places = ({ current }) => current.rules.map(({ file, line }) => `${file}:${line}`);
  const RULE = 'allow * connect 1 *';

  it('counts in the order of its names, without what editors and packages leave', async () => {
    const left = ['a.policy~', '#a.policy#', '._a.policy', 'a.policy.dpkg-old', 'a.policy.rpmnew'];
    const folder = policyFolder({
      '9.policy': RULE,
      '10.policy': `\n${RULE}`,
      ...Object.fromEntries(left.map((name) => [name, 'junk'])),
    });
    fs.symlinkSync('ann@host.1234', `${folder}/.#a.policy`);
    const last = policyFile(RULE);
    const file = new PolicyFile([`${folder}/`, policyFolder({}), last]);
    assert.deepEqual(places(file), [`${folder}/10.policy:2`, `${folder}/9.policy:1`, `${last}:1`]);
    fs.renameSync(`${folder}/9.policy`, `${folder}/0.policy`);
    await file.reload();
    assert.equal(places(file)[0], `${folder}/0.policy:1`);
  });

  it('is refused whole, with each file that is wrong or that others can write', () => {
    const folder = policyFolder({ 'a.policy': '\nalow', 'b.policy': RULE, 'c.policy': RULE });
    fs.chmodSync(`${folder}/b.policy`, 0o666);
    fs.symlinkSync('gone', `${folder}/d.policy`);
    fs.mkdirSync(`${folder}/e.policy`);
    assert.throws(
      () => new PolicyFile([folder]),
      /a.policy:2: .*\n.*b.policy: others can .*\n.*d.policy: cannot read .*\n.*e.policy: .*not a file$/,
    );
  });

  it('is refused if others can add a file, also while it is empty', () => {
    const folder = policyFolder({});
    for (const mode of [0o775, 0o1777]) {
      fs.chmodSync(folder, mode);
      assert.throws(() => new PolicyFile([folder]), /others can write/);
    }
  });

  it('is checked and explained by file and line', async () => {
    const run = async (words) => cli(await world.here(), `policy ${words}`);
    const folder = policyFolder({ 'a.policy': RULE, 'b.conf': '' });
    const last = policyFile('deny * connect 1,2 0\ndeny * connect 1 *');
    const [checked, explained] = await Promise.all([
      run(`check ${folder} ${last}`),
      run(`explain ${folder} --policy ${last} user:root connect 2 0`),
    ]);
    assert.deepEqual(checked.stdout.split('\n').slice(1, -1), [
      `"b.conf" in ${folder} is not read: only *.policy is.`,
      `Line 2 of ${last} has no effect, since line 1 of ${folder}/a.policy matches first.`,
    ]);
    assert.equal(
      explained.stdout,
      `denied: line 1 of ${last} denies it\n${last}:1: deny * connect 1,2 0\n`,
    );
  });
});

describe("a caller's names", () => {
  function system(sources) {
    const root = machine({});
    const write = (name, text) => fs.writeFileSync(`${root}/${name}`, text);
    for (const folder of ['bin', 'run/systemd/dynamic-uid']) {
      fs.mkdirSync(`${root}/${folder}`, { recursive: true });
    }
    write('etc/passwd', 'ann:x:1000:1000::/:/bin/sh\nalias:x:1000:1000::/:/bin/sh\n');
    write('etc/group', 'ann:x:1000:\nops:x:50:ann\n');
    write('etc/nsswitch.conf', `passwd: ${sources}\ngroup: ${sources}\n`);
    write(
      'bin/getent',
      `#!/bin/sh
      echo $1 >>${root}/asked
      for key; do case $key in
        7000|62000) echo "far:*:$key:";;
        second) echo 'second:*:7000:';;
        far@corp) echo 'far:*:7000:';;
      esac; done; exit 2`,
    );
    fs.chmodSync(`${root}/bin/getent`, 0o755);
    const { PATH } = process.env;
    process.env.PATH = `${root}/bin`;
    world.after(() => (process.env.PATH = PATH));
    const accounts = new Accounts(root);
    const find = (uid, pid = process.pid, names = undefined) =>
      identify({ uid, gid: uid, gids: [], pid }, names, accounts);
    const name = async (uid, pid) => (await find(uid, pid)).user;
    /** Whether an `allow` for these callers lets the uid in, and whether a `deny` keeps it out. */
    const effects = async (who, uid) => {
      const [allow, deny] = [
        `allow ${who} connect * *`,
        `deny ${who} connect * *\nallow * connect * *`,
      ].map((text) => Policy.parse(text));
      const question = [
        await find(uid, process.pid, allow.accountNames),
        'connect',
        1,
        { domain: 1 },
      ];
      return [allow.decide(...question).allowed, !deny.decide(...question).allowed];
    };
    return { root, name, effects, write, asked: () => fs.readFileSync(`${root}/asked`, 'utf8') };
  }
  const [BOTH, ONLY_DENY, NEITHER] = [
    [true, true],
    [false, true],
    [false, false],
  ];

  it('come from /etc, as it is now', async () => {
    const { name, write } = system('files');
    assert.deepEqual([await name(1000), await name(51)], ['ann', null]);
    write('etc/passwd', 'robert:x:1000:1000::/:/bin/sh\n');
    assert.equal(await name(1000), 'robert');
  });

  it('stand for ids, whichever of several names a rule has', async () => {
    const { effects, write } = system('files');
    write('etc/passwd', 'ann:x:1000:1000\nalias:x:1000:1000\nAnn:x:1001:1001\n1000:x:1002:1002\n');
    write('etc/group', 'first:x:1000:\nsecond:x:1000:\n');
    for (const [who, uid, expected] of [
      ['user:alias', 1000, BOTH],
      ['group:second', 1000, BOTH],
      ['group:SECOND', 1000, BOTH],
      ['user:Ann', 1001, BOTH],
      ['user:ann', 1001, ONLY_DENY],
      ['user:Ann', 1000, ONLY_DENY],
      ['user:1000', 1002, NEITHER],
    ]) {
      assert.deepEqual(await effects(who, uid), expected, `${who} ${uid}`);
    }
  });

  it("let a deny, and no allow, cover a user's subordinate ids and the groups that it has dropped", async () => {
    const { root, effects, write } = system('files');
    write('etc/subuid', 'alias:100000:65536\n1001:200000:10\n0:1000:1\n');
    write('etc/subgid', 'ann:300000:10\n');
    for (const [who, uid, expected] of [
      ['user:ann', 100000, ONLY_DENY],
      ['user:1000', 165535, ONLY_DENY],
      ['user:ann', 165536, NEITHER],
      ['user:1001', 200009, ONLY_DENY],
      ['group:ann', 100000, ONLY_DENY],
      ['group:ops', 100000, ONLY_DENY],
      ['group:ops', 300000, ONLY_DENY],
      ['group:ops', 1000, ONLY_DENY],
      ['user:0', 1000, NEITHER],
    ]) {
      assert.deepEqual(await effects(who, uid), expected, `${who} ${uid}`);
    }
    const owners = [100007, 200000, 1000, 5].map(async (uid) => (await callerOn(root, uid)).owner);
    assert.deepEqual(await Promise.all(owners), [1000, 1001, 1000, 5]);
    fs.rmSync(`${root}/etc/subuid`);
    fs.mkdirSync(`${root}/etc/subuid`);
    assert.deepEqual(await effects('user:1000', 100000), ONLY_DENY);
  });

  it('follow a uid that systemd lends again, and are not given to a caller that has ended', async () => {
    const { name, effects, write } = system('files');
    write('run/systemd/dynamic-uid/62000', 'first\n');
    assert.deepEqual(await effects('user:first', 62000), BOTH);
    assert.deepEqual(await effects('user:62000', 62000), ONLY_DENY);
    write('run/systemd/dynamic-uid/62000', 'second\n');
    assert.deepEqual(await effects('group:second', 62000), BOTH);
    assert.deepEqual(await effects('user:first', 62000), NEITHER);
    assert.equal(await name(62000, spawnSync('/bin/sh', ['-c', ':']).pid), undefined);
  });

  it('come from a directory service, asked once for a burst, whose silence proves nothing', async () => {
    const { name, effects, asked } = system('files [NOTFOUND=continue] ldap');
    const burst = async (uid) =>
      new Set(
        await Promise.all(
          Array(50)
            .fill(uid)
            .map((it) => name(it)),
        ),
      );
    assert.deepEqual(await burst(7000), new Set(['far']));
    assert.deepEqual(asked().trim().split('\n').sort(), ['group', 'passwd']);
    assert.deepEqual(await burst(62000), new Set(['far']));
    for (const who of ['user:bob', 'group:guests'])
      assert.deepEqual(await effects(who, 7001), ONLY_DENY);
    for (const who of ['group:second', 'user:far@corp,user:bob'])
      assert.deepEqual(await effects(who, 7000), BOTH);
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

  it('points out a name that systemd would hash, and an id that it lends', async () => {
    const names = ['my.app', '9lives', 'x'.repeat(32), 'x'.repeat(31), 62000];
    const text = names.map((name) => `deny user:${name} listen * *`).join('\n');
    const { stdout } = await run(`check ${policyFile(text)}`);
    assert.deepEqual(stdout.match(/\d(?= names.*hash.*User=)/g), ['1', '2', '3']);
    assert.match(stdout, /Line 5 .* lends/);
  });

  it('points out a name, a pattern or a UUID that no live domain has', async () => {
    await world.newDomain({ name: 'vault', paused: true });
    const uuid = '6f9619ff-8b86-d011-b42d-00c04fc964ff';
    const path = policyFile(`deny * connect * Vault,va*,valut,9\nshow ${uuid} to wbe-*,*`);
    const { code, stdout } = await run(`check ${path}`);
    assert.equal(code, 0);
    assert.deepEqual(stdout.match(/Line.*(?=, which no live domain)/g), [
      'Line 1 has "valut"',
      `Line 2 has "${uuid}"`,
      'Line 2 has "wbe-*"',
    ]);
    const blind = await run(`--backend daemon --daemon ${world.file('none')} check ${path}`);
    assert.equal(blind.code, 0);
    assert.match(blind.stdout, /were not checked/);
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
      [`user:root connect 22 ${vault.id}`, 1, /^denied: line 1 of \S+ denies/],
      ['www listen 80 web-1', 2, /not a caller/],
    ]) {
      const result = await run(`explain ${path} ${question}`);
      assert.match(result.stdout + result.stderr, pattern);
      assert.equal(result.code, code, question);
    }
    assert.equal((await run(`explain ${policyFile('x')} user:www listen 80 db`)).code, 2);
  });

  needingMounts('does not give the status of a denial when it cannot explain', async () => {
    const script = 'mount -t tmpfs none /etc && mkdir /etc/passwd && exec "$@"';
    const words = [MAIN, 'policy', 'explain', policyFile(TEXT), 'user:www', 'listen', '80', '1'];
    const place = await world.here();
    const result = await place.run('unshare', ['-m', 'sh', '-c', script, 'sh', 'node', ...words]);
    assert.deepEqual([result.code, /EISDIR/.test(result.stderr)], [2, true]);
  });
});
