// install and uninstall, only ever under --root. test/xen/daemon-units.test.js runs them on a live system.
const assert = require('node:assert/strict');
const { spawn, spawnSync } = require('node:child_process');
const fs = require('node:fs');
const path = require('node:path');

const { open } = require('../..');
const { follow, MAIN, needing } = require('../support/cli');
const { world } = require('../support/world');

const CURRENT = 'usr/local/lib/xen-argo/current';
const UNIT = 'etc/systemd/system/xen-argo-daemon.service';
const SSHD_AT_BOOT = 'etc/systemd/system/multi-user.target.wants/xen-argo-sshd.service';

describe('xen-argo install', () => {
  let root;
  beforeEach(() => fs.mkdirSync((root = world.file('a 100% root'))));
  const at = (name) => path.join(root, name);
  const read = (name) => fs.readFileSync(at(name), 'utf8');

  function attempt(words, { from = '.', node = [process.execPath] } = {}) {
    const line = [...node, path.join(from, MAIN), ...words.split(' '), '--root', root];
    return spawnSync('sh', ['-c', 'umask 077; exec "$@"', 'sh', ...line], { encoding: 'utf8' });
  }
  function run(words, options) {
    const { status, stdout, stderr } = attempt(words, options);
    assert.equal(status, 0, stderr);
    return stdout;
  }
  function put(name, text) {
    fs.mkdirSync(path.dirname(at(name)), { recursive: true });
    fs.writeFileSync(at(name), text);
  }
  const find = (...words) =>
    spawnSync('find', ['.', ...words], { cwd: root, encoding: 'utf8' })
      .stdout.split('\n')
      .sort()
      .slice(1);

  /** Another release, as npm would have unpacked it. */
  function release(version) {
    const from = world.file(`release ${version}`);
    const parts = [
      'dist/bundle.js',
      'dist/index.js',
      MAIN,
      'dist/cli/program.js',
      'systemd',
      'ssh',
    ];
    for (const part of [...parts, 'node_modules/commander']) {
      fs.cpSync(part, path.join(from, part), { recursive: true });
    }
    fs.cpSync('build/Release/xen_argo.node', `${from}/build/Release/xen_argo.node`);
    fs.writeFileSync(`${from}/package.json`, JSON.stringify({ version }));
    fs.appendFileSync(`${from}/systemd/xen-argo-daemon.service`, `# ${version}\n`);
    return { from };
  }
  const version = () => spawnSync(at('usr/local/bin/xen-argo'), ['-V']).stdout.toString().trim();

  it('does what its dry run says, for all users to read, and nothing a second time', () => {
    const foretold = run('install --sshd --dry-run');
    assert.deepEqual(fs.readdirSync(root), []);
    assert.equal(foretold.replace(/.*\n/, ''), run('install --sshd'));
    assert.deepEqual(
      find(
        '-mindepth',
        '1',
        '!',
        '-type',
        'l',
        '(',
        '!',
        '-perm',
        '-044',
        '-o',
        '-perm',
        '/022',
        ')',
      ),
      [],
    );

    const before = find('-printf', '%p %i %C@\n');
    assert.match(run('install', { from: at(CURRENT) }), /^\S+ is installed already.\n$/);
    assert.deepEqual(find('-printf', '%p %i %C@\n'), before);
    assert.match(read(SSHD_AT_BOOT), /sshd -i/);
  });

  it("upgrades under a daemon that runs on, with the user's policies as its unit names them", async () => {
    const policies = {
      policy: 'allow * listen 80 *\n',
      'policy.d/a.policy': 'allow * connect 7 *\n',
    };
    for (const [name, text] of Object.entries(policies)) put(`etc/xen-argo/${name}`, text);
    run('install', release('1.0.0'));
    assert.equal(fs.existsSync(at(SSHD_AT_BOOT)), false);
    const [command, ...args] = /^ExecStart=(.*) --audit/m
      .exec(read(UNIT))[1]
      .split(' ')
      .map((word) => (word.startsWith('/') ? at(word) : word));
    const [bus, socket] = [await world.bus(), world.file('socket')];
    const daemon = follow(spawn(command, [...args, '--bus', bus.path, '--socket', socket]));
    world.after(() => (daemon.child.kill('SIGKILL'), daemon.done));
    await daemon.ready(/listening/);
    const addon = fs.openSync(at(`${CURRENT}/build/Release/xen_argo.node`));
    world.after(() => fs.closeSync(addon));
    const written = fs.fstatSync(addon).mtimeMs;

    for (const next of ['2.0.0', '3.0.0'])
      assert.doesNotMatch(run('install', release(next)), /^save/m);
    assert.equal(version(), '3.0.0');
    assert.match(fs.readdirSync(at(`${CURRENT}/..`)).join(), /^2[^,]+,3[^,]+,current$/);
    assert.equal(fs.fstatSync(addon).mtimeMs, written);
    for (const [name, text] of Object.entries(policies))
      assert.equal(read(`etc/xen-argo/${name}`), text);
    const argo = await open({ daemon: socket });
    world.after(() => argo.close());
    const [guest, sender] = [await bus.open(1), argo.createSocket({ port: 80, partner: 1 })];
    guest.createSocket({ port: 7, partner: 0 });
    await sender.send('still here', { domain: 1, port: 7 });
  });

  it("copies a Node that is not the system's, and needs neither it nor the package afterwards", () => {
    const { from } = release('1.0.0');
    fs.copyFileSync(process.execPath, `${from}/node`);
    run('install', { from, node: [`${from}/node`] });
    fs.rmSync(from, { recursive: true });
    assert.equal(version(), '1.0.0');
  });

  it('changes nothing if the copy does not work', () => {
    const { from } = release('1.0.0');
    fs.rmSync(`${from}/build`, { recursive: true });
    const { status, stderr } = attempt('install', { from });
    assert.deepEqual([status, fs.readdirSync(root)], [1, []]);
    assert.match(stderr, /nothing was changed: There is no native addon/);
  });

  it('leaves a working command if it is killed, and finishes when run again', () => {
    run('install', release('1.0.0'));
    const [next, preload] = [release('2.0.0'), world.file('kill.js')];
    for (const [call, file] of [
      ['writeFileSync', 'xen_argo.node'],
      ['renameSync', 'daemon.service.new'],
      ['renameSync', 'current.new'],
    ]) {
      const script = `
        const fs = require('node:fs');
        const real = fs.${call};
        fs.${call} = (file, ...more) =>
          file.endsWith('${file}') ? process.kill(process.pid, 'SIGKILL') : real(file, ...more);`;
      fs.writeFileSync(preload, script);
      const { signal } = attempt('install', { ...next, node: [process.execPath, '-r', preload] });
      assert.deepEqual([signal, version()], ['SIGKILL', '1.0.0']);
    }
    run('install', next);
    assert.deepEqual([version(), find('-name', '*.new', '-o', '-name', '*.old')], ['2.0.0', []]);
  });

  it("is undone by uninstall, which leaves the policy, an edited unit's text and npm's command", () => {
    const kept = { 'etc/xen-argo/policy': 'deny * listen * *', 'usr/local/bin/xen-argo': 'npm' };
    for (const [name, text] of Object.entries({ ...kept, [UNIT]: 'mine' })) put(name, text);
    const [, copy] = /^save \S+ as \/(\S+),/m.exec(run('install --sshd', release('1.0.0')));
    run('uninstall');
    const left = find('!', '-type', 'd').map((name) => [name.slice(2), read(name)]);
    assert.deepEqual(Object.fromEntries(left), { ...kept, [copy]: 'mine' });
    assert.equal(run('uninstall'), 'Nothing is installed.\n');
  });

  needing('systemd-analyze')('writes units that systemd accepts', () => {
    run('install --sshd', release('1.0.0'));
    for (const name of ['usr/bin/env', 'bin/sh', 'usr/sbin/sshd']) {
      put(name, '');
      fs.chmodSync(at(name), 0o755);
    }
    put('etc/systemd/system/sysinit.target', '[Unit]\n');
    const units = fs.readdirSync('systemd');
    const { status, stderr } = spawnSync('systemd-analyze', ['verify', '--root', root, ...units], {
      encoding: 'utf8',
    });
    assert.deepEqual([status, stderr], [0, '']);
  });
});
