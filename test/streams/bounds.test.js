// What a peer can make our streams hold, in real memory. The server has a small heap.
const assert = require('node:assert/strict');

const { hash, once, outcome, pattern, range, readAll, until } = require('../support/helpers');
const { DATA, SYN, WirePeer } = require('../support/wire-peer');
const { world } = require('../support/world');

const to = { domain: 0, port: 80 };
/** The default window and high-water mark. */
const [WINDOW, HIGH_WATER_MARK] = [512 << 10, 64 << 10];
/** Version 1, with the smallest window. */
const TINY_OFFER = (1 << 16) | (12 << 24);

describe('bounds on streams', () => {
  let bus, server, guest;
  beforeEach(async () => {
    bus = await world.bus();
    const env = { NODE_OPTIONS: '--max-old-space-size=32' };
    server = await world.softwarePlace(bus, 0).actor({ env });
    guest = await bus.open(1);
  });

  /** `handler(stream)` travels as text. */
  const serve = (handler) =>
    server.run(({ argo, kept, listening }, source) => {
      Object.assign(kept, { streams: [], errors: [] });
      const onStream = (stream) => {
        kept.streams.push(stream.on('error', ({ code }) => kept.errors.push(code)));
        (0, eval)(`(${source})`)(stream);
      };
      return listening(argo.createServer(onStream), { port: 80, partner: [1, 2] }).then(() => {});
    }, String(handler));

  const memory = () =>
    server.run(async ({ collectGarbage, sleep }) => {
      for (let i = 0; i < 2; i++) await sleep(5, collectGarbage());
      const { heapUsed, arrayBuffers } = process.memoryUsage();
      return heapUsed + arrayBuffers;
    });

  /** Opens streams by hand, and sends each as many one-byte segments as its window takes. */
  async function drip(ids) {
    const peer = new WirePeer(guest, 5, to);
    for (const id of ids) peer.send(SYN | TINY_OFFER, id);
    const data = pattern(8000);
    const send = async (some) => {
      for (const id of some) {
        for (const byte of data) while (!peer.send(DATA, id, [byte])) await peer.settled();
      }
      await peer.settled();
    };
    // The first is for the compiler's sake.
    await send(ids.slice(0, 2));
    const before = await memory();
    await send(ids.slice(2));
    return { data, each: ((await memory()) - before) / (ids.length - 2) };
  }

  for (const [name, handler] of Object.entries({
    'nobody reads': () => {},
    'is paused, with a listener': (stream) => stream.on('data', () => {}).pause(),
    'is read as text': (stream) => stream.setEncoding('latin1'),
    'was never resumed': (stream) => stream._handle.readStop(),
  })) {
    it(`one-byte segments cost little more than their bytes, on a stream that ${name}`, async () => {
      await serve(handler);
      const { data, each } = await drip(range(8));
      assert.ok(each < 2 * HIGH_WATER_MARK, `${each} bytes each`);
      const read = async ({ kept, hash, until }, size) => {
        const [stream] = kept.streams;
        stream._handle.readStart();
        return hash(Buffer.from(await until(() => stream.read(size)), 'latin1'));
      };
      assert.equal(await server.run(read, data.length), hash(data));
    });
  }

  it('one-byte answers that the peer does not take are bounded too', async () => {
    await serve((stream) => stream.pipe(stream));
    const { each } = await drip(range(8));
    assert.ok(each < 3 * HIGH_WATER_MARK, `${each} bytes each`);
  });

  it('a small answer that waits keeps no larger buffer alive', async () => {
    await serve((stream) => stream.write(Buffer.alloc(1 << 20)));
    await once(
      guest.connect(to).on('error', () => {}),
      'readable',
    );
    const before = await memory();
    await server.run(({ kept: { streams } }) => {
      for (let i = 0; i < 200; i++) streams[0].write(Buffer.alloc(65536).subarray(0, 1));
    });
    const each = ((await memory()) - before) / 200;
    assert.ok(each < 2048, `${each} bytes each`);
  });

  it('a domain that fills streams which nobody reads loses them, and no other does', async () => {
    await serve((stream) => stream.remotePort === 7 && stream.pipe(stream));
    const other = await bus.open(2);
    const fill = (stream) => stream.on('error', () => {}).end(Buffer.alloc(WINDOW / 2));
    const before = await memory();
    const innocent = fill(other.connect(to));
    await once(innocent, 'finish');
    const streams = range(800).map(() => fill(guest.connect(to)));
    await until(() => streams.every((stream) => stream.writableFinished || stream.destroyed));
    assert.equal(String(await readAll(guest.connect({ ...to, localPort: 7 }).end('read'))), 'read');

    const held = (await memory()) - before;
    assert.ok(held > 60 << 20 && held < 96 << 20, `${held >> 20} MiB are held`);
    const [errors, lost] = await server.run(({ kept }) => [
      [...new Set(kept.errors)],
      kept.streams.slice(0, 2).map((stream) => stream.destroyed),
    ]);
    assert.deepEqual([errors, lost], [['ENOBUFS'], [false, true]]);
  });

  it('the budget can be set, is given back, and spares readers, also those that ask for much', async () => {
    const dom0 = await bus.open(0);
    dom0.maxUnreadPerDomain = 700_000;
    assert.throws(() => (dom0.maxUnreadPerDomain = 0), /"maxUnreadPerDomain"/);
    const listener = dom0.createServer().listen({ port: 81, partner: 1 });
    const send = async (size) => {
      guest
        .connect({ ...to, port: 81 })
        .on('error', () => {})
        .end(Buffer.alloc(size));
      return (await once(listener, 'connection'))[0];
    };
    const greedy = await send(4 << 20);
    assert.equal((await until(() => greedy.read(4 << 20))).length, 4 << 20);
    for (let i = 0; i < 3; i++) assert.equal((await readAll(await send(400_000))).length, 400_000);
    const [first, second] = [await send(300_000), await send(300_000)];
    await until(() => dom0.stats().connections.at(-1).state === 'write-only');
    first.read(1);
    await send(300_000);
    assert.deepEqual([await outcome(second), first.destroyed], ['ENOBUFS', false]);
  });
});
