// Runs on Xen too, with one domain.
const assert = require('node:assert/strict');
const fs = require('node:fs');
const { Worker } = require('node:worker_threads');

const { listRings } = require('../..');
const { collectGarbage, exists, listening, once, outcome, until } = require('../support/helpers');
const { world } = require('../support/world');

describe('lifetime', () => {
  let argo, port, to;
  beforeEach(async () => {
    argo = await world.open();
    port = world.port();
    to = { domain: argo.domain, port };
  });

  /** The body sees `argo`, and `at`, which has the port and this domain as partner. */
  const program = (body, options = {}) => `
    require(${JSON.stringify(require.resolve('../..'))}).open(${JSON.stringify(options)}).then(async (argo) => {
      const at = { port: ${port}, partner: argo.domain, domain: argo.domain };
      ${body}
    });`;
  const run = async (body) => (await world.here()).run('node', ['-e', program(body)]);

  it('each open thing keeps the process alive, until it is closed', async () => {
    const { code, stdout } = await run(`
      // An unref'd timer fires only while something else holds the loop.
      const held = (name) => new Promise((resolve) => setTimeout(() => resolve(console.log(name)), 30).unref());
      const ring = argo.registerRing(at);
      await held('ring');
      ring.close();
      const socket = argo.createSocket(at);
      await held('socket');
      socket.close();
      const server = argo.createServer((stream) => stream.unref().pipe(stream)).listen(at);
      await held('server');
      server.unref();
      const stream = argo.connect(at);
      await held('stream');
      stream.end().resume();
      setTimeout(console.log, 600000, 'nothing').unref();`);
    assert.deepEqual([code, stdout], [0, 'ring\nsocket\nserver\nstream\n']);
  });

  const ENDINGS = {
    "running out of work, with everything unref'd": [
      0,
      `
      argo.createSocket({ partner: at.partner }).on('message', () => {}).unref();
      argo.connect(at).unref();`,
    ],
    'process.exit': [3, 'argo.connect(at, () => process.exit(3));'],
    'an uncaught exception': [
      1,
      "argo.connect(at, () => { throw new Error('from a callback'); });",
    ],
  };
  for (const [name, [status, body]] of Object.entries(ENDINGS)) {
    it(`${name} releases every ring`, async () => {
      const { code } = await run(
        `argo.createServer((stream) => stream.unref()).listen(at).unref(); ${body}`,
      );
      assert.deepEqual([code, listRings(await world.options())], [status, []]);
    });
  }

  it('worker.terminate() releases its rings, even in the middle of a loop', async () => {
    const body = `
      argo.createSocket(at);
      require('node:worker_threads').parentPort.postMessage('up');
      for (;;) argo.notify([at]);`;
    const worker = new Worker(program(body, await world.options()), { eval: true });
    await once(worker, 'message');
    assert.equal(exists(argo, to), true);
    await worker.terminate();
    assert.equal(exists(argo, to), false);
  });

  it('the garbage collector releases a ring that nobody can reach, and no other', async () => {
    const register = (port) => argo.registerRing({ port, partner: argo.domain });
    const heard = { domain: argo.domain, port: world.port() };
    register(port);
    register(heard.port).on('readable', () => {});
    await until(() => (collectGarbage(), !exists(argo, to)));
    assert.equal(exists(argo, heard), true);
  });

  it('a child process inherits no descriptor and no mapping', async () => {
    argo.createSocket({ port, partner: argo.domain }).on('message', () => {});
    const ours = /xen-argo|\/dev\/xen/;
    const here = await world.here();
    const list = async (pid) =>
      (await here.run('sh', ['-c', `ls -l /proc/${pid}/fd/; true`])).stdout;
    assert.match(await list(process.pid), ours);
    const inherited = await list('$$');
    assert.match(inherited, / 0 -> /);
    assert.doesNotMatch(inherited, ours);

    // Exec drops every mapping, so it is the fork before it that must leave them out.
    const mappings = fs
      .readFileSync('/proc/self/smaps', 'utf8')
      .match(/^\S+ rw-s [^]*?^VmFlags:.*/gm);
    const flags = mappings.filter((it) => ours.test(it)).map((it) => it.split('VmFlags:')[1]);
    assert.ok(flags.length > 0);
    for (const each of flags) assert.match(each, / dc /);
  });

  it('a write in an exit listener fails with an ordinary error', async () => {
    const { code, stdout, stderr } = await run(`
      argo.createServer((stream) => stream.on('error', () => {})).listen(at);
      const stream = argo.connect(at, () => process.exit());
      process.on('exit', () => console.log(stream.write('late'), stream.errored?.code));`);
    assert.deepEqual([code, stdout, stderr], [0, 'false EBADF\n', '']);
  });

  for (const [resetOnDestroy, expected] of [
    [true, 'ECONNRESET'],
    [false, 'clean'],
  ]) {
    it(`process.exit is ${expected} to the peer, with resetOnDestroy ${resetOnDestroy}`, async () => {
      let ended;
      const onStream = (stream) => (ended = outcome(stream.resume()));
      await listening(argo.createServer(onStream), { port, partner: argo.domain });
      await run(`
        const stream = argo.connect({ ...at, resetOnDestroy: ${resetOnDestroy} });
        stream.write('bye', () => process.exit());`);
      assert.equal(await ended, expected);
    });
  }

  it('a buffer that is detached or shrunk gives an error, and harms nothing else', async () => {
    const ring = argo.registerRing({ port, partner: argo.domain, size: 64 });
    const detach = (view) => structuredClone(view.buffer, { transfer: [view.buffer] });
    const gone = new Uint8Array(8);
    detach(gone);
    assert.throws(() => argo.sendv({ to, data: [gone] }), /detached/);

    const socket = argo.createSocket({ partner: argo.domain });
    await socket.send(Buffer.alloc(32), to);
    const [detached, shrunk] = [
      new Uint8Array(8),
      new Uint8Array(new ArrayBuffer(8, { maxByteLength: 8 })),
    ];
    const sends = Promise.allSettled(
      [detached, shrunk, 'fine'].map((data) => socket.send(data, to)),
    );
    detach(detached);
    shrunk.buffer.resize(1);
    ring.read();
    assert.deepEqual(
      (await sends).map(({ reason }) => reason?.code),
      ['EFAULT', 'EFAULT', undefined],
    );
    assert.equal(String(ring.read().data), 'fine');

    await listening(
      argo.createServer((stream) => stream.on('error', () => {}).resume()),
      { port: 1, partner: argo.domain },
    );
    const stream = argo.connect({ domain: argo.domain, port: 1 });
    const chunk = new Uint8Array(100);
    stream.write(chunk);
    detach(chunk);
    assert.equal(await outcome(stream), 'EFAULT');
  });
});
