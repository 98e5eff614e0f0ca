// The library on the backend 'daemon'.
const assert = require('node:assert/strict');
const http = require('node:http');

const { diagnose, listRings, open } = require('../..');
const { cli } = require('../support/cli');
const { startDaemon } = require('../support/daemon');
const { exists, hash, listening, once, outcome, pattern, readAll } = require('../support/helpers');
const { numbered, range, sleep, thrown, until } = require('../support/helpers');
const { world } = require('../support/world');

describe("the backend 'daemon'", () => {
  let bus, place, daemon, argo, web, port;
  let lastDomain = 10;
  before(async () => {
    bus = await require('xen-argo/testing').createBus();
    await bus.createDomain(5, { name: 'web' });
    web = await bus.open(5);
    place = world.softwarePlace(bus, 0);
    daemon = await startDaemon(place, undefined, { lasting: true });
  });
  after(async () => (await daemon.stop(), bus.close()));
  beforeEach(async () => {
    argo = await daemon.open();
    port = world.port();
  });

  const echo = (stream) => stream.on('error', () => {}).pipe(stream);
  const ask = async (from, to) => String(await readAll(from.connect(to).end('hello')));

  async function serveOnWeb(handler) {
    const server = web.createServer({ allowHalfOpen: true }, handler);
    world.after(() => server.close());
    return listening(server, { port, partner: 0 });
  }

  it('says what it is, and has no raw operations', () => {
    assert.deepEqual([argo.backend, argo.domain, argo.crossProcess], ['daemon', 0, true]);
    const can = { rawOperations: false, halfClose: true, keepAlive: true, messageTypes: true };
    assert.deepEqual(argo.capabilities, { ...can, handover: true });
    for (const action of [
      () => argo.registerRing({ port, partner: 5 }),
      () => argo.sendv({ to: { domain: 5, port }, data: Buffer.alloc(1) }),
      () => argo.notify(),
      () => listRings({ backend: 'daemon', daemon: daemon.socket }),
    ]) {
      assert.throws(action, { code: 'ENOTSUP' });
    }
  });

  it("serves HTTP to a name, and tells the server its caller's domain", async () => {
    const site = http.createServer((request, response) =>
      response.end(`${request.socket.remoteDomain}`),
    );
    const server = argo.createServer((stream) => site.emit('connection', stream));
    await listening(server, { port, partner: { name: 'web' } });
    const options = { agent: web.createAgent(), host: '0.argo', port };
    const [response] = await once(http.get(options), 'response');
    assert.equal(String(await readAll(response)), '5');
  });

  it('knows the names, and follows a guest through its reboot', async () => {
    const [first, second] = [++lastDomain, ++lastDomain];
    const server = await listening(argo.createServer(echo), { port, partner: { name: 'db' } });
    for (const id of [first, second]) {
      await bus.createDomain(id, { name: 'db' });
      await until(() => server.partners.includes(id));
      assert.equal(await argo.lookup('DB'), id);
      assert.equal(await ask(await bus.open(id), { domain: 0, port }), 'hello');
      await bus.destroyDomain(id);
      await until(() => server.partners.length === 0);
    }
  });

  it('sends and receives datagrams in order, through a ring that fills', async () => {
    const near = argo.createSocket({ port, partner: 5, ringSize: 4000 });
    const far = web.createSocket({ port, partner: 0, ringSize: 4000 });
    world.after(() => far.close());
    assert.equal(thrown(() => argo.createSocket({ port, partner: 5 })).code, 'EADDRINUSE');
    far.on('message', (data, from) => far.send(data, from));
    const sends = range(3000).map((i) => near.send(numbered(i, 4 + (i % 300)), far.address()));
    let next = 0;
    for await (const { data, from } of near) {
      assert.deepEqual([data.readUInt32LE(), from], [next, { domain: 5, port }]);
      if (++next === sends.length) break;
    }
    await Promise.all(sends);
  });

  it('gives no datagram that waits to the next domain with that id', async () => {
    const id = ++lastDomain;
    (await bus.open(id)).createSocket({ port, partner: 0, ringSize: 1024 });
    const near = argo.createSocket({ port, partner: 5 });
    const sends = range(3).map(() =>
      near.send(pattern(900), { domain: id, port }).catch((error) => error.code),
    );
    await sends[0];
    await bus.destroyDomain(id);
    await bus.createDomain(id);
    (await bus.open(id)).createSocket({ port, partner: 0 });
    assert.deepEqual(await Promise.all(sends), [undefined, 'ESRCH', 'ESRCH']);
  });

  it('delivers all that a process wrote just before it exited', async () => {
    const server = await serveOnWeb(() => {});
    const actor = await daemon.actor();
    actor.run(({ argo, pattern }, port) => {
      const stream = argo.connect({ domain: 5, port, resetOnDestroy: false });
      stream.write(pattern(700_000), () => process.exit());
    }, port);
    const [far] = await once(server, 'connection');
    await actor.exited;
    assert.equal(hash(await readAll(far)), hash(pattern(700_000)));
  });

  it('keeps a process alive for an open stream and for nothing else, also in a worker', async () => {
    await serveOnWeb((stream) => setTimeout(echo, 100, stream));
    const work = `require('xen-argo').open().then((argo) => {
      argo.createSocket({ partner: 5 }).unref().on('message', () => {});
      argo.connect({ host: 'web.argo', port: ${port} }).end('.').pipe(process.stdout);
    })`;
    const program = `${work}; new (require('worker_threads').Worker)(${JSON.stringify(work)}, { eval: true })`;
    const { code, stdout, stderr } = await place.run('node', ['-e', program], { env: daemon.env });
    assert.deepEqual([code, stdout, stderr], [0, '..', '']);
  });

  it("frees a killed client's ports, and resets its streams", async () => {
    const actor = await daemon.actor();
    await actor.run(async ({ argo, listening }, port) => {
      argo.createSocket({ port: port + 1000, partner: 5 });
      await listening(argo.createServer(), { port, partner: 5 });
    }, port);
    const far = web.connect({ domain: 0, port }).resume();
    await once(far, 'connect');
    const closed = outcome(far);
    await actor.kill();
    argo.createSocket({ port: port + 1000, partner: 5 });
    assert.equal(await closed, 'ECONNRESET');
    assert.equal(exists(web, { domain: 0, port }), false);
  });

  it('does not let a client that is stopped hold up another', async () => {
    const server = await serveOnWeb(echo);
    const actor = await daemon.actor();
    const arrival = once(server, 'connection');
    await actor.run(({ argo }, port) => void argo.connect({ domain: 5, port }).resume(), port);
    const [far] = await arrival;
    actor.signal('SIGSTOP');
    far.write(pattern(8 << 20));
    await sleep(100);
    assert.equal(await ask(argo, { domain: 5, port }), 'hello');
    assert.ok(far.writableLength > 0);
    actor.signal('SIGCONT');
    await until(() => far.writableLength === 0);
  });

  for (const signal of ['SIGKILL', 'SIGTERM']) {
    it(`fails its streams at the daemon's ${signal}, and brings servers and sockets back`, async () => {
      const server = await listening(argo.createServer(echo), { port, partner: 5 });
      const near = argo.createSocket({ port: port + 1000, partner: 5 });
      const far = web.createSocket({ port: port + 1000, partner: 0 });
      world.after(() => far.close());
      const arrival = once(near, 'message');
      const caller = web.connect({ domain: 0, port }).resume();
      const ends = [outcome(caller), outcome((await once(server, 'connection'))[0])];
      await once((caller.write('.'), caller), 'data');

      await daemon.kill(signal);
      assert.equal(await ends[1], 'ECONNRESET');
      const refusal = { code: 'ECONNREFUSED', message: /cannot reach the daemon/ };
      await assert.rejects(ask(argo, { domain: 5, port }), refusal);
      const sent = near.send('meanwhile', far.address());
      await daemon.start();

      assert.equal(await ends[0], 'ECONNRESET');
      assert.equal(String((await once(far, 'message'))[0]), 'meanwhile');
      await Promise.all([sent, far.send('again', near.address())]);
      assert.equal(String((await arrival)[0]), 'again');
      assert.equal(await ask(web, { domain: 0, port }), 'hello');
    });
  }

  it('does not open a port, after a restart, to another domain that has the id', async () => {
    const id = ++lastDomain;
    await bus.createDomain(id);
    const server = await listening(argo.createServer(echo), { port, partner: [5, id] });
    await daemon.kill();
    await bus.destroyDomain(id);
    await bus.createDomain(id);
    const gone = once(server, 'partnerGone');
    await daemon.start();
    assert.deepEqual([await gone, server.partners], [[id], [5]]);
  });

  it("follows the restore of the daemon's guest", async () => {
    const [from, to] = [++lastDomain, ++lastDomain];
    const guest = await (await startDaemon(world.softwarePlace(bus, from))).open();
    const server = await listening(guest.createServer(echo), { port, partner: 5 });
    web.connect({ domain: from, port }).on('error', () => {});
    const closed = outcome((await once(server, 'connection'))[0]);
    await Promise.all([once(guest, 'restore'), bus.restoreDomain(from, to)]);
    assert.deepEqual([guest.domain, await closed], [to, 'ECONNRESET']);
    assert.equal(await ask(web, { domain: to, port }), 'hello');
  });

  it('carries the commands and the preload', async () => {
    await serveOnWeb(echo);
    const flags = ['--backend', 'daemon', '--daemon', daemon.socket];
    const program = `require('net').connect(${port}, 'web.argo').end('preload').pipe(process.stdout)`;
    const results = await Promise.all([
      cli(place, ['cat', ...flags, '-d', 'web', '-p', port], { input: 'cat' }),
      place.run('node', ['-r', 'xen-argo/register', '-e', program], { env: daemon.env }),
    ]);
    assert.deepEqual(
      results.map(({ stdout, stderr }) => stdout + stderr),
      ['cat', 'preload'],
    );
  });

  describe('choosing it', () => {
    const chosen = async (options) => {
      const handle = await open({ backend: 'auto', ...options });
      await handle.close();
      return handle.backend;
    };

    it("'auto' takes a daemon whose socket is there, unless a bus counts for more", async () => {
      assert.equal(await chosen({ daemon: daemon.socket }), 'daemon');
      const mistyped = { daemon: `${daemon.socket}.none`, bus: bus.path };
      await assert.rejects(chosen(mistyped), { reason: 'no-daemon' });
      const env = { XEN_ARGO_BACKEND: 'auto', XEN_ARGO_DAEMON: daemon.socket };
      const actor = await place.actor({ env });
      const both = async ({ argo, library }, bus) => [
        argo.backend,
        (await library.open({ bus })).backend,
      ];
      assert.deepEqual(await actor.run(both, bus.path), ['daemon', 'software']);
    });

    it('says what to do where there is no daemon', async () => {
      const options = { backend: 'daemon', daemon: `${daemon.socket}.none` };
      await assert.rejects(open(options), {
        reason: 'no-daemon',
        message: /socket\.none.*xen-argo daemon/,
      });
      assert.equal(diagnose(options).reason, 'no-daemon');
      await assert.rejects(open({ daemon: 5 }), /daemon.*path of a socket/);
      await assert.rejects(open({ daemon: `/${'x'.repeat(200)}` }), /at most 10\d bytes/);
    });

    it('probe says that it needs another backend', async () => {
      const { code, stderr } = await cli(place, 'probe -d 5', { env: daemon.env });
      assert.match(stderr, /ENOTSUP.*as root/);
      assert.equal(code, 1);
    });

    it('doctor goes through it', async () => {
      const { code, stdout } = await cli(place, 'doctor', { env: daemon.env });
      assert.match(stdout, /ok +daemon +answers at .*ok +message +sent.*The daemon backend works/s);
      assert.equal(code, 0);
    });
  });
});
