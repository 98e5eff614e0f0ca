const assert = require('node:assert/strict');
const { spawnSync } = require('node:child_process');
const fs = require('node:fs');
const path = require('node:path');

const { openLab } = require('xen-argo/lab');

const { MAIN, needing } = require('../support/cli');
const { until } = require('../support/helpers');
const { folderOf, isRunning, lab, projectOf, ROOT, startLab } = require('./support');

const ON_BUS = ['--software', '--quiet'];
const MOCHA = ['mocha', '--no-config', '--no-package', '--timeout', '20000'];

describe('xen-argo lab --software', () => {
  it('passes the tests of the API that run on Xen', async () => {
    const { code, stdout } = await lab([...ON_BUS, '--', ...MOCHA, 'test/xen/lab.test.js']);
    assert.equal(code, 0, stdout);
    assert.match(stdout, /18 passing/);
  });

  it('passes the tests of the example', async () => {
    const cwd = folderOf({ 'node_modules/xen-argo': `->${ROOT}` }, 'with spaces');
    fs.cpSync(path.join(ROOT, 'examples/lab'), cwd, { recursive: true });
    for (const name of ['ms', '.bin']) {
      fs.symlinkSync(path.join(ROOT, 'node_modules', name), path.join(cwd, 'node_modules', name));
    }
    const words = ['--guests', 'web', '--policy', 'dom0.policy', '--', 'mocha'];
    const { code, stdout } = await lab([...ON_BUS, ...words], { cwd });
    assert.equal(code, 0, stdout);
    assert.match(stdout, /4 passing/);
  });

  it("gives the command its input, a workspace's programs and variables, and passes on its status", async () => {
    const tool = '#!/bin/sh\ncat; echo " $1 $A"; echo wrong >&2; exit 9';
    const root = folderOf({ 'node_modules/.bin/tool': tool, 'app/package.json': '{}' });
    const words = [...ON_BUS, '--env', 'A=b=c', 'tool', '--shell'];
    const { code, stdout, stderr } = await lab(words, { cwd: `${root}/app`, input: 'in' });
    assert.deepEqual([code, stdout, stderr], [9, 'in --shell b=c\n', 'wrong\n']);
  });

  it("has Xen's defaults: no 'any' without mac-permissive", async () => {
    const script = `require('xen-argo').open().then((argo) => {
      try { argo.registerRing({ port: 1, partner: 'any' }); } catch ({ code }) { console.log(code); }
      return argo.close();
    })`;
    const using = async (options) =>
      (await lab([...ON_BUS, '--xen-options', options, '--', 'node', '-e', script])).stdout;
    const lines = ['', 'argo=1,mac-permissive=1', 'argo=1 mac-permissive=1'];
    assert.deepEqual(await Promise.all(lines.map(using)), ['EPERM\n', '', 'EPERM\n']);
  });

  for (const [how, signal, status] of [
    ['the command ends', undefined, 0],
    ['Ctrl-C', 'SIGINT', 130],
    ['SIGKILL', 'SIGKILL', null],
  ]) {
    it(`leaves no process or file after ${how}`, async () => {
      const script = `require('xen-argo/lab').openLab().then(async (lab) => {
        const line = 'setsid sleep 60 >&- 2>&- & echo $!; env -i sleep 60 >&- 2>&- & echo $!';
        const { stdout } = await lab.guest('web').exec('sh', ['-c', line]);
        const { XEN_ARGO_BUS, XEN_ARGO_LAB } = process.env;
        const pids = [...stdout.trim().split('\\n'), process.pid];
        console.log(JSON.stringify({ pids, paths: [XEN_ARGO_BUS, XEN_ARGO_LAB + '/..'] }));
        process.stdin.resume();
      })`;
      const running = startLab([...ON_BUS, '--guests', 'web', '--', 'node', '-e', script]);
      const { pids, paths } = JSON.parse((await running.ready(/\{.*\}/))[0]);
      const left = () => [
        ...pids.filter(isRunning),
        ...paths.filter((each) => fs.existsSync(path.resolve(each))),
      ];
      assert.equal(left().length, 5);
      if (signal) running.child.kill(signal);
      else running.child.stdin.end();
      assert.equal((await running.done).code, status);
      await until(() => left().length === 0);
    });
  }

  it('leaves the command time for its report after Ctrl-C', async () => {
    const script = `process.on('SIGINT', () => setTimeout(() => (console.log('report'), process.exit()), 300));
      console.log('pid', process.pid); setInterval(() => {}, 1000)`;
    const running = startLab([...ON_BUS, '--', 'node', '-e', script]);
    const [, pid] = await running.ready(/^pid (\d+)\n/);
    running.child.kill('SIGINT');
    const { code, stdout } = await running.done;
    assert.deepEqual([code, stdout], [130, `pid ${pid}\nreport\n`]);
  });

  it('ends after a test that has hung, and shows what the programs in guests printed', async () => {
    const test = `it('hangs', async function () {
      const web = (await require('xen-argo/lab').openLab()).guest('web');
      await web.exec('sh', ['-c', 'printf "\\\\033[2Jearlier"; exit 4']);
      const hung = web.exec('sh', ['-c', 'echo stuck $((6 * 7)) >&2; : >ready; sleep 600']);
      for (let i = 0; i < 7; i++) await web.exec('sh', ['-c', 'until [ -e ready ]; do :; done; echo $0', 'n' + i]);
      this.timeout(1);
      await hung;
    })`;
    const cwd = projectOf({ 'test.js': test });
    const mocha = [`${ROOT}/node_modules/.bin/mocha`, '-t', '20000', 'test.js'];
    const { code, stderr } = await lab([...ON_BUS, '--guests', 'web', '--', ...mocha], { cwd });
    assert.match(stderr, /web: sh .* ended with 4, and printed:\n.* {2}\\u001b\[2Jearlier\n/);
    assert.match(stderr, /web: sh .* was left running or killed, and printed:\n.* {2}stuck 42\n/);
    assert.deepEqual([code, stderr.match(/n\d$/gm)], [1, ['n2', 'n3', 'n4', 'n5', 'n6']]);
  });

  needing('unshare')('runs where /dev/shm is read-only', async function () {
    const line = 'mount -t tmpfs -o ro shm /dev/shm || exit 99; exec "$@"';
    const words = [process.execPath, MAIN, 'lab', ...ON_BUS, '--', 'echo', 'ran'];
    const { status, output } = spawnSync('unshare', ['-rm', 'sh', '-c', line, 'sh', ...words]);
    // This system allows no user namespaces.
    if (status === 99 || /^unshare:/.test(output[2])) this.skip();
    assert.equal(output.join(''), 'ran\n');
  });

  it('gives a shell, also after a failure, whose status it keeps', async () => {
    const options = { input: 'echo in $XEN_ARGO_DOMAIN', env: { SHELL: 'sh' } };
    const results = await Promise.all(
      [['--shell'], ['--shell-on-failure', 'false'], ['--shell-on-failure', 'true']].map((words) =>
        lab([...ON_BUS, ...words], options),
      ),
    );
    const outcomes = results.map(({ code, stdout }) => `${code} ${stdout.trim()}`);
    assert.deepEqual(outcomes, ['0 in 0', '1 in 0', '0 ']);
  });

  for (const [words, status, pattern] of [
    ['-- true', 2, /--xen IMAGE .* or --software/],
    ['--software --xen x -- true', 2, /cannot be used with/],
    ['--software', 2, /a command after --, or --shell/],
    ['--software --guests a,a -- true', 2, /names a twice/],
    ['--software --guests a:kvm -- true', 2, /NAME\[:pv/],
    ['--software --collect ../out -- true', 2, /must be within/],
    ['--software --watch --shell', 2, /--watch.* cannot be used with/],
    ['--software --guests web --policy db=x -- true', 2, /no guest called db.*create\(/],
    ['--software --policy none -- true', 125, /none: cannot read it/],
    ['--software -- no-such-program', 127, /no such program/],
    ['--software --timeout 0.1 -- sleep 20', 124, /took more than 0.1 s/],
  ]) {
    it(`answers "${words}" with ${status}, and says why`, async () => {
      const { code, stderr } = await lab(words.split(' '));
      assert.match(stderr, pattern);
      assert.equal(code, status);
    });
  }

  it('is never picked by openLab() itself', () =>
    assert.rejects(openLab(), /not in domain 0 of a lab/));
});
