// The bytes that a peer without our extensions sees. test/xen/driver.test.js has the real one.
const assert = require('node:assert/strict');

const { scheduler } = require('../../dist/bundle');
const {
  listening,
  once,
  outcome,
  pattern,
  range,
  readAll,
  sleep,
  until,
} = require('../support/helpers');
const { ACK, DATA, RST, SYN, WirePeer } = require('../support/wire-peer');
const { world } = require('../support/world');

describe("the driver's protocol", () => {
  let dom0, guest, other, driver;
  const to = { domain: 0, port: 80 };
  const summary = ({ flags, data }) => [flags, data.length];

  beforeEach(async () => {
    const bus = await world.bus();
    [dom0, guest, other] = await Promise.all(range(3).map((id) => bus.open(id)));
    driver = new WirePeer(guest, 5, to);
  });

  async function accepted(options = {}) {
    const server = await listening(dom0.createServer(options), { port: 80, partner: 1 });
    driver.send(SYN, 7);
    const [stream] = await once(server, 'connection');
    assert.deepEqual([summary(await driver.next()), stream.extended], [[ACK, 0], false]);
    return [stream, server];
  }

  it('has an 8-byte SYN that keeps clear of the known and reserved bits', async () => {
    const stream = dom0.connect({ domain: 1, port: 5, localPort: 80 });
    const syn = await driver.next();
    assert.deepEqual([syn.flags & 0xfff, syn.data.length], [SYN, 0]);
    driver.send(ACK, syn.id);
    await once(stream, 'connect');
    assert.equal(stream.extended, false);
    driver.send(ACK, syn.id);
    assert.equal(await outcome(stream), 'EPROTO');
  });

  it("has segments of the driver's size, and three empty ones before the RST", async () => {
    const [stream] = await accepted();
    const closed = outcome(stream.end(pattern(2 * 32_748)));
    await once(stream, 'finish');
    assert.deepEqual(driver.readAll().map(summary), [
      [DATA, 32_748],
      [DATA, 32_748],
      [DATA, 0],
      [DATA, 0],
      [DATA, 0],
      [RST, 0],
    ]);
    assert.equal(await closed, 'clean');
  });

  it('wakes each driver that has left our segments in its ring, once, even after the close', async () => {
    const server = await listening(dom0.createServer(), { port: 80, partner: 1 });
    const connect = async (port) => {
      const peer = new WirePeer(guest, port, to);
      peer.send(SYN, 7);
      const [[stream]] = await Promise.all([once(server, 'connection'), peer.next()]);
      return [peer, stream.on('error', () => {})];
    };
    const [full, waiting] = await connect(6);
    const [closed, destroyed] = await connect(7);
    const [prompt, written] = await connect(8);
    waiting.write(pattern(1 << 20));
    destroyed.write('x', () => destroyed.destroy());
    written.write('x');
    await prompt.next();
    // A second wake-up would have come by then.
    await sleep(3500);
    assert.deepEqual(
      full.readAll().map(({ data }) => data.length > 0),
      [true, true, true, true, false],
    );
    const empty = [DATA, 0];
    assert.deepEqual(
      [closed, prompt].map((peer) => peer.readAll().map(summary)),
      [[[DATA, 1], empty, empty, empty, [RST, 0], empty], []],
    );
  });

  it('takes RST for a clean end, after all the data, and does not answer it', async () => {
    const [stream] = await accepted();
    driver.send(DATA, 7, 'all of it');
    driver.send(RST, 7);
    driver.send(RST, 8);
    await driver.settled();
    const closed = outcome(stream);
    assert.deepEqual(
      [String(await readAll(stream)), await closed, driver.readAll()],
      ['all of it', 'clean', []],
    );
  });

  it('answers data for an unknown connection with RST', async () => {
    await accepted();
    driver.send(DATA, 8, 'stray');
    assert.deepEqual(await driver.next(), { flags: RST, id: 8, data: Buffer.alloc(0), from: to });
  });

  async function receivesAll(stream, sent) {
    let received = 0;
    stream.on('data', (data) => (received += data.length)).resume();
    await until(() => received === sent);
  }

  it('goes on receiving after its end, until the driver has taken the RST', async () => {
    const [stream] = await accepted();
    await once(stream.end('question'), 'finish');
    await sleep(50);
    driver.send(DATA, 7, 'late answer');
    await driver.settled();
    // No second RST may come ahead of the data's protection, nor after it.
    assert.deepEqual(driver.readAll().filter(({ flags }) => flags === RST).length, 1);
    assert.equal(String(await readAll(stream)), 'late answer');
  });

  it('waits a little for the RST of a driver that has freed its ring first', async () => {
    const [stream] = await accepted();
    const ended = readAll(stream);
    driver.ring.close();
    stream.on('error', () => {}).write('finds no ring');
    await sleep(20);
    driver.send(DATA, 7, 'last words');
    driver.send(RST, 7);
    assert.equal(String(await ended), 'last words');
  });

  it("lets no refusal overtake the frames that protect a driver's unread data", async () => {
    driver.ring.close();
    driver = new WirePeer(guest, 5, to, 80);
    const [stream] = await accepted();
    await new Promise((resolve) => stream.write('a', resolve));
    stream.destroy();
    await driver.settled(driver.send(DATA, 7, 'crosses the close'));
    const flags = [];
    while (flags.at(-1) !== RST) flags.push((await driver.next()).flags);
    await sleep(20);
    assert.deepEqual([flags, driver.readAll()], [[DATA, DATA, DATA, DATA, RST], []]);
  });

  describe('with a stream that is not read', () => {
    it('holds back the sender, and loses nothing', async () => {
      const [stream] = await accepted({ stallTimeout: 20 });
      const sent = await driver.flood(7);
      await sleep(100);
      assert.ok(sent < 1 << 20);
      await receivesAll(stream, sent);
    });

    it('does the same beside a neighbour that is idle', async () => {
      const [stream, server] = await accepted({ stallTimeout: 10 });
      await once((driver.send(SYN, 8), server), 'connection');
      let sent = 0;
      // Until what is read ahead, in search of others who wait, has reached its bound.
      for (let more; (more = await driver.flood(7)); await sleep(30)) sent += more;
      assert.ok(sent < 2 << 20);
      await receivesAll(stream, sent);
    });

    it('resets it once it keeps others waiting', async () => {
      const [stream, server] = await accepted({ stallTimeout: 200 });
      const failed = outcome(stream);
      await driver.flood(7);
      server.on('connection', (other) => other.end('served'));
      assert.equal(String(await readAll(guest.connect(to))), 'served');
      stream.resume();
      assert.equal(await failed, 'ENOBUFS');
    });

    it('finds a neighbour whose segment has no room in the ring', async () => {
      const [stream, server] = await accepted({ stallTimeout: 100 });
      const [neighbour] = await once((driver.send(SYN, 8), server), 'connection');
      stream.on('error', () => {});
      await driver.flood(7);
      await until(() => driver.send(DATA, 8, Buffer.alloc(30_000)));
      await receivesAll(neighbour, 30_000);
    });

    it('does not hold the stall against keep-alive, at either end of a neighbour', async () => {
      const keepAlive = { keepAlive: true, keepAliveInitialDelay: 1, keepAliveTimeout: 600 };
      const [stream, server] = await accepted({ ...keepAlive, stallTimeout: 0 });
      const near = guest.connect({ ...to, ...keepAlive });
      const [far] = await once(server, 'connection');
      const sent = await driver.flood(7);
      await sleep(2600);
      await receivesAll(stream, sent);
      far.end('alive');
      assert.equal(String(await readAll(near)), 'alive');
    });

    for (const [how, size] of [
      ['large segments', 30_000],
      ['segments so small that no SYN fits behind them', 8],
    ]) {
      it(`gives a domain its grace once only on an 'any' ring, with ${how}`, async () => {
        const streams = [];
        const serve = (stream) => {
          stream.on('error', () => {});
          if (stream.remoteDomain === 2) stream.end('served');
          else streams.push(stream);
        };
        const stallTimeout = 400;
        const fullWaits = countIntervals(stallTimeout);
        const server = dom0.createServer({ stallTimeout, highWaterMark: 1 }, serve);
        await listening(server, { port: 80, partner: 'any' });
        for (const id of range(8)) driver.send(SYN, id);
        await until(() => streams.length === 8);
        await driver.flood(0, size);

        // From here on, it stalls the next stream as soon as one has been reset.
        const isOpen = (stream) => stream.connection.channel !== undefined;
        const stall = () => {
          const id = streams.findIndex(isOpen);
          while (id >= 0 && driver.send(DATA, id, Buffer.alloc(size)));
        };
        const timer = setInterval(stall, 1);
        world.after(() => clearInterval(timer));
        do assert.equal(String(await readAll(other.connect(to))), 'served');
        while (streams.some(isOpen));
        assert.ok(fullWaits.count <= 2, `others waited for ${fullWaits.count} timeouts`);
      });
    }
  });

  describe('as a listener', () => {
    let ids;

    /** Connects so many at once, and accepts as the driver does, which holds three SYNs at most. */
    async function connectMany(count) {
      const streams = range(count).map(() => dom0.connect({ domain: 1, port: 5 }));
      ids = [];
      while (ids.length < count) {
        await new Promise(setImmediate);
        const syns = driver.readAll();
        assert.ok(syns.length <= 3, `${syns.length} SYNs at once`);
        for (const { id, from } of syns) driver.towards(from).send(ACK, (ids[ids.length] = id));
      }
      await until(() => streams.every((stream) => !stream.connecting));
      return streams;
    }
    const send = (stream) => driver.towards({ domain: 0, port: stream.localPort });

    it('takes 300 streams on a few rings, and is never sent more SYNs than it holds', async () => {
      const streams = await connectMany(300);
      assert.equal(new Set(streams.map((stream) => stream.localPort)).size, 16);
      for (const [i, stream] of streams.entries()) {
        send(stream).send(DATA, ids[i], String(i));
        send(stream).send(RST, ids[i]);
      }
      assert.deepEqual((await Promise.all(streams.map(readAll))).map(Number), range(300));
    });

    it('is held back on one stream, which holds up no other and loses nothing', async () => {
      const [unread, other] = await connectMany(2);
      const sent = await send(unread).flood(ids[0]);
      assert.ok(sent < 1 << 20);
      await receivesAll(other, await send(other).flood(ids[1]));
      await receivesAll(unread, sent);
    });

    it('is given a new stream on no ring that has stalled', async () => {
      const streams = await connectMany(16);
      for (const [i, stream] of streams.entries()) if (i < 15) await send(stream).flood(ids[i]);
      const [next] = await connectMany(1);
      assert.ok(streams.slice(0, 15).every(({ localPort }) => localPort !== next.localPort));
    });

    it('loses an unread stream on a ring that has to be shared, and not its neighbour', async () => {
      const streams = await connectMany(17);
      const [last, first] = [
        streams[16],
        streams.findIndex((s) => s.localPort === streams[16].localPort),
      ];
      const failed = outcome(last);
      assert.ok((await send(last).flood(ids[16])) > 4 << 20);
      await until(() => send(last).send(DATA, ids[first], 'mine'));
      await receivesAll(streams[first], 4);
      last.resume();
      assert.equal(await failed, 'ENOBUFS');
    });
  });
});

/** Counts how often the intervals of this length fire that are made during the test. */
function countIntervals(length) {
  const [counter, every] = [{ count: 0 }, scheduler.every.bind(scheduler)];
  scheduler.every = (ms, action) => every(ms, () => (ms === length && counter.count++, action()));
  world.after(() => delete scheduler.every);
  return counter;
}
