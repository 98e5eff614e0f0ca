// On a bus. With XEN_ARGO_TEST_LAB_XEN naming an image of Xen, the first test boots that instead.
const assert = require('node:assert/strict');
const fs = require('node:fs');

const { isRunning } = require('./support');
const { startWatch } = require('./watching');

const XEN = process.env.XEN_ARGO_TEST_LAB_XEN;

/** Runs in dom0. It prints what it finds, and then does what the file `todo` says. */
const MAIN = `
const fs = require('fs');
const say = (what) => console.log(JSON.stringify(what));
const sh = async (guest, line) => (await guest.exec('sh', ['-c', line])).stdout.trim();
const FILES = 'find src ! -type d | sort | xargs stat -c "%n %a" | xargs; cat src/a.js';
require('xen-argo/lab').openLab().then(async (lab) => {
  const argo = await require('xen-argo').open();
  const web = lab.guest('web');
  const todo = fs.readFileSync('todo', 'utf8');
  say({
    guests: lab.guests.map(({ name }) => name),
    id: web.domain,
    files: [String(require('child_process').execSync(FILES)).trim(), await sh(web, FILES)],
    sleepers: await sh(web, 'grep -ls "^sleep.6001" /proc/[0-9]*/cmdline | wc -l'),
    sent: await argo.createSocket({ partner: web.domain }).send('x', { domain: web.domain, port: 7 }).then(() => 'ok', ({ code }) => code),
  });
  if (todo === 'litter') {
    await lab.create('extra', { placeholder: true });
    await sh(web, 'setsid sleep 6001 >&- 2>&- & mkdir -p out; date +%N >out/result');
    const ring = 'require("xen-argo").open().then((argo) => { argo.registerRing({ port: 7, partner: 0 }); console.log("held"); setInterval(() => {}, 1000) })';
    await require('events').once(web.spawn('node', ['-e', ring]).stdout, 'data');
    await web.pause();
  }
  if (todo === 'destroy') await web.destroy();
  if (todo === 'collect') await sh(web, 'mkdir -p out; echo $$ >out/result');
  if (todo === 'report') {
    process.on('SIGINT', () => setTimeout(() => (say('report'), process.exit(1)), 300));
    await require('events').once(web.spawn('sh', ['-c', 'echo stuck >/dev/stderr; sleep 600']).stderr, 'data');
  }
  if (['litter', 'report'].includes(todo)) say('hanging');
  else await argo.close();
});`;

describe('xen-argo lab --watch', () => {
  it('starts each run with the saved files and policy, the guests that were asked for, and no more', async function () {
    this.timeout(XEN ? 900_000 : 60_000);
    const files = { 'main.js': MAIN, todo: 'litter', policy: 'allow * listen,connect * *' };
    const source = { 'src/a.js': 'one', 'src/old/b': '', 'src/c': '' };
    const flags = ['--guests', 'web', '--policy', 'policy', '--collect', 'out'];
    const lab = startWatch(XEN, { ...files, ...source }, [...flags, '--', 'node', 'main.js']);
    const { at, save, next } = lab;
    const first = await next();
    const both = (text) => [text, text];
    assert.deepEqual(first, {
      guests: ['web'],
      id: first.id,
      files: both('src/a.js 755 src/c 755 src/old/b 755\none'),
      sleepers: '0',
      sent: 'ECONNREFUSED',
    });
    assert.equal(await next(), 'hanging');

    save('src/a.js', 'two');
    save('todo', 'destroy');
    fs.rmSync(at('src/old'), { recursive: true });
    fs.symlinkSync('a.js', at('src/old'));
    fs.chmodSync(at('src/c'), 0o600);
    save('src/new/d', '');
    const changed = both('src/a.js 644 src/c 600 src/new/d 644 src/old 777\ntwo');
    assert.deepEqual(await next(), { ...first, files: changed });
    await lab.idle();

    save('policy', '\nallow * lisen * *');
    assert.match(await lab.idle(), /policy:2: /);

    save('policy', 'deny * connect 7 *\nallow * listen,connect * *');
    save('todo', 'collect');
    const third = await next();
    assert.notEqual(third.id, first.id);
    assert.deepEqual(third, { ...first, id: third.id, files: changed, sent: 'EACCES' });
    assert.match(await lab.idle(), /ended with 0/);
    assert.match(fs.readFileSync(at('out/result'), 'utf8'), /^\d+\n$/);

    save('todo', 'report');
    assert.deepEqual([await next(), await next()], [third, 'hanging']);
    // As a terminal does.
    process.kill(-lab.child.pid, 'SIGINT');
    assert.equal(await next(), 'report');
    const { code, stderr } = await lab.done;
    assert.match(stderr, /web: sh -c echo stuck .* and printed:\n.* stuck\n/);
    assert.deepEqual([code, stderr.match(/running node/g).length], [130, 4]);
  });

  it('takes neither the files of an editor nor those of the run for a save', async () => {
    const script = `echo $$ >counter; echo $$ >"new-$$"; echo built >built.js; echo $$ >>run.log
      echo "[$(cat node_modules/a/index.js)]"`;
    const files = { counter: '', 'built.js': 'built\n', 'node_modules/a/index.js': '1' };
    const lab = startWatch(undefined, files, ['--', 'sh', '-c', script]);
    // A file that was there already is known for the run's when a second run changes it too.
    await lab.idle();
    lab.skip();
    const runs = () => lab.stderr.match(/running sh/g).length;
    assert.equal(runs(), 2);
    for (const name of ['.a.js.swp', 'a.js~', '.#a.js', '4913']) fs.writeFileSync(lab.at(name), '');
    lab.child.stdin.end('\n');
    assert.deepEqual(await lab.next(), [1]);
    await lab.idle();
    for (let i = 2; i <= 20; i++) lab.save('node_modules/a/index.js', String(i));
    assert.deepEqual(await lab.next(), [20]);
    await lab.idle();
    assert.equal(runs(), 4);
  });

  it('ends a run that hangs at each save of a source file, and at its timeout', async () => {
    const script = 'echo "[$(cat a.js), $$]"; exec sleep 600';
    const lab = startWatch(undefined, { 'a.js': '0' }, [
      '--timeout',
      '2',
      '--',
      'sh',
      '-c',
      script,
    ]);
    for (let [i, former] = [0, undefined]; i < 4; i++) {
      if (i > 0) lab.save('a.js', String(i));
      const [version, pid] = await lab.next();
      assert.deepEqual([version, isRunning(former)], [i, false]);
      former = pid;
    }
    assert.match(await lab.idle(), /took more than 2 s/);
  });
});
