// The lab's own API, from inside. test/lab runs this same file on a bus.
const assert = require('node:assert/strict');
const { execFile } = require('node:child_process');
const { randomBytes } = require('node:crypto');
const { once } = require('node:events');
const { buffer } = require('node:stream/consumers');
const { promisify } = require('node:util');

const { open } = require('xen-argo');
const { openLab } = require('xen-argo/lab');

const { sleep } = require('../support/helpers');

describe('a guest of the lab', () => {
  let lab, web, argo;

  before(async () => {
    lab = await openLab();
    web = await lab.create('web');
    argo = await open();
  });
  after(async () => {
    await web?.[Symbol.asyncDispose]();
    await Promise.all([argo?.close(), lab[Symbol.asyncDispose]()]);
  });

  async function echoing() {
    const child = web.spawn('cat');
    child.say = (text) => (child.stdin.write(text), once(child.stdout, 'data').then(String));
    assert.equal(await child.say('up'), 'up');
    return child;
  }

  it('runs a program in the project, with its input, outputs and status', async () => {
    const script = 'cat; echo " $PWD $WORD $1"; echo wrong >&2; exit 3';
    const options = { input: 'in', env: { WORD: 'a b' } };
    assert.deepEqual(await web.exec('sh', ['-c', script, 'sh', "it's"], options), {
      status: 3,
      signal: null,
      stdout: `in ${process.cwd()} a b it's\n`,
      stderr: 'wrong\n',
    });
  });

  it('gives the statuses of a shell for a missing program and for a signal', async () => {
    const missing = await web.exec('no-such-program');
    assert.equal(missing.status, 127);
    assert.match(missing.stderr, /^no-such-program: there is no such program/);
    const { status, signal } = await web.exec('sh', ['-c', 'kill -TERM $$']);
    assert.deepEqual([status, signal], [143, 'SIGTERM']);
  });

  it('carries more bytes than a console holds, unchanged', async () => {
    const [bytes, child] = [randomBytes(70_000), web.spawn('cat')];
    child.stdin.end(bytes);
    assert.ok(bytes.equals(await buffer(child.stdout)));
  });

  it('passes on any argument and output unchanged', async () => {
    const word = '\ufeffa\u2028b\u2029\r\n@@{';
    assert.equal((await web.exec('printf', ['%s', word])).stdout, word);
  });

  it('passes on long arguments, and bytes that are no text', async () => {
    const [word, input] = ['é'.repeat(50_000), Buffer.from([0xff, 0, 0xc3])];
    const args = ['-c', 'cat; echo "$1" | wc -c >&2', 'sh', word];
    const { stdout, stderr } = await web.exec('sh', args, { input, encoding: 'buffer' });
    assert.deepEqual([stdout, Number(stderr)], [input, 100_001]);
  });

  it('lets a program open its standard streams by name', async () => {
    const script = ['-c', 'cat >/dev/stdout; cat /dev/stdin; echo line >/dev/stderr'];
    const uid = process.getuid() === 0 ? 65534 : undefined;
    for (const more of [{}, { uid, cwd: '/' }]) {
      const { status, stdout, stderr } = await web.exec('sh', script, { input: 'in', ...more });
      assert.deepEqual([status, stdout, stderr], [0, 'in', 'line\n']);
    }
  });

  it('has the events and properties of a ChildProcess', async () => {
    const [child, seen] = [web.spawn('sh', ['-c', 'echo out; exit 3']), []];
    assert.deepEqual([child.exitCode, child.signalCode, child.killed], [null, null, false]);
    child.on('exit', () => seen.push(`exit ${child.exitCode}`));
    child.stdout.resume().on('end', () => seen.push('end'));
    await once(child, 'close');
    assert.deepEqual([seen.sort(), child.kill(), child.killed], [['end', 'exit 3'], false, false]);
  });

  it('kills a program at its timeout, or when its signal is aborted', async () => {
    const { status, signal } = await web.exec('sleep', ['600'], { timeout: 50 });
    assert.deepEqual([status, signal], [143, 'SIGTERM']);
    const options = { signal: AbortSignal.timeout(50), killSignal: 'SIGINT' };
    const child = web.spawn('sleep', ['600'], options);
    assert.equal((await once(child, 'error'))[0].name, 'AbortError');
    await once(child, 'close');
    assert.deepEqual([child.exitCode, child.signalCode, child.killed], [null, 'SIGINT', true]);
    await assert.rejects(web.exec('sleep', ['600'], options), { code: 'ABORT_ERR' });
    await assert.rejects(web.exec('true', [], { timeout: -1 }), /"timeout" must be/);
  });

  it('gives SIGPIPE to a program whose output is no longer wanted', async () => {
    const child = web.spawn('yes');
    child.stdout.destroy();
    assert.deepEqual(await once(child, 'exit'), [null, 'SIGPIPE']);
  });

  it('ends a program at its exit, though what it has started holds its outputs', async () => {
    const script = ['-c', 'sleep 600 & echo started'];
    assert.deepEqual(await once(web.spawn('sh', script), 'exit'), [0, null]);
    const { status, stdout } = await web.exec('sh', script);
    assert.deepEqual([status, stdout], [0, 'started\n']);
  });

  it('makes a program wait while its output is not read', async () => {
    const child = web.spawn('yes');
    await once(child.stdout, 'readable');
    for (let i = 0; i < 3; i++) await web.exec('true');
    const held = child.stdout.readableLength + child.stdout.writableLength;
    child.stdout.destroy();
    child.kill();
    assert.ok(held < 500_000, `${held} bytes are held`);
    assert.deepEqual(await once(child, 'exit'), [null, 'SIGTERM']);
  });

  it('kills the programs of a client that has gone', async () => {
    const other = await openLab();
    const child = other.guest('web').spawn('sh', ['-c', 'echo $$; exec sleep 600']);
    const pid = Number(await once(child.stdout, 'data'));
    await Promise.all([once(child, 'close'), other.close()]);
    const wait = `while kill -0 ${pid}; do sleep 0.1; done`;
    assert.equal((await web.exec('sh', ['-c', wait])).status, 0);
  });

  it('runs programs in a tiny guest, also after a restore', async () => {
    const tiny = await lab.create('tiny', { tiny: true });
    const script = 'cat <(echo "$A"); echo wrong >&2; exit 3';
    const shell = lab.backend === 'xen' ? 'sh' : 'bash';
    const run = () => tiny.exec(shell, ['-c', script], { env: { A: `"it's"` } });
    const expected = { status: 3, signal: null, stdout: `"it's"\n`, stderr: 'wrong\n' };
    assert.deepEqual(await Promise.all([run(), run()]), [expected, expected]);
    await tiny.restore();
    assert.deepEqual(await run(), expected);
    await tiny.destroy();
  });

  it('can be a placeholder, which runs nothing', async function () {
    // On a bus the option changes nothing.
    if (lab.backend !== 'xen') this.skip();
    const idle = await lab.create('idle', { placeholder: true });
    assert.equal((await idle.exec('true')).signal, 'SIGKILL');
    await assert.rejects(idle.unpause(), /never runs/);
    await idle.destroy();
  });

  it('is known by name to domain 0 and to other processes, but knows no names itself', async () => {
    assert.deepEqual(await argo.domains(), [
      { domain: 0, name: 'Domain-0' },
      { domain: web.domain, name: 'web' },
    ]);
    const other = `require('xen-argo/lab').openLab().then((lab) => console.log(lab.guest('web').domain))`;
    assert.equal((await promisify(execFile)('node', ['-e', other])).stdout, `${web.domain}\n`);
    const own = `require('xen-argo').open().then((argo) =>
      argo.domains().catch(({ code }) => console.log(argo.domain, code)))`;
    assert.equal((await web.exec('node', ['-e', own])).stdout, `${web.domain} EACCES\n`);
  });

  it('does nothing while it is paused', async () => {
    const child = await echoing();
    await web.pause();
    const answers = Promise.all([child.say('later'), web.exec('echo', ['too'])]);
    await assert.rejects(web.restore(), /is paused/);
    assert.equal(await Promise.any([answers, sleep(300).then(() => 'silent')]), 'silent');
    await web.unpause();
    const [said, { stdout }] = await answers;
    assert.deepEqual([said, stdout], ['later', 'too\n']);
    child.kill();
  });

  it('keeps its programs through a restore, and loses them in a reboot', async () => {
    const [child, ids] = [await echoing(), new Set([web.domain])];
    await web.restore();
    ids.add(web.domain);
    assert.equal(await child.say('still'), 'still');
    await Promise.all([once(child, 'close'), web.reboot()]);
    assert.equal(ids.add(web.domain).size, 3);
    assert.equal((await web.exec('true')).status, 0);
  });

  it('names what is wrong with a request', async () => {
    assert.throws(() => lab.guest('db'), /no guest called db: it has web/);
    await assert.rejects(lab.create('web'), /called web already/);
    await assert.rejects(lab.create('7'), /"name" must be .* not a number/);
    await assert.rejects(lab.create('db', { type: 'kvm' }), /"type" must be/);
    await assert.rejects(lab.create('db', { cpu: 2 }), /no option called cpu/);
    await assert.rejects(lab.create('db', { xl: { vif: [''] } }), /no guest a network/);
    await assert.rejects(web.exec('echo', 'text'), /"args" must be an array/);
  });

  it('takes its programs with it when it is destroyed', async () => {
    const child = await echoing();
    const [ending] = await Promise.all([once(child, 'close'), web.destroy()]);
    assert.deepEqual([ending, lab.guests], [[null, 'SIGKILL'], []]);
    await assert.rejects(web.exec('true'), /has been destroyed/);
    await assert.rejects(web.reboot(), /has been destroyed/);
  });
});
