const assert = require('node:assert/strict');

const { fillRing, numbered, once, pattern, range, sleep, until } = require('../support/helpers');
const { world } = require('../support/world');

/** Resolves once a message has found its destination full. */
const isBlocked = (argo) =>
  until(() => argo.stats().connections.some((row) => row.blockedOn.length));
const outcomeOf = (send) =>
  send.then(
    () => 'sent',
    (error) => error.code,
  );

describe("a datagram socket's send queue", () => {
  let bus;
  let argo;
  beforeEach(async () => {
    bus = await world.bus();
    argo = await bus.open(0);
  });

  /** A ring of that handle that is full, and that nobody reads. */
  function fullRing(guest, port, size = 48) {
    const ring = guest.registerRing({ port, partner: 0, size });
    world.after(() => ring.close());
    const to = { domain: guest.domain, port };
    const held = fillRing(argo, to, Buffer.alloc(0));
    return { ring, to, empty: () => range(held).forEach(() => ring.read()) };
  }

  it('takes at most 4 times its limit of memory, and pins nothing, whatever it is sent', async () => {
    const { to } = fullRing(await bus.open(1), 1, 1 << 17);
    const actor = await world.softwarePlace(bus, 0).actor();
    const measure = async ({ argo, collectGarbage, sleep }, to, limit, size, parent) => {
      const used = async () => {
        // Buffers are freed by another thread, which the next collection waits for.
        for (let i = 0; i < 3; i++) await sleep(10, collectGarbage());
        collectGarbage();
        const { heapUsed, arrayBuffers } = process.memoryUsage();
        return heapUsed + arrayBuffers;
      };
      const socket = argo.createSocket({ partner: to.domain, sendQueueLimit: limit });
      const before = await used();
      for (let sent = 0; socket.getSendQueueCount() === sent; sent++) {
        const data = Buffer.allocUnsafeSlow(parent).subarray(0, size);
        socket.send(data, to).catch(() => {});
      }
      const result = [socket.getSendQueueCount(), (await used()) - before];
      await socket.close();
      return result;
    };
    const limit = 1 << 20;
    for (const [size, parent] of [
      [0, 0],
      [1, 1],
      [1, 16_384],
      [86, 86],
      [1025, 1537],
      [1025, 16_384],
      [60_000, 1 << 20],
      [5000, 16_384],
    ]) {
      const [count, memory] = await actor.run(measure, to, limit, size, parent);
      const what = `${count} messages of ${size} bytes from ${parent} took ${memory}`;
      assert.ok(memory <= 4 * limit, what);
      assert.ok(count >= Math.floor(limit / (size + 150)), what);
    }
  });

  it('sends what has waited long byte for byte', async () => {
    const { ring, to, empty } = fullRing(await bus.open(1), 1, 8192);
    const socket = argo.createSocket({ partner: 1 });
    const all = pattern(20_000);
    const messages = [0, 1, 255, 1024, 1025, 8000].map((size) => all.subarray(size, 2 * size));
    const sends = messages.map((data) => socket.send(data, to));
    await isBlocked(argo);
    empty();
    const received = [];
    for await (const { data } of ring) if (received.push(data) === messages.length) break;
    await Promise.all(sends);
    assert.deepEqual(received, messages);
  });

  it('counts 64 for each message against a small limit', async () => {
    const { to } = fullRing(await bus.open(1), 1);
    const socket = argo.createSocket({ partner: 1, sendQueueLimit: 6500 });
    for (let i = 0; i < 200; i++) socket.send('x', to).catch(() => {});
    assert.equal(socket.getSendQueueCount(), 100);
  });

  for (const hogs of [1, 20]) {
    it(`serves a domain while ${hogs} others fill it from many ports`, async () => {
      const socket = argo.createSocket({ partner: 'any', sendQueueLimit: 10_000 });
      const data = Buffer.alloc(16);
      const flood = [];
      for (const id of range(hogs)) {
        const guest = await bus.open(10 + id);
        for (const port of range(12)) {
          const { to } = fullRing(guest, port);
          flood.push(...range(130).map(() => outcomeOf(socket.send(data, to))));
        }
        assert.ok(socket.getSendQueueCount() <= 1001);
      }
      const { ring, to, empty } = fullRing(await bus.open(2), 1);
      const answers = range(40).map((i) => outcomeOf(socket.send(numbered(i, 16), to)));
      assert.ok(socket.getSendQueueCount() <= 1001);
      empty();
      const received = [];
      ring.on('readable', () => received.push(ring.read().data[0]));
      assert.deepEqual(new Set(await Promise.all(answers)), new Set(['sent']));
      await until(() => received.length === 40);
      assert.deepEqual(received, range(40));
      await socket.close();
      assert.deepEqual(new Set(await Promise.all(flood)), new Set(['ECANCELED', 'ENOBUFS']));
    });
  }

  it('is left in order by aborts from its front, middle and end', async () => {
    const { ring, to, empty } = fullRing(await bus.open(1), 1);
    const socket = argo.createSocket({ partner: 1 });
    const aborts = range(9).map(() => new AbortController());
    const sends = aborts.map(({ signal }, i) =>
      outcomeOf(socket.send(numbered(i), to, { signal })),
    );
    await isBlocked(argo);
    for (const i of [4, 0, 8, 1, 7]) aborts[i].abort();
    sends.push(outcomeOf(socket.send(numbered(9), to)));
    empty();
    const received = [];
    for await (const { data } of ring) if (received.push(data[0]) === 5) break;
    assert.deepEqual(received, [2, 3, 5, 6, 9]);
    assert.equal((await Promise.all(sends)).filter((code) => code === 'ABORT_ERR').length, 5);
    assert.deepEqual([socket.getSendQueueCount(), socket.getSendQueueSize()], [0, 0]);
  });

  for (const closer of ['socket', 'handle']) {
    it(`sends what has come to fit when the ${closer} closes`, async () => {
      const { ring, to, empty } = fullRing(await bus.open(1), 1);
      const socket = argo.createSocket({ partner: 1 });
      const sends = ['fits', 'does not'].map((text) => outcomeOf(socket.send(text, to)));
      await isBlocked(argo);
      empty();
      await (closer === 'socket' ? socket : argo).close();
      assert.deepEqual(await Promise.all(sends), ['sent', 'ECANCELED']);
      assert.equal(String(ring.read().data), 'fits');
    });
  }

  it('is sent at exit, after which a send is an ordinary error', async () => {
    const guest = await bus.open(1);
    const ring = guest.registerRing({ port: 1, partner: 0 });
    fullRing(guest, 2);
    const script = `
      const to = { domain: 1, port: 1 };
      let socket;
      process.on('exit', () => socket.send('early', to));
      require('.').open().then((argo) => {
        socket = argo.createSocket({ partner: 1 }).unref();
        socket.send('stuck', { domain: 1, port: 2 }).catch(() => {});
        process.on('exit', () => {
          const late = socket.send('late', to);
          for (const result of [late, socket.close()]) console.log(require('util').inspect(result));
          late.catch(() => {});
        });
      });`;
    const { code, stdout, stderr } = await world.softwarePlace(bus, 0).run('node', ['-e', script]);
    assert.deepEqual([code, stderr], [0, '']);
    assert.deepEqual(stdout.match(/<rejected>[^:]*: \w+ \w+/g), [
      '<rejected> ArgoError: send EBADF',
    ]);
    assert.deepEqual([String(ring.read().data), ring.read()], ['early', null]);
  });
});

describe("a datagram socket's partners", () => {
  let bus;
  let argo;
  const to = { domain: 0, port: 7 };
  beforeEach(async () => {
    bus = await world.bus({ wildcard: false });
    argo = await bus.open(0);
  });
  const sender = async (id) => (await bus.open(id)).createSocket({ partner: 0 });
  const events = (socket) => {
    const log = [];
    socket.on('partnerAdded', (id) => log.push(`+${id}`));
    socket.on('partnerGone', (id) => log.push(`-${id}`));
    return log;
  };

  it('can be added and removed', async () => {
    const socket = argo.createSocket({ port: 7, partner: 1 });
    const log = events(socket);
    const [one, two] = [await sender(1), await sender(2)];
    assert.equal(await outcomeOf(two.send('no', to)), 'ECONNREFUSED');
    await one.send('unread', to);
    assert.deepEqual(socket.addPartner(2).removePartner(1).partners, [2]);
    assert.equal(await outcomeOf(one.send('no', to)), 'ECONNREFUSED');
    await two.send('yes', to);
    assert.equal(String((await once(socket, 'message'))[0]), 'yes');
    assert.deepEqual(log, ['+1', '+2', '-1']);
    assert.throws(() => socket.addPartner('web'), /"partner"/);
    await socket.close();
    assert.throws(() => socket.addPartner(3), { code: 'EBADF' });
    assert.deepEqual(socket.removePartner(2).partners, []);
  });

  it("can be 'each' domain, whose answer to a first send finds its ring", async () => {
    const echo = (await bus.open(1)).createSocket({ port: 7, partner: 0 });
    echo.on('message', (data, from) => echo.send(data, from));
    const socket = argo.createSocket({ port: 7, partner: 'each' });
    const log = events(socket);
    await socket.send('first', { domain: 1, port: 7 });
    assert.deepEqual(socket.partners, [0, 1]);
    assert.equal(String((await once(socket, 'message'))[0]), 'first');
    await (await sender(2)).send('new', to);
    assert.equal((await once(socket, 'message'))[1].domain, 2);
    await bus.destroyDomain(1);
    assert.deepEqual(log, ['+0', '+1', '+2', '-1']);
  });

  it('can be a name, which follows its guest through a restore', async () => {
    await bus.createDomain(3, { name: 'web' });
    const socket = argo.createSocket({ port: 7, partner: { name: 'WEB' } });
    await once(socket, 'listening');
    const web = await sender(3);
    await bus.restoreDomain(3, 9);
    await bus.createDomain(3, { name: 'other' });
    assert.equal(await outcomeOf((await sender(3)).send('no', to)), 'ECONNREFUSED');
    await web.send('yes', to);
    assert.deepEqual((await once(socket, 'message'))[1], { domain: 9, port: web.port });
  });

  it("leave what they sent before they died, but not to pass for their successor's", async () => {
    const socket = argo.createSocket({ port: 7, partner: 'each' });
    for (const id of [1, 2]) {
      const guest = await sender(id);
      await Promise.all(range(100).map((i) => guest.send(numbered(id * 1000 + i), to)));
      await bus.destroyDomain(id);
    }
    await bus.createDomain(1);
    assert.deepEqual(socket.partners, [0, 1]);
    const received = [];
    socket.on('message', (data, from) => received.push(data.readUInt32LE() - from.domain * 1000));
    await socket.end();
    assert.deepEqual(received, range(100));
  });

  it('take what waits for them along when they die', async () => {
    const socket = argo.createSocket({ port: 7, partner: 'each' });
    const there = { domain: 1, port: 7, partner: 0, ringSize: 48 };
    (await bus.open(1)).createSocket(there);
    await socket.send('fills it', there);
    const waiting = outcomeOf(socket.send('secret', there));
    // By now the ring is asked about only rarely.
    await sleep(300);
    await bus.destroyDomain(1);
    await bus.createDomain(1);
    (await bus.open(1)).createSocket(there);
    assert.equal(await waiting, 'ESRCH');
  });

  const READERS = {
    'for await': async (socket, take) => {
      for await (const { from } of socket) if (take(from)) break;
    },
    'once()': async (socket, take) => {
      while (!take((await once(socket, 'message'))[1]));
    },
    'a listener that pauses': (socket, take) =>
      new Promise((resolve) => {
        socket.on('message', (data, from) => {
          socket.pause();
          if (take(from)) resolve();
          else setImmediate(() => socket.resume());
        });
      }),
  };
  for (const [name, read] of Object.entries(READERS)) {
    it(`take turns for ${name}`, async () => {
      const socket = argo.createSocket({ port: 7, partner: range(9) });
      for (const id of [1, 4, 7]) {
        const guest = await sender(id);
        await Promise.all(range(200).map(() => guest.send('x', to)));
      }
      const counts = { 1: 0, 4: 0, 7: 0 };
      let total = 0;
      await read(socket, ({ domain }) => (counts[domain]++, ++total === 60));
      assert.ok(Math.min(...Object.values(counts)) >= 19, JSON.stringify(counts));
    });
  }
});
