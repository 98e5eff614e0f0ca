// The CONNECT handshake, as a program in any language would use it.
const assert = require('node:assert/strict');
const fs = require('node:fs');

const { cli } = require('../support/cli');
const { startDaemon } = require('../support/daemon');
const {
  hash,
  listening,
  once,
  outcome,
  pattern,
  readAll,
  sleep,
  until,
} = require('../support/helpers');
const { startCapture } = require('../support/inspection');
const { world } = require('../support/world');

describe("the daemon's plain handshake", () => {
  let bus, daemon, web, port;
  before(async () => {
    bus = await require('xen-argo/testing').createBus();
    await bus.createDomain(5, { name: 'web' });
    await bus.createDomain(6, { name: 'vault' });
    await bus.destroyDomain(7);
    web = await bus.open(5);
    const policy = 'deny * connect * vault\nallow * connect * *\n';
    daemon = await startDaemon(world.softwarePlace(bus, 0), policy, { lasting: true });
  });
  after(async () => (await daemon.stop(), bus.close()));

  async function serve(handler) {
    port = world.port();
    const server = web.createServer({ allowHalfOpen: true }, handler);
    world.after(() => server.close());
    return listening(server, { port, partner: 0 });
  }
  const echo = (stream) => stream.on('error', () => {}).pipe(stream);

  async function connected(options) {
    const server = await serve((stream) => stream.on('error', () => {}));
    const near = daemon.call(`CONNECT 5 ${port}\n`, { allowHalfOpen: true, ...options });
    const [far] = await once(server, 'connection');
    assert.equal(await near.firstLine(), 'OK');
    return [near, far];
  }

  it('carries data that follows the line at once, and ends cleanly', async () => {
    await serve(echo);
    const data = pattern(3_000_001);
    const near = daemon.call(Buffer.concat([Buffer.from(`CONNECT 5 ${port}\n`), data])).end();
    assert.equal(await near.outcome, 'clean');
    assert.equal(hash(near.answer()), hash(Buffer.concat([Buffer.from('OK\n'), data])));
  });

  it('takes a domain however it is spelled, and a line that comes in pieces', async () => {
    await serve(echo);
    for (const line of ['connect web #\r\n', 'CONNECT\tWEB.argo  #\n', 'CONNECT 1.0.0.5 #\n']) {
      const text = line.replace('#', port);
      const near = daemon.call(text.slice(0, 9));
      await sleep(10);
      await near.end(`${text.slice(9)}x`).outcome;
      assert.equal(String(near.answer()), 'OK\nx');
    }
  });

  it('says why not, in one line', async () => {
    const refusals = {
      'CONNECT 5 1\n': /^ERR ECONNREFUSED /,
      'CONNECT 7 1\n': /^ERR ESRCH /,
      'CONNECT 6 1\n': /^ERR EACCES .* may not connect to port 1 of domain 6: line 1 /,
      'CONNECT Vault.argo 1\n': /^ERR EACCES /,
      'CONNECT no\u001bbody 1\n': /^ERR ENOTFOUND no domain is named/,
      'CONNECT 5 4294967296\n': /^ERR EINVAL .*port/,
      'CONNECT 99999 1\n': /^ERR EINVAL .*domain/,
      'CONNECT 80\n': /^ERR EINVAL the first line must be/,
      '\n': /^ERR EINVAL the first line must be/,
      'HELLO 1\n': /^ERR EPROTO .*version 2/,
      ['x'.repeat(1024)]: /^ERR EINVAL .*within 1024 bytes/,
    };
    for (const [line, expected] of Object.entries(refusals)) {
      const near = daemon.call(line);
      assert.equal(await near.outcome, 'clean', line);
      assert.match(String(near.answer()), expected);
      assert.match(String(near.answer()), /^[ -~]+\n$/);
    }
  });

  it('passes each half-close on by itself', async () => {
    let [near, far] = await connected();
    near.end('question');
    assert.equal(String(await readAll(far)), 'question');
    far.end('answer');
    assert.deepEqual([await near.outcome, String(near.answer())], ['clean', 'OK\nanswer']);

    [near, far] = await connected();
    await once((far.end(), near), 'end');
    near.end('late');
    assert.equal(String(await readAll(far)), 'late');
    assert.equal(await near.outcome, 'clean');
  });

  it('gives ECONNRESET for a stream that broke, after all its data, also to a slow reader', async () => {
    const [near, far] = await connected();
    near.pause();
    await new Promise((written) => far.write(pattern(400_000), written));
    far.resetAndDestroy();
    await sleep(100);
    assert.equal(await near.resume().outcome, 'ECONNRESET');
    assert.equal(hash(near.answer().subarray(3)), hash(pattern(400_000)));
  });

  it('resets the peer of a client that closes with data unread', async () => {
    const [near, far] = await connected();
    const closed = outcome(far.resume());
    near.pause();
    far.write(pattern(400_000));
    await until(() => near.readableLength > 0);
    near.destroy();
    assert.equal(await closed, 'ECONNRESET');
  });

  it('holds each end back while the other does not read', async () => {
    const [near, far] = await connected();
    const data = pattern(8 << 20);
    near.pause().end(data);
    far.end(data);
    await sleep(300);
    assert.ok(near.writableLength > 0 && far.writableLength > 0);
    near.resume();
    assert.equal(hash(await readAll(far)), hash(data));
    assert.equal(await near.outcome, 'clean');
    assert.equal(hash(near.answer().subarray(3)), hash(data));
  });

  it("shows the stream as the daemon's, in `connections` and in a capture", async () => {
    const [place, file] = [world.softwarePlace(bus, 0), world.file('plain.pcapng')];
    const capture = await startCapture(place, '-w', file);
    const [near, far] = await connected();
    near.write('the question');
    await once(far, 'data');
    await until((far.write('the answer'), () => near.answer().includes('answer')));
    const { stdout, stderr } = await cli(place, `connections`);
    assert.match(
      stdout,
      RegExp(`${daemon.running.child.pid} .* open .* 5:${port} \\(web\\) .* 12 +10 `),
    );
    assert.doesNotMatch(stdout + stderr, /not answering/);
    await until(() => /the question.*the answer/s.test(fs.readFileSync(file, 'latin1')));
    capture.child.kill('SIGINT');
    await capture.done;
  });

  it('gives ECONNRESET at both ends when the daemon is killed', async () => {
    const [near, far] = await connected();
    await once((near.write('.'), far), 'data');
    const closed = outcome(far);
    await daemon.kill();
    await daemon.start();
    assert.deepEqual([await near.outcome, await closed], ['ECONNRESET', 'ECONNRESET']);
  });
});
