// The host's side of a lab on Xen, with a script in the place of QEMU.
const assert = require('node:assert/strict');
const { execSync } = require('node:child_process');
const fs = require('node:fs');

const { checkLab } = require('xen-argo/lab');

const { until } = require('../support/helpers');
const { folderOf, isRunning, lab, ROOT, startLab } = require('./support');

const image = (version, argo = ' argo: ') => `\x7fELF(XEN) \0 Xen ${version}\0${argo}`;
const QEMU = 'qemu-system-x86_64';

/** Returns the flags and the options for a lab whose QEMU is `script`, with its console on fd 3. */
function pretending(script, cwd = folderOf({})) {
  const home = folderOf({ [QEMU]: `#!/bin/sh\n${script}`, xen: image('4.17.1'), 'tmp/.keep': '' });
  const env = { PATH: `${home}:${process.env.PATH}`, TMPDIR: `${home}/tmp` };
  return [['--xen', `${home}/xen`], { cwd, env }];
}

describe('xen-argo lab --check', () => {
  const problems = async (options) =>
    (await checkLab({ folder: folderOf({}), ...options }))
      .filter(({ ok }) => !ok)
      .map(({ name, detail }) => `${name}: ${detail}`)
      .join('\n');

  it("names each missing input, and Debian's package that has it", async () => {
    const root = folderOf({ xen: image('4.17.1') });
    const words = ['--check', '--xen', 'xen', '--root', root, '--programs', 'ssh', '--systemd'];
    const { code, stdout } = await lab(words, { cwd: root });
    for (const pattern of [
      /^MISSING +Linux .* linux-image-amd64\.$/m,
      /^MISSING +busybox .* busybox-static\.$/m,
      /^MISSING +Xen's tools .* xen-utils-4\.17 and xenstore-utils\.$/m,
      /^MISSING +ssh +there is no ssh/m,
      /^MISSING +systemd .* in systemd\.$/m,
      /^ok +Xen +xen, Xen 4\.17 with Argo$/m,
    ]) {
      assert.match(stdout, pattern);
    }
    assert.equal(code, 1);
  });

  it('tells a Xen without Argo, a file that is no Xen, and the wrong architecture', async () => {
    const home = folderOf({ plain: image('4.17.1', ''), xen: image('4.17.1'), text: 'text' });
    assert.match(await problems({ xen: `${home}/plain` }), /built without Argo/);
    assert.match(await problems({ xen: `${home}/text` }), /is not an image of Xen/);
    assert.match(await problems({ xen: `${home}/none` }), /there is no .*none/);
    assert.match(await problems({ xen: `${home}/xen`, arch: 'arm64' }), /for x64, and not arm64/);
  });
});

describe('xen-argo lab --xen', () => {
  before(async function () {
    const findings = await checkLab({ xen: '', folder: __dirname });
    const missing = findings.find(({ name, ok }) => !ok && !['Xen', 'QEMU'].includes(name));
    if (!missing && process.arch === 'x64' && fs.existsSync('/usr/lib/xen-4.17')) return;
    console.log(`      SKIPPED: needs Debian 12's kernel and Xen tools. ${missing?.detail ?? ''}`);
    this.skip();
  });

  it('copies a workspace with the links that pnpm makes, and asks for no network', async () => {
    const store = 'node_modules/.pnpm';
    const root = folderOf(
      {
        'packages/app/main.js': "console.log(require('a'), require('shared'), require('hoisted'))",
        'packages/app/node_modules/a': `->../../../${store}/a@1/node_modules/a`,
        'packages/app/node_modules/shared': '->../../shared',
        'packages/app/dangling': '->nowhere',
        'packages/app/loop': '->.',
        'packages/app/big/file': '',
        'packages/app/.git/config': '',
        'packages/shared/index.js': "module.exports = 'shared'",
        'packages/unrelated/index.js': '',
        [`${store}/a@1/node_modules/a/index.js`]: "module.exports = require('b')",
        [`${store}/a@1/node_modules/b`]: '->../../b@1/node_modules/b',
        [`${store}/b@1/node_modules/b/index.js`]: "module.exports = 'b'",
        'node_modules/hoisted/index.js': "module.exports = 'hoisted'",
      },
      'with spaces',
    );
    fs.chmodSync(`${root}/packages/shared`, 0o700);
    const out = folderOf({});
    const script = `echo "$@" >${out}/arguments; cat /proc/self/fd/7 >${out}/initramfs`;
    const [words, options] = pretending(script, `${root}/packages/app`);
    await lab([...words, '--exclude', 'big/', '--', 'true'], options);

    // The project is in the second archive, whose paths cpio takes as being below its own folder.
    const second = fs.readFileSync(`${out}/initramfs`).indexOf('TRAILER!!!\0\0\0\x00070701') + 14;
    const unpack = `tail -c +${second + 1} initramfs | cpio -id --no-absolute-filenames`;
    execSync(unpack, { cwd: out, stdio: 'pipe' });
    fs.rmSync(root, { recursive: true });
    const app = `${out}${root}/packages/app`;
    const printed = execSync(`${out}/usr/bin/node main.js`, { cwd: app, encoding: 'utf8' });
    assert.equal(printed, 'b shared hoisted\n');
    assert.deepEqual(fs.readdirSync(app), ['dangling', 'loop', 'main.js', 'node_modules']);
    assert.deepEqual(fs.readdirSync(`${app}/..`), ['app', 'shared']);
    assert.equal(fs.statSync(`${app}/../shared`).mode & 0o777, 0o700);
    assert.match(fs.readFileSync(`${out}/arguments`, 'utf8'), / -nic none .* argo=1 /);
  });

  it('collects a file of the same name from each domain', async () => {
    const [words, options] = pretending(`exec node ${__dirname}/pretend-dom0.js`);
    const more = ['--guests', 'web,db', '--collect', 'out', '--', 'true'];
    const { code, stderr } = await lab([...words, ...more], options);
    assert.equal(code, 0, stderr);
    const read = (name) => `${name}: ${fs.readFileSync(`${options.cwd}/out/${name}`)}`;
    const expected = ['result.db.txt: db', 'result.txt: dom0', 'result.web.txt: web'];
    assert.deepEqual(fs.readdirSync(`${options.cwd}/out`).map(read), expected);
  });

  it('refuses a project that is too large, with the sizes', async () => {
    const [words, options] = pretending('', folderOf({ large: '' }));
    fs.truncateSync(`${options.cwd}/large`, 500 * 2 ** 20);
    const { code, stderr } = await lab([...words, '--guests', 'a,b', '--', 'true'], options);
    assert.match(stderr, /take \d+ MiB .* dom0 needs \d+ MiB .* has 5120 MiB.* --memory \d+M/);
    assert.equal(code, 125);
  });

  it('has its libraries where any loader looks, and the one /usr that systemd demands', async () => {
    const out = folderOf({});
    const [words, options] = pretending(`cat /proc/self/fd/7 >${out}/initramfs`);
    await lab([...words, '--programs', 'bash', '--', 'true'], options);
    execSync('cpio -id --no-absolute-filenames <initramfs', { cwd: out, stdio: 'pipe' });
    const real = (path) => fs.realpathSync(`${out}/${path}`).slice(out.length);
    for (const folder of ['lib', 'lib64', 'usr/lib', 'usr/lib64']) {
      assert.equal(real(`${folder}/libc.so.6`), '/usr/lib/libc.so.6');
    }
    assert.equal(real('bin/bash'), '/usr/bin/bash');
  });

  for (const [what, change, pattern] of [
    ['a QEMU that cannot make the machine', () => {}, /the machine +QEMU cannot .*: no such CPU/],
    ['a TMPDIR that is not there', ({ env }) => (env.TMPDIR += '/none'), /none cannot take the/],
  ]) {
    it(`fails its check for ${what}`, async () => {
      const [words, options] = pretending('echo no such CPU >&2; exit 1');
      change(options);
      const { code, stdout } = await lab([...words, '--check'], options);
      assert.match(stdout, pattern);
      assert.equal(code, 1);
    });
  }

  it('fails its check for a program that needs a newer C library', async () => {
    const [words, options] = pretending('');
    const program = fs.readFileSync('/bin/true', 'latin1').replace('GLIBC_2.34', 'GLIBC_2.99');
    fs.writeFileSync(`${options.cwd}/newer`, program, 'latin1');
    const { stdout } = await lab([...words, '--programs', './newer', '--check'], options);
    assert.match(stdout, /^MISSING +newer .* needs GLIBC_2\.99, and the libraries .* are older/m);
  });

  it('fails its check for a kernel or a file of the project that only root may read', async function () {
    if (process.getuid() !== 0) return this.skip();
    const cwd = folderOf({ vmlinuz: '', secret: '' });
    for (const name of ['vmlinuz', 'secret']) fs.chmodSync(`${cwd}/${name}`, 0o600);
    const check = `const { checkLab } = require('xen-argo/lab');
      process.setuid(65534);
      checkLab({ folder: '${cwd}', kernel: '${cwd}/vmlinuz' }).then((all) => console.log(all))`;
    const printed = execSync('node', { input: check, cwd: ROOT, encoding: 'utf8' });
    assert.match(printed, /may not use \S*\/vmlinuz\. Change[^]*may not use \S*\/secret\./);
  });

  it('begins a boot that stands still again, and says so', async () => {
    const script = `echo '(XEN) half way' >&3
      [ ! -e tried ] || exec node ${__dirname}/pretend-dom0.js; touch tried; exec sleep 60`;
    const [words, options] = pretending(script);
    options.env.NODE_OPTIONS = `-r ${__dirname}/first-minute-passes.js`;
    const { code, stderr } = await lab([...words, '--', 'true'], options);
    assert.match(stderr, /printed nothing for 60 s since "\(XEN\) half way", and is begun again/);
    assert.equal(code, 0, stderr);
  });

  it('names the flag for emulation when KVM fails, unless KVM was asked for', async () => {
    const [words, options] = pretending(
      'echo "KVM internal error. Suberror: 1" >&2; exec sleep 60',
    );
    options.env.NODE_OPTIONS = `-r ${__dirname}/kvm-nests.js`;
    const chosen = await lab([...words, '--', 'true'], options);
    assert.match(chosen.stderr, /lab: KVM internal error.*\n.* --accelerator tcg emulates/);
    const asked = await lab([...words, '--accelerator', 'kvm', '--', 'true'], options);
    assert.doesNotMatch(asked.stderr, /--accelerator tcg/);
    assert.deepEqual([chosen.code, asked.code], [125, 125]);
  });

  it('refuses tools that are for another Xen', async () => {
    const cwd = folderOf({ xen: image('4.99.0') });
    const { code, stderr } = await lab(['--xen', 'xen', '--', 'true'], { cwd });
    assert.match(stderr, /the image is Xen 4\.99, and the tools in .* are for Xen 4\.\d+/);
    assert.equal(code, 125);
  });

  for (const [what, script, more, status, pattern] of [
    ['a crash of Xen', 'echo "(XEN) Panic on CPU 0:" >&3', [], 123, /Xen crashed/],
    ['a boot that hangs', 'exec sleep 20', ['--boot-timeout', '1'], 124, /boot took more than 1 s/],
    ['a QEMU that fails', 'exit 1', [], 125, /QEMU ended with 1/],
  ]) {
    it(`reports ${what} with ${status}, and the end of the console`, async () => {
      const [words, options] = pretending(`echo last words >&3; ${script}`);
      const { code, stdout, stderr } = await lab([...words, ...more, '--', 'true'], options);
      assert.match(stderr, /console ended with:\n {2}last words\n/);
      assert.match(stderr, pattern);
      assert.deepEqual([code, stdout], [status, '']);
    });
  }

  for (const signal of ['SIGINT', 'SIGKILL']) {
    it(`leaves no QEMU and no file after ${signal}`, async () => {
      const script = 'echo $$ >pid; echo "(XEN) Xen version 4.17.1" >&3; exec sleep 60';
      const [words, options] = pretending(script);
      const running = startLab([...words, '--', 'true'], options);
      await running.ready(/Xen has started/);
      const pid = Number(fs.readFileSync(`${options.cwd}/pid`));
      assert.ok(isRunning(pid));
      running.child.kill(signal);
      await until(() => !isRunning(pid));
      assert.deepEqual(fs.readdirSync(options.env.TMPDIR), ['.keep']);
    });
  }
});
