// Replacing a service, with the option `handover`.
const assert = require('node:assert/strict');

const { ALLOW_ALL, startDaemon } = require('../support/daemon');
const { exists, listening, numbered, once, range, readAll } = require('../support/helpers');
const { sleep, thrown, until } = require('../support/helpers');
const { world } = require('../support/world');

const asRoot = process.getuid() === 0 ? it : (title) => it.skip(`${title} (SKIPPED: needs root)`);

describe('handover', () => {
  const [WEB, handover] = [5, 60_000];
  let bus, daemon, web, port;
  let lastDomain = 10;
  before(async () => {
    bus = await require('xen-argo/testing').createBus();
    await bus.createDomain(WEB, { name: 'web' });
    web = await bus.open(WEB);
    daemon = await startDaemon(world.softwarePlace(bus, 0), ALLOW_ALL, { lasting: true });
  });
  after(async () => (await daemon.stop(), bus.close()));
  beforeEach(() => (port = world.port()));

  /** It answers with its word once the caller has ended. */
  async function serve(word, options) {
    const answer = (stream) =>
      stream
        .on('error', () => {})
        .on('end', () => stream.end(word))
        .resume();
    const server = (await daemon.open()).createServer({ allowHalfOpen: true }, answer);
    return listening(server, { port, partner: WEB, handover, ...options });
  }
  const dial = (from = web, options) =>
    from.connect({ domain: 0, port, connectTimeout: 0, ...options });
  const answerTo = (stream) => readAll(stream.end()).then(String, ({ code }) => code);
  const call = (...args) => answerTo(dial(...args));
  /** Resolves once the daemon has read all that a guest has sent to the port. */
  const arrived = async (from = web) => {
    await sleep(20);
    await until(() => from.notify([{ domain: 0, port }])[0].empty);
  };

  it('gives new calls to the newer server, and to the older again when that closes', async () => {
    await serve('old');
    const open = dial();
    await once(open, 'connect');
    const newer = await serve('new');
    assert.deepEqual([await call(), await answerTo(open)], ['new', 'old']);
    newer.close();
    assert.equal(await call(), 'old');
  });

  it('refuses no call while servers close before, and after, their successors listen', async () => {
    const calls = [];
    let server = await serve('0');
    const timer = setInterval(() => calls.push(call()), 2);
    world.after(() => clearInterval(timer));
    for (let i = 1; i <= 6; i++) {
      const [former, before] = [server, calls.length];
      if (i % 2) former.close();
      await until(() => calls.length > before + 10);
      server = await serve(String(i));
      if (former.listening) former.close();
    }
    clearInterval(timer);
    assert.match((await Promise.all([...calls, call()])).join(''), /^\d+6$/);
  });

  it('keeps the calls that a process was offered, and died before accepting', async () => {
    const actor = await daemon.actor();
    await actor.run(
      ({ argo, listening }, options) => listening(argo.createServer(), options).then(() => {}),
      { port, partner: 'any', handover },
    );
    actor.signal('SIGSTOP');
    const calls = range(5).map(() => call());
    await arrived();
    await actor.kill();
    await serve('new', { partner: 'any', handover: 0 });
    assert.deepEqual(await Promise.all(calls), Array(5).fill('new'));
  });

  it('lets a call wait only as long as the caller and the option allow', async () => {
    (await serve('old')).close();
    assert.equal(await call(web, { connectTimeout: 20 }), 'ETIMEDOUT');
    const server = await serve('new', { handover: 50 });
    const seen = [];
    server.on('connection', (stream) => seen.push(stream));
    assert.deepEqual([await call(), seen.length], ['new', 1]);
    server.close();
    assert.equal(await call(), 'ECONNREFUSED');
    await until(() => !exists(web, { domain: 0, port }));
  });

  it('logs that it drops the datagrams that no successor has come for', async () => {
    const socket = (await daemon.open()).createSocket({ port, partner: WEB, handover: 200 });
    await web.createSocket({ partner: [] }).send('unread', { domain: 0, port });
    socket.close();
    await daemon.running.ready(RegExp(`dropped the datagrams .* port ${port}`));
  });

  it('takes no port from a server that has not offered it, or is of the other kind', async () => {
    await serve('old', { handover: undefined });
    await assert.rejects(serve('new'), { code: 'EADDRINUSE' });
    await serve('old', { port: (port = world.port()) });
    const argo = await daemon.open();
    assert.equal(
      thrown(() => argo.createSocket({ port, partner: WEB, handover })).code,
      'EADDRINUSE',
    );
    await assert.rejects(serve('new', { handover: '5s' }), /"handover" must be a number/);
    assert.equal(await call(), 'old');
  });

  it('has no effect without the daemon', async () => {
    const options = { port, partner: 0, handover };
    const server = await listening(web.createServer(), options);
    await assert.rejects(listening(web.createServer(), options), { code: 'EADDRINUSE' });
    server.close();
    assert.equal(web.capabilities.handover, false);
  });

  asRoot('gives another user neither the port nor its calls, for any partner', async () => {
    const other = await daemon.actor({ wrapper: ['setpriv', '--reuid', '4242'] });
    const intrude = ({ argo, listening, once }, port) =>
      Promise.all(
        [
          ...['any', 5].map((partner) =>
            listening(argo.createServer(), { port, partner, handover: 1 }),
          ),
          once(argo.connect({ domain: 5, port: 1, localPort: port }), 'connect'),
        ].map((attempt) =>
          attempt.then(
            () => 'taken',
            ({ code }) => code,
          ),
        ),
      );
    const server = await serve('old', { partner: 'any' });
    assert.deepEqual(await other.run(intrude, port), Array(3).fill('EADDRINUSE'));
    server.close();
    const waiting = call();
    assert.deepEqual(await other.run(intrude, port), Array(3).fill('EADDRINUSE'));
    await serve('new', { partner: 'any' });
    assert.equal(await waiting, 'new');
  });

  it('ends a wait that a new policy denies', async () => {
    world.after(() => daemon.reload(ALLOW_ALL));
    (await serve('old')).close();
    const waiting = call();
    await arrived();
    await daemon.reload(`deny * listen ${port} web\n${ALLOW_ALL}`);
    assert.equal(await waiting, 'ECONNREFUSED');
    await until(() => !exists(web, { domain: 0, port }));
  });

  it('lets nothing wait for a partner that was removed', async () => {
    (await serve('old')).removePartner(WEB);
    assert.equal(exists(web, { domain: 0, port }), false);
  });

  it('keeps the calls of a guest that boots between two servers, if the first would have', async () => {
    const partner = { pattern: 'web*' };
    (await serve('old', { partner })).close();
    const [unwanted, wanted] = [++lastDomain, ++lastDomain];
    await bus.createDomain(unwanted, { name: 'db' });
    await bus.createDomain(wanted, { name: 'web-2' });
    const guest = await bus.open(wanted);
    await until(() => exists(guest, { domain: 0, port }));
    const waiting = call(guest);
    assert.equal(await call(await bus.open(unwanted)), 'ECONNREFUSED');
    await serve('new', { partner });
    assert.equal(await waiting, 'new');
  });

  it('serves the newer, though the older opens the port to a guest last', async () => {
    const [older, newer] = [await serve('old'), await serve('new')];
    const id = ++lastDomain;
    for (const server of [newer, older]) server.addPartner(id);
    assert.equal(await call(await bus.open(id)), 'new');
  });

  it('gives the next domain with an id nothing that waited from the last', async () => {
    const id = ++lastDomain;
    const argo = await daemon.open();
    const send = async (data) =>
      (await bus.open(id)).createSocket({ partner: 0 }).send(data, { domain: 0, port });
    await argo.createSocket({ port, partner: id, handover }).close();
    await send('from the first');
    await bus.destroyDomain(id);
    await bus.createDomain(id);
    const arrival = once(argo.createSocket({ port, partner: id, handover }), 'message');
    await send('from the second');
    assert.equal(String((await arrival)[0]), 'from the second');
  });

  for (const how of ['close', 'end', 'exit', 'kill']) {
    it(`loses and repeats no datagram that a process had read ahead at its ${how}`, async () => {
      const [actor, options] = [await daemon.actor(), { port, partner: WEB, handover }];
      await actor.run(
        ({ argo, kept }, options) => void (kept.socket = argo.createSocket(options)),
        options,
      );
      const far = web.createSocket({ partner: 0 });
      world.after(() => far.close());
      const send = (from, to) =>
        Promise.all(
          range(to)
            .slice(from)
            .map((i) => far.send(numbered(i), { domain: 0, port })),
        );
      await send(0, 100);
      const seen = await actor.run(async ({ kept: { socket }, until }, how) => {
        const seen = [];
        socket.on('message', (data) => seen.push(data.readUInt32LE()) === 10 && socket.pause());
        await until(() => seen.length >= 10);
        if (how === 'close' || how === 'end') await socket.resume()[how]();
        if (how === 'exit') setTimeout(() => process.exit(), 10);
        return seen;
      }, how);
      if (how === 'exit') await actor.exited;
      else await actor.kill();
      await send(100, 200);
      const successor = (await daemon.open()).createSocket(options);
      successor.on('message', (data) => seen.push(data.readUInt32LE()));
      await until(() => seen.at(-1) === 199);
      assert.deepEqual(seen, range(200));
    });
  }

  it('tells a handle when the daemon has gone, and when its servers are back', async () => {
    const argo = await daemon.open();
    await listening(argo.createServer(), { port, partner: WEB });
    const events = [];
    argo.on('disconnect', ({ code }) => events.push(code));
    argo.on('reconnect', () => events.push(exists(web, { domain: 0, port })));
    await daemon.kill('SIGTERM');
    await until(() => events.length === 1);
    await daemon.start();
    await until(() => events.length > 1);
    assert.deepEqual(events, ['ECONNRESET', true]);
  });
});
