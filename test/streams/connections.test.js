// Many streams, and what they share: rings, room in a peer's ring, and a domain's pages.
const assert = require('node:assert/strict');
const http = require('node:http');
const { errno } = require('node:os').constants;
const { text } = require('node:stream/consumers');

const helpers = require('../support/helpers');
const { echo } = require('../support/pair');
const { ACK, CREDIT, OFFER, PING, RST, SYN, WirePeer } = require('../support/wire-peer');
const { world } = require('../support/world');

const { collectGarbage, exists, listening, once, outcome, range, readAll, sleep, until } = helpers;

describe('connections', () => {
  let bus, dom0, guest;
  const to = { domain: 0, port: 80 };

  beforeEach(async () => {
    bus = await world.bus();
    [dom0, guest] = [await bus.open(0), await bus.open(1)];
  });

  const serve = (handler, options = {}, address = {}) =>
    listening(dom0.createServer(options, handler), { port: 80, partner: 1, ...address });
  const connected = async (options, argo = guest) => {
    const stream = argo.connect({ ...to, ...options });
    await once(stream, 'connect');
    return stream;
  };
  const ringsOf = (argo) => argo.state.hypervisor.heldRings();

  describe('to one domain', () => {
    it('share a ring: 10,000 of them, at under 16 KiB each', async () => {
      const server = await (await world.softwarePlace(bus, 0)).actor();
      await server.run(async ({ argo, listening }) => {
        const echo = (stream) => stream.on('error', () => {}).pipe(stream);
        const options = { maxConnectionsPerDomain: 10_000 };
        await listening(argo.createServer(options, echo), { port: 80, partner: 1 });
      });
      const weight = () => {
        collectGarbage();
        const { heapUsed, external } = process.memoryUsage();
        return heapUsed + external;
      };
      const before = weight();
      const streams = await Promise.all(range(10_000).map(() => connected({ connectTimeout: 0 })));
      assert.ok(weight() - before < 10_000 * 16_384);
      assert.equal(ringsOf(guest).length, 1);
      const some = streams.filter((_, i) => i % 100 === 0);
      const answers = await Promise.all(some.map((stream, i) => readAll(stream.end(String(i)))));
      assert.deepEqual(answers.map(Number), range(100));
    });

    it('share it across ports, unless they ask for a port or another size', async () => {
      await Promise.all([serve(echo), serve(echo, {}, { port: 81 })]);
      const ports = [];
      for (const options of [{}, { port: 81 }, { localPort: 9 }, { ringSize: 4096 }, {}])
        ports.push((await connected(options)).localPort);
      assert.deepEqual(ports, [ports[0], ports[0], 9, ports[3], ports[0]]);
      assert.equal(ringsOf(guest).find(({ port }) => port === ports[3]).size, 4096);
    });

    it('find a ring that has just been used, which then goes by itself', async () => {
      await serve(echo);
      const call = async (options) => {
        const stream = await connected(options);
        await once(stream.end().resume(), 'close');
        return { domain: 1, port: stream.localPort };
      };
      assert.equal(exists(dom0, await call({ localPort: 9 })), false);
      const first = await call();
      assert.deepEqual(await call(), first);
      await until(() => !exists(dom0, first));
    });

    it('get a new ring when the old one has gone with a domain of the same id', async () => {
      await serve((stream) => stream.end('first'));
      assert.equal(String(await readAll(guest.connect(to))), 'first');
      await bus.destroyDomain(0);
      assert.equal(await outcome(guest.connect(to)), 'ESRCH');
      await bus.createDomain(0);
      dom0 = await bus.open(0);
      await serve((stream) => stream.end('second'));
      assert.equal(String(await readAll(guest.connect(to))), 'second');
    });

    it('are not held up by one that is unread, in either direction', async () => {
      const flood = (stream) => stream.on('error', () => {}).write(Buffer.alloc(8 << 20));
      let count = 0;
      await serve((stream) => (count++ === 0 ? flood(stream) : echo(stream)));
      const unread = await connected();
      flood(unread);
      const data = helpers.pattern(2 << 20);
      assert.ok((await readAll((await connected()).end(data))).equals(data));
      assert.ok(unread.writableLength > 0 && unread.bytesRead < 2 << 20);
    });

    it('take turns at a ring that is full, whatever the size of their writes', async () => {
      const received = [];
      const count = (stream) => {
        const i = received.push(0) - 1;
        stream.on('error', () => {}).on('data', (data) => (received[i] += data.length));
      };
      await serve(count, {}, { ringSize: 4096 });
      const [greedy, large] = [await connected(), await connected()];
      const write = () => greedy.destroyed || greedy.write(Buffer.alloc(300), write);
      write();
      large.write(Buffer.alloc(100_000));
      await until(() => received[1] === 100_000);
      greedy.destroy();
    });

    it('let no small write take the room that a larger one waits for', async () => {
      const order = [];
      const note = (stream) =>
        stream.on('error', () => {}).on('data', (data) => order.push(...data));
      await serve(note, {}, { ringSize: 4096 });
      const [large, small] = [await connected(), await connected()];
      for (let i = 0; i < 3; i++) large.write(Buffer.alloc(1500, 0));
      small.write(Buffer.of(1));
      await until(() => order.length === 4501);
      assert.equal(order.indexOf(1), 4500);
    });

    it('share the room that comes free, though one has much more to send', async () => {
      const order = [];
      const note = (stream) =>
        stream.on('error', () => {}).on('data', (data) => order.push(data[0]));
      await serve(note, {}, { ringSize: 4096 });
      const streams = [await connected(), await connected()];
      streams[0].write(Buffer.alloc(200_000, 0));
      streams[1].write(Buffer.alloc(2000, 1));
      await until(() => order.includes(1));
      assert.ok(order.indexOf(1) < 10);
    });

    it('give credit as soon as their reader goes on', async () => {
      const peer = new WirePeer(guest, 5, to);
      const server = await serve(undefined, { highWaterMark: 1 });
      const [stream] = await once((peer.send(SYN | OFFER, 1), server), 'connection');
      for (let i = 0; i < 100; i++) await peer.settled(peer.send(0, 1, Buffer.alloc(3000)));
      assert.equal(peer.readAll().length, 1);
      stream.on('error', () => {}).resume();
      assert.equal((await peer.next()).flags, CREDIT);
    });

    it('500 requests at once through a default agent all succeed, also at a tiny ring', async () => {
      const web = http.createServer((request, response) => response.end(request.url.slice(1)));
      await serve((stream) => web.emit('connection', stream), {}, { ringSize: 512 });
      const agent = guest.createAgent();
      const get = async (i) =>
        text((await once(http.get(`http://1.0.0.0/${i}`, { agent }), 'response'))[0]);
      assert.deepEqual((await Promise.all(range(500).map(get))).map(Number), range(500));
    });

    it('all tell the server when they are destroyed at once, though its ring fills', async () => {
      const server = await serve(echo, {}, { ringSize: 1024 });
      const streams = await Promise.all(range(600).map(() => connected()));
      // One stays, so that the ring does not go and say it for them.
      for (const stream of streams.slice(1)) stream.destroy();
      await until(() => server.connections === 1);
    });

    it('send no SYN once they are destroyed, and pass their turn on', async () => {
      const listener = new WirePeer(dom0, 80, { domain: 1 });
      const streams = range(3).map(() => guest.connect(to));
      const first = await listener.next();
      streams[1].destroy();
      streams[0].destroy();
      const [reset, next] = [await listener.next(), await listener.next()];
      assert.deepEqual([reset.flags, reset.id, next.flags & SYN], [RST, first.id, SYN]);
      listener.towards(next.from).send(ACK | OFFER, next.id);
      await once(streams[2], 'connect');
      assert.deepEqual(listener.readAll(), []);
    });

    it('are not held up by a SYN that was lost with its listener', async () => {
      const listener = new WirePeer(dom0, 80, { domain: 1 });
      guest.connect({ ...to, connectTimeout: 0 }).on('error', () => {});
      const next = guest.connect({ ...to, connectTimeout: 0 }).end(Buffer.alloc(9000));
      listener.ring.close();
      // Its ring is smaller than the one that the connect first saw.
      await serve(echo, {}, { ringSize: 1024 });
      assert.equal((await readAll(next)).length, 9000);
      assert.equal(ringsOf(guest).length, 1);
    });

    it('are not held up by a large segment whose stream has gone', async () => {
      const listener = new WirePeer(dom0, 80, { domain: 1 }, 4096);
      const streams = range(2).map(() => guest.connect(to));
      for (const stream of streams) {
        const { id, from } = await listener.next();
        await once((listener.towards(from).send(ACK | OFFER, id), stream), 'connect');
      }
      streams[0].write(Buffer.alloc(1400 * 2));
      streams[0].write(Buffer.alloc(2000));
      const written = new Promise((resolve) => streams[1].write('small', resolve));
      streams[0].destroy();
      assert.ifError(await written);
    });

    it('get what had arrived before a write found the peer gone', async () => {
      const peer = new WirePeer(guest, 5, to);
      const server = await serve();
      const [stream] = await once((peer.send(SYN | OFFER, 1), server), 'connection');
      let received = '';
      stream.on('data', (data) => (received += data));
      peer.send(0, 1, 'last words');
      peer.ring.close();
      stream.write('too late');
      assert.deepEqual([await outcome(stream), received], ['ECONNRESET', 'last words']);
    });

    it('end with ECONNRESET after a restore, waiting ones too, and send nothing more', async () => {
      const listener = new WirePeer(dom0, 80, { domain: 1 });
      const outcomes = range(3).map(() => outcome(guest.connect(to)));
      await listener.next();
      await bus.restoreDomain(1, 1);
      assert.deepEqual(await Promise.all(outcomes), Array(3).fill('ECONNRESET'));
      assert.deepEqual([listener.readAll(), ringsOf(guest)], [[], []]);
    });
  });

  describe('leave to listeners', () => {
    /** Connects to a server in each of many domains, until that fails. */
    async function exhaust() {
      for (let domain = 2; ; domain++) {
        const argo = await bus.open(domain);
        await listening(argo.createServer(echo), { port: 80, partner: 1, ringSize: 1024 });
        const stream = await connected({ domain }).catch((error) => error);
        if (stream instanceof Error) return [stream, domain - 2];
        stream.on('error', () => {});
      }
    }

    it("the domain's last rings", async () => {
      const neighbour = await bus.open(1);
      for (const port of range(115))
        neighbour.createSocket({ port: port + 1, partner: 0, ringSize: 48 });
      const [error, count] = await exhaust();
      assert.deepEqual([error.code, count], ['ENOSPC', 5]);
      assert.match(error.message, /128 rings/);
      await listening(neighbour.createServer(), { port: 500, partner: 0 });
    });

    it("a PV domain's last pages, and take small rings when those get few", async () => {
      Object.defineProperty(guest.state.hypervisor, 'pageLimit', { value: 600 });
      const [error, count] = await exhaust();
      assert.match(`${error.code} ${error.message}`, /^ENOSPC .*xen_gntalloc\.limit/);
      assert.ok(count > 40 && guest.state.spare().pages >= 96);
    });

    it('what their idle rings hold, when they need another', async () => {
      await serve(echo);
      await once(guest.connect(to).end().resume(), 'close');
      for (const port of range(119))
        guest.createSocket({ port: port + 1, partner: 0, ringSize: 48 });
      await connected({ localPort: 500 });
    });
  });

  describe('that are quiet', () => {
    /** Makes notify fail as Xen's does, at the first entry for one of these domains. */
    function failNotify(codes) {
      const { hypervisor } = dom0.state;
      const notify = hypervisor.notify.bind(hypervisor);
      const failures = { count: 0 };
      hypervisor.notify = (list) => {
        const result = notify(list);
        const at = range(list?.length ?? 0).find((i) => codes[list.domain(i)]);
        if (at === undefined) return result;
        for (let i = at; i < list.length; i++) list.answer(i, 0x8000, 0);
        failures.count++;
        return -errno[codes[list.domain(at)]];
      };
      return failures;
    }

    it('end one by one for a denial, and not at all for a passing failure', async () => {
      const accepted = [];
      await serve((stream) => accepted.push(stream.resume()), {}, { partner: 'any' });
      const guests = await Promise.all([2, 3, 4].map((domain) => bus.open(domain)));
      for (const argo of guests) (await connected({}, argo)).on('error', () => {});
      const outcomes = accepted.map(outcome);
      const failures = failNotify({ 2: 'ENOMEM', 3: 'EACCES' });
      assert.equal(await outcomes[1], 'EACCES');
      await until(() => failures.count >= 2);
      await new Promise(setImmediate);
      assert.deepEqual(
        accepted.map((stream) => stream.destroyed),
        [false, true, false],
      );
      assert.equal(await outcome(dom0.connect({ domain: 3, port: 1 })), 'EACCES');
    });

    it('survive a keep-alive whose answer lies in the ring while our loop is blocked', async () => {
      const peer = new WirePeer(guest, 5, to);
      const keepAlive = { keepAlive: true, keepAliveInitialDelay: 1, keepAliveTimeout: 1 };
      const server = await serve(echo, keepAlive);
      peer.send(SYN | OFFER, 1);
      await until(() => peer.read()?.flags === PING);
      // In the last phase of a turn, so that the timers come before the ring is read.
      await new Promise(setImmediate);
      peer.send(0x80, 1);
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 600);
      await sleep(20);
      assert.deepEqual([server.connections, peer.readAll()], [1, []]);
    });

    it('give up the block that their data was cut from', async () => {
      const server = await serve();
      const [[stream]] = await Promise.all([
        once(server, 'connection'),
        connected().then((near) => near.write(Buffer.alloc(4 << 20))),
      ]);
      let block;
      stream.on('error', () => {}).on('data', (data) => (block = new WeakRef(data.buffer)));
      await until(() => stream.bytesRead === 4 << 20);
      while (block.deref()) collectGarbage(await sleep(300));
    });

    it('are found dead when their client comes back on the same port', async () => {
      const server = await serve(echo);
      const before = new WirePeer(guest, 5, to);
      await once((before.send(SYN | OFFER, 1), server), 'connection');
      before.ring.close();
      await connected({ localPort: 5 });
      await until(() => server.connections === 1);
    });
  });

  it('a SYN waits while the server is short of descriptors', async () => {
    await serve((stream) => stream.end('served'));
    const { hypervisor } = dom0.state;
    let failures = 3;
    hypervisor.notify = (list) => {
      if (list && --failures === 0) delete hypervisor.notify;
      return list ? -errno.EMFILE : 0;
    };
    assert.equal(String(await readAll(guest.connect(to))), 'served');
    assert.equal(failures, 0);
  });

  describe('spare hypercalls', () => {
    function count(argo, method) {
      const { hypervisor } = argo.state;
      const [original, counter] = [hypervisor[method].bind(hypervisor), { calls: 0 }];
      hypervisor[method] = (...args) => (counter.calls++, original(...args));
      return counter;
    }

    it('by sending the small writes that have piled up as one message', async () => {
      let received = 0;
      await serve((stream) =>
        stream.on('error', () => {}).on('data', (d) => (received += d.length)),
      );
      const [stream, sends] = [await connected(), count(guest, 'sendv')];
      stream.cork();
      for (let i = 0; i < 50; i++) stream.write(Buffer.alloc(1000));
      stream.uncork();
      assert.equal(sends.calls, 1);
      await until(() => received === 50_000);
    });

    it('by gathering with no turn of the loop, in memory that a waiting write keeps', async () => {
      const streams = [];
      await serve((stream) => streams.push(stream.on('error', () => {})), {}, { ringSize: 36_800 });
      const [first, second] = [await connected(), await connected()];
      const burst = (stream, letter) => {
        stream.cork();
        for (let i = 0; i < 20; i++) stream.write(letter.repeat(1000));
        stream.uncork();
      };
      burst(first, 'a');
      let hasTurned = false;
      setImmediate(() => (hasTurned = true));
      await new Promise((resolve) => first.write('b', resolve));
      assert.equal(hasTurned, false);

      burst(first, 'c');
      assert.equal(first.writableLength, 20_000);
      burst(second, 'd');
      for (const stream of [first, second]) stream.end();
      const [one, two] = await Promise.all(streams.map((stream) => text(stream)));
      assert.equal(one, `${'a'.repeat(20_000)}b${'c'.repeat(20_000)}`);
      assert.equal(two, 'd'.repeat(20_000));
    });

    it('by taking credit early, and nothing else with it', async () => {
      const peer = new WirePeer(guest, 5, to, 1 << 20);
      const server = await serve();
      const [stream] = await once((peer.send(SYN | OFFER, 1), server), 'connection');
      stream.on('error', () => {}).write(Buffer.alloc(60_000));
      peer.send(CREDIT, 1, Buffer.from(Uint32Array.of(60_000).buffer));
      peer.send(RST, 1);
      stream.write(Buffer.alloc(60_000));
      assert.equal(stream.writableLength, 0);
      stream.write(Buffer.alloc(60_000));
      assert.equal(guest.notify([to])[0].empty, false);
    });

    it('by telling of room only if a segment may have waited, or else within a second', async () => {
      const peer = new WirePeer(guest, 5, to);
      await serve((stream) => stream.on('error', () => {}).resume());
      const { hypervisor } = dom0.state;
      const notify = hypervisor.notify.bind(hypervisor);
      let told = 0;
      hypervisor.notify = (list) => ((told += list ? 0 : 1), notify(list));
      await peer.settled(peer.send(SYN, 1));
      for (let i = 0; i < 20; i++) await sleep(1, await peer.settled(peer.send(0, 1, 'small')));
      assert.ok(told < 5);
      const before = told;
      await until(() => (peer.send(0, 1, 'small'), told > before));

      told = 0;
      while (peer.send(0, 1, Buffer.alloc(30_000)));
      await peer.settled();
      for (let turn = 0; turn < 3; turn++) await new Promise(setImmediate);
      assert.ok(told > 0);
    });
  });

  it('a send that fails stays with its stream, and a sink that throws stops no other', async () => {
    await serve(echo);
    const [failing, throwing, other] = await Promise.all(range(3).map(() => connected()));
    const { hypervisor } = guest.state;
    hypervisor.sendv = () => (delete hypervisor.sendv, -errno.ENOMEM);
    failing.write('lost');
    assert.equal(await outcome(failing), 'ENOMEM');
    await until(() => dom0.implementation.ports.withPartner(1)[0].channelCount === 2);

    const caught = new Promise((resolve) => process.setUncaughtExceptionCaptureCallback(resolve));
    world.after(() => process.setUncaughtExceptionCaptureCallback(null));
    throwing.once('data', () => assert.fail('from a listener')).end('boom');
    assert.equal(String(await readAll(other.end('fine'))), 'fine');
    assert.match((await caught).message, /from a listener/);
    await until(() => throwing.closed);
  });
});
