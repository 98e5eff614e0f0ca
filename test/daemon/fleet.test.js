// Many guests and many ports behind one daemon, which has only 128 rings.
const assert = require('node:assert/strict');

const { diagnose, listRings } = require('../..');
const { TRUNK_PORT } = require('xen-argo/abi');
const { startDaemon } = require('../support/daemon');
const { exists, hash, listening, once, outcome, pattern, range } = require('../support/helpers');
const { readAll, until } = require('../support/helpers');
const { connections, startCapture } = require('../support/inspection');
const { world } = require('../support/world');

const HALF_OPEN = { allowHalfOpen: true };
const echo = (stream) => stream.on('error', () => {}).pipe(stream);
const ask = async (argo, to, text = '') =>
  String(await readAll(argo.connect({ ...HALF_OPEN, ...to }).end(text)));

async function host(guestCount, policy) {
  const bus = await world.bus({ wildcard: false });
  const ids = range(guestCount).map((i) => i + 1);
  for (const id of ids) await bus.createDomain(id, { name: `web-${id}` });
  const daemon = await startDaemon(world.softwarePlace(bus, 0), policy);
  const rings = () => listRings({ backend: 'software', bus: bus.path, domain: 0 });
  return { bus, ids, daemon, rings, argo: await daemon.open() };
}

/** Opens ports until one has no ring of its own for that guest, so that all from then on use the trunk. */
async function useUpRings(argo, guest) {
  for (let port = 1000; ; port++) {
    await listening(argo.createServer(), { port, partner: guest.domain });
    if (!exists(guest, { domain: 0, port })) return;
  }
}

describe('a daemon with more ports than rings', () => {
  it('serves 120 guests on 8 stream ports and 2 datagram ports, and calls each, all at once', async function () {
    this.timeout(120_000);
    const { bus, ids, argo } = await host(120);
    const [ports, datagramPorts] = [range(8).map((i) => 80 + i), [7, 9]];
    const faults = [];
    for (const port of ports) {
      const server = argo.createServer(HALF_OPEN, (stream) => {
        stream.on('error', () => {}).write(`${stream.remoteName}:${stream.localPort} `);
        stream.pipe(stream);
      });
      await listening(
        server.on('partnerError', (error) => faults.push(error)),
        { port, partner: 'each' },
      );
    }
    for (const port of datagramPorts) {
      const socket = argo.createSocket({ port, partner: 'each' });
      socket.on('message', (data, from) =>
        socket.send(`${from.name}:${port} ${data.length}`, from),
      );
      await once(socket, 'listening');
    }
    const guests = [];
    for (const id of ids) guests.push(await bus.open(id));
    const open = async (from, to) => {
      const stream = from.connect({ ...HALF_OPEN, connectTimeout: 60_000, ...to });
      await once(stream, 'connect');
      return stream;
    };
    const all = await Promise.all(
      guests.map(async (guest) => {
        await listening(guest.createServer(HALF_OPEN, echo), { port: 22, partner: 0 });
        const socket = guest.createSocket({ partner: 0 });
        for (const port of datagramPorts) {
          const [[answer]] = await Promise.all([
            once(socket, 'message'),
            socket.send(Buffer.alloc(60_000), { domain: 0, port }),
          ]);
          assert.equal(String(answer), `web-${guest.domain}:${port} 60000`);
        }
        const call = open(argo, { host: `web-${guest.domain}.argo`, port: 22 });
        return Promise.all([call, ...ports.map((port) => open(guest, { domain: 0, port }))]);
      }),
    );
    const answers = await Promise.all(all.flat().map((stream) => readAll(stream.end('hi'))));
    const expected = ids.flatMap((id) => ['hi', ...ports.map((port) => `web-${id}:${port} hi`)]);
    assert.deepEqual([answers.map(String), faults], [expected, []]);
  });

  it('serves one guest on 200 ports, and refuses those that are not open', async () => {
    const { bus, argo } = await host(1);
    const guest = await bus.open(1);
    const ports = range(200).map((i) => i + 1);
    for (const port of ports) {
      await listening(
        argo.createServer((stream) => stream.end(`${stream.localPort}`)),
        { port, partner: 1 },
      );
    }
    assert.deepEqual(
      await Promise.all(ports.map((port) => ask(guest, { domain: 0, port }))),
      ports.map(String),
    );
    assert.equal(await outcome(guest.connect({ domain: 0, port: 201 })), 'ECONNREFUSED');
    const socket = guest.createSocket({ partner: [] });
    await assert.rejects(socket.send('x', { domain: 0, port: 201 }), { code: 'ECONNREFUSED' });
    await assert.rejects(listening(argo.createServer(), { port: 200, partner: 1 }), {
      code: 'EADDRINUSE',
    });
  });

  it('moves open streams and unread datagrams to the trunk when their rings are taken back', async () => {
    const { bus, argo, rings } = await host(3);
    const guest = await bus.open(1);
    await listening(argo.createServer(HALF_OPEN, echo), { port: 80, partner: 1 });
    await listening(guest.createServer(HALF_OPEN, echo), { port: 22, partner: 0 });
    const socket = argo.createSocket({ port: 7, partner: 1 });
    const sender = guest.createSocket({ partner: [] });
    const streams = [
      guest.connect({ ...HALF_OPEN, domain: 0, port: 80 }),
      argo.connect({ ...HALF_OPEN, domain: 1, port: 22 }),
    ];
    const [block, echoes] = [pattern(100_000), streams.map(readAll)];
    const ownRings = () =>
      rings().filter(({ port, partner }) => partner === 1 && port !== TRUNK_PORT);
    await Promise.all(streams.map((stream) => once(stream, 'connect')));
    assert.equal(ownRings().length, 3);
    let count = 0;
    const step = async () => {
      for (const stream of streams) stream.write(block);
      await sender.send(String(count++), { domain: 0, port: 7 });
    };
    for (let port = 100; ownRings().length > 0; port++) {
      await Promise.all([step(), listening(argo.createServer(), { port, partner: [2, 3] })]);
    }
    await step();
    for (const stream of streams) stream.end();
    const whole = hash(Buffer.concat(Array(count).fill(block)));
    assert.deepEqual((await Promise.all(echoes)).map(hash), [whole, whole]);
    const heard = [];
    socket.on('message', (data) => heard.push(Number(data)));
    await socket.end();
    assert.deepEqual(heard, range(count));
  });

  it('shows the real ports of a call on a trunk, in connections, a capture and the audit trail', async () => {
    const { bus, argo, daemon } = await host(1);
    const [dom0, guest] = [world.softwarePlace(bus, 0), await bus.open(1)];
    await useUpRings(argo, guest);
    await listening(argo.createServer(HALF_OPEN, echo), { port: 80, partner: 1 });
    const capture = await startCapture(dom0, '-c', 4, '-p', 80);
    const stream = guest.connect({ domain: 0, port: 80 }).on('error', () => {});
    await once((stream.write('first'), stream), 'data');
    const { localPort } = stream;
    assert.match((await capture.done).stdout, RegExp(`from 1:${localPort} \\(web-1\\) to 0:80\\b`));
    const rows = (await connections(dom0, { env: daemon.env })).connections;
    assert.deepEqual(
      rows.filter(({ kind }) => kind === 'stream').map((row) => [row.localPort, row.peer]),
      [[80, { domain: 1, port: localPort, name: 'web-1' }]],
    );
    const call = await until(async () => (await daemon.audit()).find((it) => it.event === 'call'));
    assert.deepEqual([call.port, call.name], [80, 'web-1']);
  });

  it('lets neither a paused socket nor an unread stream hold up another port, and loses nothing', async () => {
    const { bus, argo } = await host(1);
    const guest = await bus.open(1);
    await useUpRings(argo, guest);
    const [paused, other] = [7, 9].map((port) => argo.createSocket({ port, partner: 1 }));
    const unread = await listening(argo.createServer(), { port: 80, partner: 1 });
    await listening(argo.createServer(HALF_OPEN, echo), { port: 81, partner: 1 });
    const [data, sender] = [pattern(4 << 20), guest.createSocket({ partner: [] })];
    guest.connect({ domain: 0, port: 80 }).end(data).resume();
    const [stream] = await once(unread, 'connection');
    const messages = range(40).map((i) => pattern(i % 2 ? 130_960 : 100, i));
    const sends = messages.map((message) => sender.send(message, { domain: 0, port: 7 }));
    await sends[0];

    assert.equal(await ask(guest, { domain: 0, port: 81 }, 'small'), 'small');
    await Promise.all([once(other, 'message'), sender.send('x', { domain: 0, port: 9 })]);
    assert.ok(sender.getSendQueueCount() > 30);
    const heard = [];
    paused.on('message', (message) => heard.push(hash(message)));
    await Promise.all(sends);
    await paused.end();
    assert.deepEqual([heard, hash(await readAll(stream))], [messages.map(hash), hash(data)]);
    await assert.rejects(sender.send(Buffer.alloc(140_000), { domain: 0, port: 9 }), {
      code: 'EMSGSIZE',
    });
  });

  it('serves a guest that is behind its own daemon, through restores of both its id and itself', async () => {
    const { bus, argo } = await host(1);
    const direct = await bus.open(1);
    const guest = await (await startDaemon(world.softwarePlace(bus, 1))).open();
    await useUpRings(argo, direct);
    for (const port of range(120))
      await listening(guest.createServer(HALF_OPEN, echo), { port: port + 1, partner: 0 });
    await listening(argo.createServer(HALF_OPEN, echo), { port: 80, partner: { name: 'web-1' } });
    const socket = argo.createSocket({ port: 7, partner: 'each' });
    socket.on('message', (data, from) => socket.send(data, from));
    const own = guest.createSocket({ partner: 0 });
    for (const id of [1, 1, 5]) {
      assert.equal(await ask(guest, { domain: 0, port: 80, wait: true }, 'up'), 'up');
      assert.equal(await ask(argo, { host: 'web-1.argo', port: 120, wait: true }, 'down'), 'down');
      await until(() => socket.partners.includes(guest.domain));
      await Promise.all([once(own, 'message'), own.send('x', { domain: 0, port: 7 })]);
      const stream = argo.connect({ host: 'web-1.argo', port: 120 }).resume();
      await once(stream, 'connect');
      const [how] = await Promise.all([
        outcome(stream),
        once(guest, 'restore'),
        bus.restoreDomain(guest.domain, id),
      ]);
      assert.equal(how, 'ECONNRESET');
    }
  });

  it('resets the streams on a trunk, at both ends of a call, when the daemon is replaced', async () => {
    const { bus, argo, daemon } = await host(1);
    const guest = await bus.open(1);
    await useUpRings(argo, guest);
    await listening(argo.createServer(HALF_OPEN, echo), { port: 80, partner: 1 });
    const server = await listening(guest.createServer(), { port: 22, partner: 0 });
    const streams = [guest.connect({ domain: 0, port: 80 })];
    await once(streams[0], 'connect');
    for (const localPort of [5000, 5001]) {
      const call = argo.connect({ domain: 1, port: 22, localPort }).on('error', () => {});
      const [[stream]] = await Promise.all([once(server, 'connection'), once(call, 'connect')]);
      streams.push(stream);
    }
    assert.deepEqual(
      [streams[2].remotePort, exists(guest, { domain: 0, port: 5001 })],
      [5001, false],
    );
    const outcomes = Promise.all(streams.map((stream) => outcome(stream.resume())));
    await daemon.kill();
    await daemon.start();
    assert.deepEqual(await outcomes, Array(3).fill('ECONNRESET'));
    assert.equal(await ask(guest, { domain: 0, port: 80, wait: true }, 'back'), 'back');
  });

  it("lets a ring on the real port win, and gives no client the trunk's port", async () => {
    const { bus, argo } = await host(1);
    const [guest, direct] = [await bus.open(1), await bus.open(0)];
    await listening(direct.createServer(), { port: 81, partner: 1 });
    await useUpRings(argo, guest);
    const say = (word) => (stream) => stream.end(word);
    await listening(argo.createServer(say('daemon')), { port: 80, partner: 1 });
    await listening(direct.createServer(say('direct')), { port: 80, partner: 1 });
    assert.equal(await ask(guest, { domain: 0, port: 80 }), 'direct');
    await assert.rejects(listening(argo.createServer(), { port: 81, partner: 1 }), {
      code: 'EADDRINUSE',
    });

    const denied = { code: 'EACCES' };
    await assert.rejects(listening(argo.createServer(), { port: TRUNK_PORT, partner: 1 }), denied);
    for (const to of [{ port: TRUNK_PORT }, { port: 1, localPort: TRUNK_PORT }])
      await assert.rejects(once(argo.connect({ domain: 0, ...to }), 'connect'), denied);
    await assert.rejects(
      argo.createSocket({ partner: [] }).send('x', { domain: 0, port: TRUNK_PORT }),
      denied,
    );
  });

  it('goes on beyond the limit for the guests that it serves, and says why not for the next', async () => {
    const { bus, argo } = await host(130);
    const refused = new Map();
    const server = argo
      .createServer(HALF_OPEN, echo)
      .on('partnerError', (error, id) => refused.set(id, error));
    await listening(server, { port: 80, partner: { pattern: 'web-*' } });
    await until(() => refused.has(130));
    assert.equal(server.partners.length, 124);
    assert.match(refused.get(130).message, /ENOSPC.*no ring left for domain 130.*128/);
    assert.equal(argo.stats().spare.rings, 4);
    const [served, last] = [await bus.open(124), await bus.open(130)];
    await listening(served.createServer(HALF_OPEN, echo), { port: 22, partner: 0 });
    assert.equal(await ask(served, { domain: 0, port: 80 }, 'in'), 'in');
    assert.equal(await ask(argo, { domain: 124, port: 22 }, 'out'), 'out');
    await assert.rejects(ask(last, { domain: 0, port: 80 }), {
      code: 'ECONNREFUSED',
      message: /no ring left/,
    });
  });
});

describe('a peer that knows no trunk', () => {
  const SYN = Buffer.from(Uint32Array.of(1, 77).buffer);
  /** Calls as the driver does, and resolves to the flags of the answer. */
  async function callAsDriver(guest, port) {
    const ring = guest.registerRing({ port: 9000 + port, partner: 0 });
    guest.sendv({ to: { domain: 0, port }, fromPort: ring.port, type: 0x3574526d, data: SYN });
    return (await until(() => ring.read())).data.readUInt32LE();
  }

  it('has a ring on every port wherever those fit without trunks', async () => {
    const { ids, argo, rings } = await host(56);
    for (const port of [80, 81]) await listening(argo.createServer(), { port, partner: ids });
    assert.equal(rings().filter(({ port }) => port !== TRUNK_PORT).length, 112);
  });

  it('gets the rings of the guests that have used their trunks, and is named until then', async () => {
    const { bus, ids, argo, daemon, rings } = await host(16);
    const ports = range(8).map((i) => 80 + i);
    for (const port of ports)
      await listening(argo.createServer(HALF_OPEN, echo), { port, partner: ids });
    const lacks = (id) => rings().filter(({ partner }) => partner === id).length <= ports.length;
    const driver = ids.findLast(lacks);
    const named = new RegExp(
      `no ring is left for.* domain ${driver} "web-${driver}" on 8.*open fewer ports`,
    );
    await daemon.running.ready(named);
    const told = () =>
      diagnose({ daemon: daemon.socket }).checks.find(({ name }) => name === 'rings');
    assert.match(told().detail, named);

    for (const id of ids) if (id !== driver) await ask(await bus.open(id), { domain: 0, port: 80 });
    await until(() => !lacks(driver));
    const guest = await bus.open(driver);
    for (const port of ports) assert.equal(await callAsDriver(guest, port), 2);
    assert.equal(told(), undefined);
  });
});

describe('a guest that abuses its trunk', () => {
  it('reaches no port that it is denied, and harms no other guest', async () => {
    const { bus, argo } = await host(2, 'deny * listen 22 web-2\nallow * listen,connect * *');
    const [good, bad] = [await bus.open(1), await bus.open(2)];
    await useUpRings(argo, good);
    let calls = 0;
    for (const port of [22, 80]) {
      const server = argo.createServer(
        HALF_OPEN,
        (stream) => ((calls += port === 22), echo(stream)),
      );
      await listening(server, { port, partner: 'each' });
    }
    assert.equal(await outcome(bad.connect({ domain: 0, port: 22 })), 'ECONNREFUSED');
    const to = { domain: 0, port: TRUNK_PORT };
    const words = (...all) => Buffer.from(Uint32Array.from(all).buffer);
    for (const data of [
      words(),
      words(80),
      words(80, 0, 1, 2),
      words(TRUNK_PORT, 1, 5),
      pattern(999),
    ])
      for (const type of [0x316b7254, 0x3574526d, 0]) bad.sendv({ to, fromPort: 1, type, data });
    const batches = bad.connect(to);
    batches.write(Buffer.concat([words(7, 1, 0, 8 << 20), Buffer.alloc(8 << 20)]));
    assert.equal((await once(batches, 'data'))[0].readInt32LE(4), -111);
    argo.createSocket({ port: 7, partner: 2 });
    batches.write(words(7, 1, 0, 4, 99));
    assert.equal(await outcome(batches), 'ECONNRESET');

    assert.deepEqual([await ask(good, { domain: 0, port: 22 }, 'fine'), calls], ['fine', 1]);
    assert.equal(await ask(bad, { domain: 0, port: 80 }, 'too'), 'too');
  });
});
