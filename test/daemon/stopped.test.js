// A daemon, or a client of it, that is stopped.
const assert = require('node:assert/strict');
const { randomBytes } = require('node:crypto');
const fs = require('node:fs');

const { daemon: part } = require('../../build/internals');
const { ALLOW_ALL, frame, startDaemon } = require('../support/daemon');
const { hash, listening, numbered, once, range, readAll } = require('../support/helpers');
const { sleep, until } = require('../support/helpers');
const { scaleLongWaits } = require('../support/networks');
const { world } = require('../support/world');

describe('a daemon that is stopped', () => {
  let daemon, argo, web, near, far;
  beforeEach(async () => {
    const bus = await world.bus();
    web = await bus.open(5);
    daemon = await startDaemon(world.softwarePlace(bus, 0));
    argo = await daemon.open();
    near = argo.createSocket({ partner: 5 });
    far = web.createSocket({ partner: 0, ringSize: 1024 });
  });
  const outcomeOf = (send) =>
    send.then(
      () => 'sent',
      ({ code }) => code,
    );
  async function allOf(socket) {
    const seen = [];
    await socket.on('message', (data) => seen.push(data.readUInt32LE())).end();
    return seen;
  }

  it("holds up no client's event loop, and costs it no stream or datagram", async () => {
    const echo = (stream) => stream.on('error', () => {}).pipe(stream);
    await listening(web.createServer({ allowHalfOpen: true }, echo), { port: 1, partner: 0 });
    const stream = argo.connect({ domain: 5, port: 1 });
    await once(stream, 'connect');
    await far.send('unread', near.address());
    const seen = [];
    far.on('message', (data) => seen.push(data.readUInt32LE()));

    daemon.signal('SIGSTOP');
    const began = performance.now();
    const sends = range(600).map((i) => near.send(numbered(i), far.address()));
    const arrival = near[Symbol.asyncIterator]().next();
    stream.end('still there');
    await sleep(50);
    // A call that blocks takes 10 s.
    assert.ok(performance.now() - began < 5000);
    assert.deepEqual([seen, near.getSendQueueCount()], [[], 600]);

    daemon.signal('SIGCONT');
    assert.equal(String((await arrival).value.data), 'unread');
    assert.equal(String(await readAll(stream)), 'still there');
    await Promise.all(sends);
    await far.end();
    assert.deepEqual(seen, range(600));
  });

  it('sends no message that is reported as aborted, and reports each that it sends', async () => {
    await near.send(numbered(0), far.address());
    const abort = new AbortController();
    daemon.signal('SIGSTOP');
    const sends = range(300).map((i) =>
      outcomeOf(near.send(numbered(i + 1), far.address(), { signal: abort.signal })),
    );
    await new Promise(setImmediate);
    abort.abort();
    daemon.signal('SIGCONT');
    const codes = await Promise.all(sends);
    assert.deepEqual([...new Set(codes)], ['sent', 'ABORT_ERR']);
    assert.deepEqual(await allOf(far), range(codes.indexOf('ABORT_ERR') + 1));
  });

  it('does not act on the requests of a client that has died meanwhile', async () => {
    const client = daemon.call('HELLO 2\n');
    await client.firstLine();
    daemon.signal('SIGSTOP');
    const batch = Buffer.from(Uint32Array.of(5, far.port, near.port, 0x6447724d, 4, 7).buffer);
    await new Promise((written) => client.write(frame(24, 0, 1, batch), written));
    await client.destroy().outcome;
    daemon.signal('SIGCONT');
    for (const i of [1, 2]) await near.send(numbered(i), far.address());
    assert.deepEqual(await allOf(far), [1, 2]);
  });

  it('fails the end() of a socket whose messages die with it', async () => {
    await far.send('unread', near.address());
    daemon.signal('SIGSTOP');
    const ended = assert.rejects(near.end(), { code: 'ECONNRESET' });
    await Promise.all([daemon.kill(), ended]);
  });

  it('sends what fits when a socket closes, and the socket reports just those', async () => {
    const roomy = web.createSocket({ partner: 0, ringSize: 20_000 });
    const sends = range(1000).map((i) => outcomeOf(near.send(numbered(i), roomy.address())));
    await new Promise(setImmediate);
    await near.close();
    const codes = await Promise.all(sends);
    assert.deepEqual([...new Set(codes)], ['sent', 'ECANCELED']);
    assert.deepEqual([await allOf(roomy), codes.indexOf('ECANCELED')], [range(624), 624]);
  });
});

describe('a client that is stopped', () => {
  it("gets each stream's own bytes when it goes on", async () => {
    const bus = await world.bus();
    const web = await bus.open(5);
    const client = await (await startDaemon(world.softwarePlace(bus, 0))).actor();
    await client.run(async ({ argo, listening }) => {
      const server = argo.createServer({ allowHalfOpen: true }, (stream) => stream.pipe(stream));
      await listening(server, { port: 1, partner: 5 });
    });
    const streams = range(12).map(() => web.connect({ domain: 0, port: 1, allowHalfOpen: true }));
    await Promise.all(streams.map((stream) => once(stream, 'connect')));
    client.signal('SIGSTOP');
    // Each fits its stream's window, and together they are more than the client's socket holds.
    const sent = streams.map(() => randomBytes(200_000));
    for (const [i, stream] of streams.entries())
      await new Promise((done) => stream.write(sent[i], done));
    client.signal('SIGCONT');
    assert.deepEqual(
      (await Promise.all(streams.map((stream) => readAll(stream.end())))).map(hash),
      sent.map(hash),
    );
  });
});

describe("a client that does not read its ring for 'any'", () => {
  it("takes no message of a dead domain for its successor's", async () => {
    const bus = await world.bus();
    await bus.createDomain(5, { name: 'web' });
    const argo = await (await startDaemon(world.softwarePlace(bus, 0))).open();
    const socket = argo.createSocket({ partner: 'any' });
    const send = async (data) =>
      (await bus.open(5)).createSocket({ partner: 0 }).send(data, socket.address());
    await argo.lookup('web');
    // More than one batch.
    for (let i = 0; i < 3; i++) await send(Buffer.alloc(40_000));
    await bus.destroyDomain(5);
    await bus.createDomain(5, { name: 'other' });
    await until(() => argo.lookup('other').catch(() => 0));
    const names = [];
    socket.on('message', (data, from) => names.push(from.name));
    await until(() => names.length === 3);
    assert.ok(!names.includes('other'), String(names));
    await send('new');
    assert.equal(await until(() => names[3]), 'other');
  });

  it("gets no message of a denied domain's under the rights of its successor", async () => {
    const bus = await world.bus();
    await bus.createDomain(5, { name: 'vault' });
    const policy = `deny * listen * vault\n${ALLOW_ALL}`;
    const daemon = await startDaemon(world.softwarePlace(bus, 0), policy);
    const socket = (await daemon.open()).createSocket({ partner: 'any' });
    daemon.signal('SIGSTOP');
    const send = async (id, data) =>
      (await bus.open(id)).createSocket({ partner: 0 }).send(data, socket.address());
    for (const data of ['denied', 'denied too']) await send(5, data);
    await send(6, 'allowed');
    await bus.destroyDomain(5);
    await bus.createDomain(5, { name: 'web' });
    const seen = [];
    socket.on('message', (data) => seen.push(String(data)));
    daemon.signal('SIGCONT');
    await until(() => seen.includes('allowed'));
    await send(5, 'new');
    await until(() => seen.includes('new'));
    assert.deepEqual(seen, ['allowed', 'new']);
  });
});

describe('a daemon that ends while a client is stopped', () => {
  it('gives up after a while, and says whose datagrams it drops', async () => {
    const bus = await world.bus();
    const [policy, socket, audit] = ['policy', 'socket', 'audit'].map(world.file);
    fs.writeFileSync(policy, ALLOW_ALL, { mode: 0o600 });
    const [open, log] = [{ backend: 'software', bus: bus.path, domain: 0 }, []];
    const onError = ({ message }) => log.push(message);
    const daemon = await part().startDaemon({ open, policy, socket, audit, onError });
    const env = { XEN_ARGO_BACKEND: 'daemon', XEN_ARGO_DAEMON: socket };
    const client = await world.softwarePlace(bus, 0).actor({ env });
    const far = (await bus.open(5)).createSocket({ partner: 0 });
    const to = await client.run(({ argo }) =>
      argo.createSocket({ partner: 5, ringSize: 8 << 20 }).address(),
    );
    client.signal('SIGSTOP');
    await Promise.all(range(100).map(() => far.send(Buffer.alloc(60_000), to)));
    scaleLongWaits(0.01);
    await daemon.close();
    assert.match(log.join(), RegExp(`^dropped the datagrams that process ${client.pid} `));
  });
});
