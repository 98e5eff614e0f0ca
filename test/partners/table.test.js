// Who is at the other end: the cases in which two answers to that once differed.
const assert = require('node:assert/strict');

const { open } = require('../..');
const { addon } = require('../../dist/bundle');
const { startDaemon } = require('../support/daemon');
const { collectGarbage, listening, once, readAll } = require('../support/helpers');
const { until } = require('../support/helpers');
const { world } = require('../support/world');

const UUID = '0b7d5f3e-1c2a-4e8b-9f60-5a4d3c2b1a0f';
const echo = (stream) => stream.on('error', () => {}).pipe(stream);

/** Runs `action`, whose blocking waits for the daemon each take 20 ms, however long the clock says. */
function hurried(action) {
  const { unixStreams } = addon();
  const [{ wait }, { uptime }] = [unixStreams, process];
  let skippedMs = 0;
  unixStreams.wait = (fd, events, ms) => ((skippedMs += ms), wait(fd, events, Math.min(ms, 20)));
  process.uptime = () => uptime() + skippedMs / 1000;
  try {
    action();
  } finally {
    [unixStreams.wait, process.uptime] = [wait, uptime];
  }
}

describe('a partner by name', () => {
  it('is no guest that has taken its UUID, or a look-alike, as a name', async () => {
    const bus = await world.bus();
    const names = [UUID, 'ｗｅｂ', '\u212aube'];
    for (const [i, name] of names.entries()) await bus.createDomain(i + 1, { name });
    const argo = await bus.open(0);
    const partner = [{ name: UUID }, { name: 'web' }, { name: 'kube' }, { pattern: 'k*' }];
    const server = await listening(argo.createServer(), { port: 80, partner });
    assert.deepEqual(server.partners, []);
    await assert.rejects(argo.lookup(UUID), { code: 'ENOTFOUND' });
  });

  it('that is removed keeps out its look-alikes too', async () => {
    const bus = await world.bus();
    await bus.createDomain(1, { name: 'ｗｅｂ' });
    const server = await listening((await bus.open(0)).createServer(), {
      port: 80,
      partner: 'each',
    });
    assert.deepEqual(server.removePartner({ name: 'web' }).partners, [0]);
  });
});

describe('a client of the daemon', () => {
  let bus, daemon, argo, web;
  beforeEach(async () => {
    bus = await world.bus();
    await bus.createDomain(5, { name: 'web' });
    daemon = await startDaemon(world.softwarePlace(bus, 0));
    [argo, web] = [await daemon.open(), await bus.open(5)];
    await listening(web.createServer({ allowHalfOpen: true }, echo), { port: 80, partner: 0 });
  });

  it('does not block on a stopped one, and keeps its streams', async () => {
    const stream = argo.connect({ domain: 5, port: 80 });
    const server = await listening(argo.createServer(), { port: 81, partner: 'each' });
    const socket = argo.createSocket({ partner: 5 });
    const receiver = web.createSocket({ port: 7, partner: 0 });
    await once(stream, 'connect');
    daemon.signal('SIGSTOP');
    const calls = [{ domain: 5 }, { host: 'web.argo' }].map((to) =>
      argo.connect({ ...to, port: 80, wait: true }).end('call'),
    );
    const sent = socket.send('datagram', { host: 'web.argo', port: 7 });
    server.removePartner(7);
    await new Promise(setImmediate);
    daemon.signal('SIGCONT');
    await Promise.all([sent, once(receiver, 'message')]);
    const answers = await Promise.all([stream.end('kept'), ...calls].map(readAll));
    assert.deepEqual(answers.map(String), ['kept', 'call', 'call']);
  });

  it('keeps its streams when a port cannot be opened in time, and leaves that port free', async () => {
    const stream = argo.connect({ domain: 5, port: 80 });
    await once(stream, 'connect');
    daemon.signal('SIGSTOP');
    hurried(() =>
      assert.throws(() => argo.createSocket({ port: 7, partner: 5 }), { code: 'ETIMEDOUT' }),
    );
    daemon.signal('SIGCONT');
    assert.equal(String(await readAll(stream.end('kept'))), 'kept');
    argo.createSocket({ port: 7, partner: 5 });
  });

  it('reaches a name at once after its reboot', async () => {
    await argo.lookup('web');
    await web.close();
    bus.destroyDomain(5);
    bus.createDomain(6, { name: 'web' });
    (await bus.open(6))
      .createServer({ allowHalfOpen: true }, echo)
      .listen({ port: 80, partner: 0 });
    assert.equal(
      String(await readAll(argo.connect({ host: 'web.argo', port: 80 }).end('hi'))),
      'hi',
    );
  });

  it('is freed once it has closed', async () => {
    const handles = [];
    while (handles.length < 20) {
      const handle = await open({ backend: 'daemon', daemon: daemon.socket });
      handles.push(new WeakRef(handle));
      await handle.close();
    }
    await until(() => (collectGarbage(), handles.filter((each) => each.deref()).length <= 1));
  });
});
