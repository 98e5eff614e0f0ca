// Runs on Xen too, with two domains.
const assert = require('node:assert/strict');
const fs = require('node:fs');

const { numbered, once, pattern, range, seeded, sleep, until } = require('../support/helpers');
const { usePair } = require('../support/pair');
const { world } = require('../support/world');

describe('datagrams', () => {
  const pair = usePair();
  let socket;

  /** A socket there that notes the number of each message. */
  const startSink = ({ paused, ...options } = {}) =>
    pair.peer.run(
      ({ argo, kept }, options, paused) => {
        kept.seen = [];
        kept.sink = argo.createSocket(options);
        kept.sink.on('message', (data) => kept.seen.push(data.readUInt32LE()));
        if (paused) kept.sink.pause();
      },
      { port: pair.to.port, partner: pair.argo.domain, ...options },
      paused,
    );
  const seen = (count) =>
    pair.peer.run(async ({ kept, until }, count) => {
      kept.sink.resume();
      await until(() => kept.seen.length >= count);
      return kept.seen;
    }, count);
  /** Resolves once a message has found its destination full. */
  const isBlocked = () =>
    until(() => pair.argo.stats().connections.some((row) => row.blockedOn.length));
  const send = (number, size, options) => socket.send(numbered(number, size), pair.to, options);

  beforeEach(() => {
    socket = pair.argo.createSocket({ partner: pair.to.domain });
  });

  it('go there and back, with the true source', async () => {
    await pair.peer.run(
      ({ argo }, port, partner) => {
        const mirror = argo.createSocket({ port, partner });
        mirror.on('message', (data, from) => mirror.send(data, from));
      },
      pair.to.port,
      pair.argo.domain,
    );
    for (const data of [Buffer.alloc(0), pattern(1), pattern(64), pattern(130_960)]) {
      const answer = once(socket, 'message');
      await socket.send(data, pair.to);
      assert.deepEqual(await answer, [data, pair.to]);
    }
    socket.send(['a', Buffer.from('b')], pair.to);
    assert.equal(String((await once(socket, 'message'))[0]), 'ab');
  });

  it('wait for a paused reader, and then arrive once and in order', async () => {
    await startSink({ ringSize: 1024, paused: true });
    let done = 0;
    const sends = range(300).map((i) => send(i, 16).then(() => done++));
    await until(() => done === 31);
    await isBlocked();
    assert.deepEqual(
      [done, socket.getSendQueueCount(), socket.getSendQueueSize()],
      [31, 269, 269 * 16],
    );
    assert.deepEqual(await seen(300), range(300));
    await Promise.all(sends);
    assert.equal(socket.getSendQueueSize(), 0);
  });

  it('keep their order, in mixed sizes, while the reader drains', async () => {
    await startSink({ ringSize: 8192 });
    const random = seeded(3);
    await Promise.all(
      range(3000).map((i) => send(i, random(8) ? 4 + random(60) : 4 + random(5000))),
    );
    assert.deepEqual(await seen(3000), range(3000));
  });

  it('keep their order against competing senders of other sizes in the same domain', async () => {
    await startSink({ ringSize: 8192 });
    const here = await world.here();
    const blast = async ({ argo, numbered, range, seeded }, to, id, most) => {
      const own = argo.createSocket({ partner: to.domain });
      const random = seeded(id);
      await Promise.all(
        range(600).map((i) => own.send(numbered(id * 1000 + i, 4 + random(most)), to)),
      );
    };
    const rivals = await Promise.all([here.actor(), here.actor()]);
    await Promise.all([
      rivals[0].run(blast, pair.to, 1, 6000),
      rivals[1].run(blast, pair.to, 2, 500),
      blast({ argo: pair.argo, numbered, range, seeded }, pair.to, 3, 40),
    ]);
    const all = await seen(1800);
    for (const id of [1, 2, 3]) {
      assert.deepEqual(
        all.filter((n) => Math.floor(n / 1000) === id),
        range(600).map((i) => id * 1000 + i),
      );
    }
  });

  it('neither spin nor repeat when woken before there is room', async () => {
    await pair.peer.run(
      ({ argo, kept }, port, partner) => {
        kept.ring = argo.registerRing({ port, partner, size: 8192 + 64 });
      },
      pair.to.port,
      pair.argo.domain,
    );
    await Promise.all(range(4).map((i) => send(i)));
    const { hypervisor } = pair.argo.state;
    const sendEach = hypervisor.sendEach.bind(hypervisor);
    let attempts = 0;
    hypervisor.sendEach = (...args) => (attempts++, sendEach(...args));
    const large = send(4, 8192);
    await until(() => attempts === 1);

    await pair.peer.run(({ argo, kept }, to) => {
      kept.ring.read();
      argo.notify();
      argo.sendv({ to, data: [] }); // a wake-up that has nothing to do with room
    }, socket.address());
    await sleep(300);
    assert.deepEqual([attempts, socket.getSendQueueCount()], [1, 1]);
    await pair.peer.run(({ kept, range }) => void range(2).map(() => kept.ring.read()));
    await large;
    const rest = ({ kept, range }) => range(3).map(() => kept.ring.read()?.data.length ?? null);
    assert.deepEqual([await pair.peer.run(rest), attempts], [[4, 8192, null], 2]);
  });

  it('to a peer that never reads hold up nothing else, are bounded, and settle on close', async () => {
    await startSink({ ringSize: 1024, paused: true });
    socket = pair.argo.createSocket({ partner: pair.to.domain, sendQueueLimit: 10_000 });
    const results = range(100).map((i) =>
      send(i, 500).then(
        () => 'sent',
        (error) => error.code,
      ),
    );
    await isBlocked();
    assert.ok(socket.getSendQueueSize() <= 10_000);

    const other = pair.argo.createSocket({ partner: pair.argo.domain });
    await socket.send('through', other.address());
    assert.equal(String((await once(other, 'message'))[0]), 'through');
    await socket.close();
    const codes = await Promise.all(results);
    assert.deepEqual([...new Set(codes)], ['sent', 'ECANCELED', 'ENOBUFS']);
    assert.deepEqual(await seen(1), [0]);
  });

  it('can be aborted while they wait, which leaves the others in order', async () => {
    await startSink({ ringSize: 1024, paused: true });
    const abort = new AbortController();
    await send(0, 900);
    const sends = [
      send(1, 900, { signal: abort.signal }),
      send(2),
      send(3, 900, { signal: abort.signal }),
      send(4),
    ];
    await isBlocked();
    abort.abort();
    const results = await Promise.allSettled(sends);
    assert.deepEqual(
      results.map(({ reason }) => reason?.name),
      ['AbortError', undefined, 'AbortError', undefined],
    );
    await assert.rejects(send(5, 4, { signal: abort.signal }), { name: 'AbortError' });
    assert.deepEqual(await seen(3), [0, 2, 4]);
  });

  it('that are too large fail once, and those around them go', async () => {
    await startSink({ ringSize: 1024 });
    const results = await Promise.allSettled([
      send(0),
      send(1),
      send(2, 993),
      send(3),
      send(4, 992),
    ]);
    assert.deepEqual(
      results.map(({ reason }) => reason?.code ?? 'ok'),
      ['ok', 'ok', 'EMSGSIZE', 'ok', 'ok'],
    );
    assert.deepEqual(await seen(4), [0, 1, 3, 4]);
  });

  it('are refused where nothing listens', async () => {
    await assert.rejects(send(0), { code: 'ECONNREFUSED', address: pair.to });
    await assert.rejects(socket.send('', { domain: world.nobody, port: 1 }), { code: 'ESRCH' });
  });

  it('that wait are refused when the ring closes', async () => {
    await startSink({ ringSize: 48, paused: true });
    await send(0);
    const refused = assert.rejects(send(1), { code: 'ECONNREFUSED' });
    await pair.peer.run(({ kept }) => kept.sink.close());
    await refused;
  });

  it('of another type are dropped, and the type can be chosen', async () => {
    await startSink({ type: 0 });
    await send(1);
    await pair.argo.createSocket({ partner: pair.to.domain, type: 0 }).send(numbered(2), pair.to);
    assert.deepEqual(await seen(1), [2]);
  });

  it('that answer each other without end leave room for timers, I/O and other sockets', async () => {
    const [echo, other] = range(2).map(() => pair.argo.createSocket({ partner: pair.argo.domain }));
    let [trips, running] = [0, true];
    echo.on('message', (data) => {
      // Without this end, starving the event loop would hang the test and not fail it.
      if (++trips < 1e6 && running) echo.send(data, echo.address());
    });
    const tripsDuring = async (wait) => {
      const before = trips;
      await wait();
      return trips - before;
    };
    await echo.send('again', echo.address());
    await until(() => trips > 100);
    const perTurn = [];
    for (let round = 0; round < 10; round++) {
      perTurn.push(await tripsDuring(() => new Promise(setImmediate)));
      const late = await tripsDuring(() =>
        Promise.all([once(other, 'message'), echo.send('you too', other.address())]),
      );
      assert.ok(late < 50, `the other socket heard after ${late} trips`);
      await Promise.all([sleep(1), fs.promises.stat(__filename)]);
    }
    assert.ok((await tripsDuring(() => sleep(5))) > 0, 'the exchange has ended');
    running = false;
    const most = Math.max(...perTurn);
    assert.ok(most <= 16, `${most} trips in one turn`);
    await sleep(5);
  });

  it('reach a for-await loop no faster than it asks', async () => {
    socket = pair.argo.createSocket({ partner: [pair.to.domain, pair.argo.domain], ringSize: 256 });
    await pair.peer.run(({ argo, kept, numbered, range }, to) => {
      kept.source = argo.createSocket({ partner: to.domain });
      for (const i of range(50)) kept.source.send(numbered(i), to);
    }, socket.address());
    const received = [];
    for await (const { data, from } of socket) {
      assert.equal(from.domain, pair.to.domain);
      if (received.push(data[0]) === 50) break;
      if (received.length > 1) continue;
      await pair.peer.run(({ argo, until }) =>
        until(() => argo.stats().connections[0].blockedOn.length),
      );
      assert.ok((await pair.peer.run(({ kept }) => kept.source.getSendQueueCount())) >= 42);
    }
    assert.deepEqual(received, range(50));
  });
});
