const assert = require('node:assert/strict');

const fc = require('fast-check');

const {
  collectGarbage,
  listening,
  once,
  outcome,
  range,
  readAll,
  until,
} = require('../support/helpers');
const { echo } = require('../support/pair');
const {
  ACK,
  CREDIT,
  DATA,
  FIN,
  OFFER,
  PING,
  PONG,
  RST,
  SYN,
  WirePeer,
} = require('../support/wire-peer');
const { world } = require('../support/world');

describe('untrusted peers', () => {
  let dom0, honest, rogue;
  const to = { domain: 0, port: 80 };

  beforeEach(async () => {
    const bus = await world.bus();
    [dom0, honest, rogue] = await Promise.all(range(3).map((id) => bus.open(id)));
  });

  const serve = (options, handler) =>
    listening(dom0.createServer(options, handler), { port: 80, partner: 'any' });
  const assertServed = async () =>
    assert.equal(String(await readAll(honest.connect(to).end('ok'))), 'ok');

  const ring = () => dom0.implementation.ports.withPartner(0x7ff4)[0];
  const backlogOf = (domain) => ring().strays.queues.get(domain)?.size ?? 0;
  const closingOf = (domain) => ring().closingByDomain.get(domain) ?? 0;

  const flags = fc.oneof(
    {
      weight: 8,
      arbitrary: fc.constantFrom(
        DATA,
        DATA,
        SYN,
        SYN | OFFER,
        SYN | OFFER,
        ACK,
        ACK | OFFER,
        RST,
        FIN,
        CREDIT,
        PING,
        PONG,
      ),
    },
    { weight: 1, arbitrary: fc.nat(0xffffffff) },
  );
  const size = fc.constantFrom(0, 0, 0, 0, 1, 4, 4, 100, 40_000);
  const step = fc.oneof(
    {
      weight: 8,
      arbitrary: fc.record({ flags, id: fc.nat(2), size, fill: fc.constantFrom(0, 1, 255) }),
    },
    { weight: 1, arbitrary: fc.record({ raw: fc.uint8Array({ maxLength: 7 }) }) },
    {
      weight: 2,
      arbitrary: fc.record({ act: fc.constantFrom('end', 'destroy', 'pause', 'resume', 'cork') }),
    },
  );
  const steps = fc.array(step, { maxLength: 30, size: 'max' });

  /** Plays the steps, resets every id, and waits until each stream has closed. */
  async function play(peer, sequence, ids, streams) {
    for (const { flags, id, size, fill, raw, act } of sequence) {
      if (act) streams.at(-1)?.[act]();
      else if (raw) peer.sendRaw(raw);
      else peer.send(flags, ids[id], Buffer.alloc(size, fill));
      await new Promise(setImmediate);
    }
    for (const stream of streams) stream.destroy();
    await Promise.all(streams.splice(0).map((stream) => stream.closed || once(stream, 'close')));
  }

  it('cannot crash a server, or reach another connection, with any sequence', async () => {
    const streams = [];
    const server = await serve(
      {},
      (stream) => (echo(stream), stream.remoteDomain === 2 && streams.push(stream)),
    );
    const bystander = honest.connect({ ...to, localPort: 5 });
    await once(bystander, 'connect');
    // The same port and id as the bystander's. Only the domain differs.
    const peer = new WirePeer(rogue, 5, to);
    const ids = [bystander.connection.channel.session.id, 1, 2];

    const property = fc.asyncProperty(steps, async (sequence) => {
      await play(peer, sequence, ids, streams);
      await peer.settled();
      await play(peer, [], ids, streams);
      peer.readAll();
      bystander.write('intact');
      assert.equal(String((await once(bystander, 'data'))[0]), 'intact');
    });
    await fc.assert(property, { seed: 1, numRuns: 400 });
    await until(() => server.connections === 1);
  });

  it('cannot crash a client, or leave it holding a ring, with any sequence', async () => {
    const peer = new WirePeer(rogue, 5, to);
    const send = peer.sendRaw.bind(peer);
    peer.sendRaw = (data) => rogue.notify([to])[0].exists && send(data);
    const property = fc.asyncProperty(
      fc.constantFrom(ACK, ACK | OFFER, PING),
      steps,
      async (answer, sequence) => {
        peer.readAll();
        const stream = dom0.connect({ domain: 2, port: 5, localPort: 80 });
        echo(stream);
        const { id } = peer.readAll().at(-1);
        await play(peer, [{ flags: answer, id: 0, size: 0 }, ...sequence], [id, id, 1], [stream]);
        assert.equal(rogue.notify([to])[0].exists, false);
      },
    );
    await fc.assert(property, { seed: 2, numRuns: 400 });
  });

  it('that ignore the window are cut off, having been held to it', async () => {
    const server = await serve({}, () => {});
    const peer = new WirePeer(rogue, 5, to);
    peer.send(SYN | OFFER, 1);
    const [stream] = await once(server, 'connection');
    const ended = outcome(stream);
    for (let i = 0; i < 50; i++) await peer.settled(peer.send(DATA, 1, Buffer.alloc(60_000)));
    assert.ok(stream.bytesRead <= 640 << 10);
    stream.resume();
    assert.equal(await ended, 'EPROTO');
  });

  it('that flood with SYNs and never read are bounded, and others are served', async () => {
    const server = await serve({ maxConnectionsPerDomain: 100 }, echo);
    // A small ring, so that answers are left owing however many of the SYNs get one.
    const peer = new WirePeer(rogue, 5, to, 8192);
    for (let id = 0; id < 30_000;)
      if (!peer.send(id % 3 ? SYN | OFFER : DATA, id++)) await peer.settled();
    await assertServed();
    await until(() => server.connections === 100 && backlogOf(2) === 0);
    assert.ok(closingOf(2) > 0 && closingOf(2) <= 16_384);
    assert.equal(dom0.state.waiters.size, 1);
  });

  it('that flood with SYNs wait behind their own flood, and others do not', async () => {
    const order = [];
    await serve({ maxConnectionsPerDomain: 9000 }, (stream) =>
      order.push(echo(stream).remoteDomain),
    );
    const peer = new WirePeer(rogue, 5, to);
    for (const id of range(6000)) assert.ok(peer.send(SYN | OFFER, id));
    const stream = honest.connect(to).on('error', () => {});
    await once(stream, 'connect');
    assert.ok(order.indexOf(1) < 2000, `served after ${order.indexOf(1)} of the flood`);
    assert.ok(backlogOf(2) > 0 && backlogOf(2) <= 4096);
    // An RST withdraws a SYN that waits.
    for (const id of range(6000)) while (!peer.send(RST, id)) await peer.settled();
    await peer.settled();
    assert.equal(backlogOf(2), 0);
  });

  it('that are refused without end, and never read, are owed a bounded number of resets', async () => {
    await serve({ maxConnectionsPerDomain: 0 });
    const peer = new WirePeer(rogue, 5, to, 48);
    for (let id = 0; id < 17_000; await until(() => backlogOf(2) === 0)) {
      for (const end = id + 3400; id < end; id++) peer.send(DATA, id);
      await peer.settled();
    }
    assert.equal(closingOf(2), 16_384);
    peer.ring.close();
    await until(() => closingOf(2) === 0 && ring().links.size === 0);
  });

  it('that open and reset in a loop, and never read, leave nothing behind', async () => {
    const streams = [];
    const keepAlive = true;
    const server = await serve({ keepAlive }, (stream) => streams.push(new WeakRef(echo(stream))));
    // Its ring is full after the first ACK.
    const peer = new WirePeer(rogue, 5, to, 48);
    for (let id = 0; id < 2000; id++) {
      for (const flags of [SYN | OFFER, PING, RST]) peer.send(flags, id);
      if (id % 20 === 0) await peer.settled();
    }
    await peer.settled();
    await until(() => server.connections === 0);
    const { links, ticking, channelCount } = ring();
    const left = [links.size, ticking.size, channelCount, backlogOf(2), closingOf(2)];
    assert.deepEqual(left, [0, 0, 0, 0, 0]);
    await until(() => (collectGarbage(), streams.every((stream) => !stream.deref())));
    assert.ok(streams.length > 100);
    await assertServed();
  });

  it('that send a SYN from a port with no ring are ignored', async () => {
    const server = await serve({}, echo);
    const peer = new WirePeer(rogue, 5, to);
    peer.ring.close();
    await peer.settled(peer.send(SYN, 1));
    assert.equal(server.connections, 0);
    await assertServed();
  });

  it('that send a SYN with data, or a frame of another type, are ignored', async () => {
    const server = await serve({}, echo);
    const peer = new WirePeer(rogue, 5, to);
    peer.send(SYN, 1, 'data');
    peer.sendRaw(Uint32Array.of(SYN, 2), 7);
    for (const flags of [RST, CREDIT, PONG]) peer.send(flags, 3);
    await peer.settled();
    assert.deepEqual([server.connections, peer.readAll()], [0, []]);
  });
});
