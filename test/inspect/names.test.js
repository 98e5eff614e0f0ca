const assert = require('node:assert/strict');

const { ArgoServer, ArgoStream, DatagramSocket } = require('../..');
const { listening, once, range, sleep, until } = require('../support/helpers');
const { scaleLongWaits } = require('../support/networks');
const { world } = require('../support/world');

describe("peers' names", () => {
  let bus, host, guest;
  beforeEach(async () => {
    bus = await world.bus({ guestNames: false });
    await bus.createDomain(0, { name: 'Domain-0' });
    await bus.createDomain(1, { name: 'web' });
    [host, guest] = [await bus.open(0), await bus.open(1)];
  });

  async function pair(server, argo, to) {
    const client = argo.connect(to).on('error', () => {});
    const [[accepted]] = await Promise.all([once(server, 'connection'), once(client, 'connect')]);
    return [client, accepted.on('error', () => {})];
  }
  const names = (streams) => streams.map((stream) => stream.remoteName);

  /** Has the next readings of the names take until the result is called, as xenstore's take a while. */
  function delayNames({ implementation: backend }) {
    const { directory } = backend.domains;
    const list = directory.list.bind(directory);
    let release;
    const released = new Promise((resolve) => (release = resolve));
    directory.list = () => released.then(list);
    backend.domains.forgetProbes();
    return release;
  }

  it('keep connections that waited for them apart, with promises between their events', async () => {
    const release = delayNames(host);
    const server = await listening(host.createServer(), { port: 80, partner: 1 });
    const clients = range(3).map(() =>
      guest.connect({ domain: 0, port: 80 }).on('error', () => {}),
    );
    await Promise.all(clients.map((client) => once(client, 'connect')));
    const order = [];
    server.on('connection', (stream) => {
      order.push(stream.on('error', () => {}).remoteName);
      Promise.resolve().then(() => order.push('promise'));
    });
    release();
    await until(() => order.length === 6);
    assert.deepEqual(order, ['web', 'promise', 'web', 'promise', 'web', 'promise']);
  });

  it('are on streams as they were at the start, where the domain may know them', async () => {
    const server = await listening(host.createServer(), { port: 80, partner: 1 });
    const first = await pair(server, guest, { domain: 0, port: 80 });
    await bus.createDomain(1, { name: 'db' });
    const second = await pair(server, guest, { domain: 0, port: 80 });
    const inGuest = await listening(guest.createServer(), { port: 80, partner: 0 });
    const third = await pair(inGuest, host, { domain: 1, port: 80 });
    assert.deepEqual(names([...first, ...second, ...third]), [
      undefined,
      'web',
      undefined,
      'db',
      'db',
      undefined,
    ]);
  });

  it('are waited for, with no data lost, also from a stream that failed meanwhile', async () => {
    const release = delayNames(host);
    const heard = [];
    const onStream = async (stream) => {
      const got = await stream.toArray().catch(({ code }) => code);
      heard.push(`${stream.remoteName} ${got}`);
    };
    await listening(host.createServer(onStream), { port: 80, partner: 1 });
    const failing = guest.connect({ domain: 0, port: 80 }, () => failing.resetAndDestroy());
    guest
      .connect({ domain: 0, port: 80 })
      .on('error', () => {})
      .end('early');
    await until(() => failing.destroyed && host.stats().bytesReceived === 5);
    await sleep(20);
    release();
    await until(() => heard.length === 2);
    assert.deepEqual(heard.sort(), ['web ECONNRESET', 'web early']);
  });

  it('let a client connect before it hears of a reset that came while it waited for them', async () => {
    const release = delayNames(host);
    const server = guest.createServer((stream) => stream.resetAndDestroy());
    await listening(server, { port: 80, partner: 0 });
    const [stream, events] = [host.connect({ domain: 1, port: 80 }), []];
    stream.on('connect', () => events.push('connect')).on('error', ({ code }) => events.push(code));
    stream.write('early', (error) => events.push(`write ${error?.code}`));
    await once(server, 'connection');
    await sleep(20);
    release();
    await until(() => events.length === 3);
    assert.deepEqual(events, ['connect', 'write ECONNRESET', 'ECONNRESET']);
  });

  it('do not pass to a domain that takes the id, and is not listed', async () => {
    scaleLongWaits(0.01);
    const socket = host.createSocket({ port: 7, partner: 'any' });
    await guest.createSocket({ partner: [] }).send('old', socket.address());
    host.implementation.domains.directory.list = async () => [];
    await bus.destroyDomain(1);
    await bus.createDomain(1, { name: 'hidden' });
    await sleep(20);
    await (await bus.open(1)).createSocket({ partner: [] }).send('new', socket.address());
    const heard = [];
    socket.on('message', (data, from) => heard.push(`${data} ${from.name}`));
    await until(() => heard.length === 2);
    assert.deepEqual(heard, ['old web', 'new undefined']);
  });

  it('hold no connection up for long if they cannot be read', async () => {
    scaleLongWaits(0.05);
    delayNames(host);
    const server = await listening(host.createServer(), { port: 80, partner: 1 });
    assert.deepEqual(names(await pair(server, guest, { domain: 0, port: 80 })), [
      undefined,
      undefined,
    ]);
  });

  for (const partner of [1, 'any']) {
    it(`are on datagrams as they were on arrival, for the partner ${partner}`, async () => {
      const socket = host.createSocket({ port: 7, partner });
      const sender = guest.createSocket({ port: 8, partner: 0 });
      await sender.send('a', socket.address());
      await bus.createDomain(1, { name: 'db' });
      await sender.send('b', socket.address());
      await bus.destroyDomain(1);
      const heard = [];
      socket.on('message', (data, from) => heard.push([String(data), from.name, from]));
      await until(() => heard.length === 2);
      const from = { domain: 1, port: 8 };
      assert.deepEqual(heard, [
        ['a', 'web', from],
        ['b', 'db', from],
      ]);
    });
  }

  it("come on a `from` that is that one message's own", async () => {
    const socket = host.createSocket({ port: 7, partner: 1 });
    const heard = [];
    socket.on('message', (_, from) => heard.push(from));
    const sender = guest.createSocket({ port: 8, partner: 0 });
    await Promise.all(range(3).map(() => sender.send('', socket.address())));
    await until(() => heard.length === 3);
    heard.forEach((from, i) => (from.port += i));
    assert.deepEqual(
      heard.map(({ name, port }) => `${name}:${port}`),
      ['web:8', 'web:9', 'web:10'],
    );
  });

  it('take datagrams to their domain, in order and through a reboot', async () => {
    const socket = host.createSocket({ partner: 'each' });
    const to = { host: 'WEB.argo', port: 7 };
    for (const id of [1, 2]) {
      await bus.createDomain(id, { name: 'web' });
      const heard = [];
      (await bus.open(id))
        .createSocket({ port: 7, partner: 0 })
        .on('message', (data) => heard.push(Number(data)));
      const sends = [];
      for (const i of range(50)) {
        sends.push(socket.send(String(i), to));
        await undefined;
      }
      await Promise.all([...sends, socket.send('50', { host: `1.0.0.${id}`, port: 7 })]);
      await until(() => heard.length === 51);
      assert.deepEqual(heard, range(51));
      await bus.destroyDomain(id);
    }
    await assert.rejects(socket.send('x', to), { code: 'ENOTFOUND', message: /"WEB"/ });
    await assert.rejects(socket.send('x', { host: 'web', port: 7 }), /"to.host" must be NAME.argo/);
    await assert.rejects(guest.createSocket({ partner: [] }).send('x', to), {
      code: /EACCES|ENODEV/,
    });
  });

  it('keep few datagrams waiting for a lookup, which a signal or close() withdraws', async () => {
    const release = delayNames(host);
    const socket = host.createSocket({ partner: 1, sendQueueLimit: 2500 });
    const controller = new AbortController();
    const send = (options) =>
      socket
        .send(Buffer.alloc(1000), { host: 'web.argo', port: 7 }, options)
        .catch(({ code }) => code);
    const results = [send(controller), send(), send()];
    assert.equal(socket.getSendQueueSize(), 2000);
    controller.abort();
    await socket.close();
    assert.deepEqual(await Promise.all(results), ['ABORT_ERR', 'ECANCELED', 'ENOBUFS']);
    release();
  });

  it('must be written as { name } in a partner, and the error shows how', () => {
    const bind = (partner) => () => host.createSocket({ partner });
    assert.throws(bind(['web']), {
      code: 'ERR_INVALID_ARG_TYPE',
      message: /"partner\[0\]".*Write a name as \{ name: 'web' \}/,
    });
    assert.throws(bind('web-*'), /\{ pattern: 'web-\*' \}/);
    assert.throws(() => host.createServer().listen({ port: 1, partner: '5' }), /as a number: 5/);
  });

  describe('watchDomains()', () => {
    it('ends when its signal is aborted, before or while it waits', async () => {
      const controller = new AbortController();
      const watch = host.watchDomains(controller);
      await watch.next();
      const waiting = watch.next();
      controller.abort();
      await assert.rejects(waiting, { name: 'AbortError' });
      await assert.rejects(host.watchDomains(controller).next(), { name: 'AbortError' });
      assert.throws(() => host.watchDomains({ signal: 1 }), /"signal" must be/);
    });

    it('ends on return() and throw() while it waits for a change, or for the list', async () => {
      const done = { value: undefined, done: true };
      const [returned, thrown, listing] = range(3).map(() => host.watchDomains());
      await Promise.all([returned.next(), thrown.next()]);
      delayNames(host);
      for (const watch of [returned, listing])
        assert.deepEqual(await Promise.all([watch.next(), watch.return()]), [done, done]);
      void thrown.next();
      await assert.rejects(thrown.throw(new Error('mine')), /mine/);
    });
  });

  it('come with classes to test for, and with all that `await using` needs', async () => {
    const all = [
      host.createServer().listen({ port: 80, partner: 0 }),
      host.connect({ domain: 0, port: 80 }),
      host.createSocket({ partner: 1 }),
    ];
    assert.deepEqual(
      [ArgoServer, ArgoStream, DatagramSocket].map((kind, i) => all[i] instanceof kind),
      [true, true, true],
    );
    all[1].destroy();
    for (const each of [all[2], host.registerRing({ port: 1, partner: 1 })]) {
      let hasClosed = false;
      await each.on('close', () => (hasClosed = true))[Symbol.asyncDispose]();
      assert.ok(hasClosed);
    }
    await host[Symbol.asyncDispose]();
    assert.ok(host.closed);
  });

  it('EADDRINUSE names the process whose last connection holds the port', async () => {
    const old = await world.softwarePlace(bus, 0).actor();
    await old.run(({ argo }) => {
      const server = argo.createServer(() => server.close()).listen({ port: 80, partner: 1 });
    });
    await once(
      guest.connect({ domain: 0, port: 80 }).on('error', () => {}),
      'connect',
    );
    const [{ code, message }] = await once(
      host.createServer().listen({ port: 80, partner: 1 }),
      'error',
    );
    assert.equal(code, 'EADDRINUSE');
    assert.match(
      message,
      new RegExp(`process ${old.pid} holds this port for domain 1.*until its last connection`),
    );
    host.createSocket({ port: 7, partner: 1 });
    guest.createServer().listen({ port: 1, partner: 0 });
    assert.throws(() => host.createSocket({ port: 7, partner: 1 }), /this process \(\d+\) holds/);
    assert.match(
      (await once(host.connect({ domain: 1, port: 1, localPort: 7 }), 'error'))[0].message,
      /this process/,
    );
  });
});
