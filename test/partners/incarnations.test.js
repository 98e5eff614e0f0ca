// What was meant for one domain never reaches the next with its id, and a replaced server is noticed.
const assert = require('node:assert/strict');

const { fillRing, listening, once, outcome, range, sleep, until } = require('../support/helpers');
const { world } = require('../support/world');

const to = { domain: 3, port: 80 };

describe('the next domain with an id', () => {
  let bus, dom0, web;
  beforeEach(async () => {
    bus = await world.bus();
    await bus.createDomain(3, { name: 'web' });
    [dom0, web] = [await bus.open(0), await bus.open(3)];
  });

  /** All in one turn of the event loop, so that domain 0 never sees the id unused. */
  function replace() {
    bus.destroyDomain(3);
    bus.createDomain(3, { name: 'intruder' });
    return bus.open(3);
  }
  const eavesdrop = async () => (await replace()).registerRing({ port: 80, partner: 0 });

  it('gets none of the connects that were queued', async () => {
    const first = web.registerRing({ port: 80, partner: 0 });
    const streams = range(8).map(() => dom0.connect({ host: 'web.argo', port: 80 }).end('secret'));
    await once(first, 'readable');
    const ring = await eavesdrop();
    const outcomes = await Promise.all(streams.map(outcome));
    assert.deepEqual([outcomes, ring.read()], [['ECONNREFUSED', ...Array(7).fill('ESRCH')], null]);
  });

  it('gets a connect that is made afterwards, while older ones are still queued', async () => {
    web.registerRing({ port: 80, partner: 0 });
    range(3).forEach(() => outcome(dom0.connect(to)));
    const next = await replace();
    await listening(
      next.createServer((stream) => stream.end('new')),
      { port: 80, partner: 0 },
    );
    assert.equal(String(await dom0.connect(to).toArray()), 'new');
  });

  it('gets no connect that was waiting for the id', async () => {
    const stream = dom0.connect({ ...to, wait: true });
    const ended = outcome(stream);
    await once(stream, 'connectionAttemptFailed');
    const ring = await eavesdrop();
    assert.deepEqual([await ended, ring.read()], ['ESRCH', null]);
  });

  for (const partner of [3, 'any']) {
    it(`gets none of the datagrams that a socket for ${partner} had queued, but later ones`, async () => {
      web.registerRing({ port: 80, partner: 0, size: 48 });
      const socket = dom0.createSocket({ partner });
      const sent = Promise.allSettled(range(3).map(() => socket.send('secret', to)));
      await until(() => dom0.stats().connections[0].blockedOn.length > 0);
      const ring = await eavesdrop();
      await socket.send('new', to);
      assert.deepEqual(
        (await sent).map(({ reason }) => reason?.code),
        [undefined, 'ESRCH', 'ESRCH'],
      );
      assert.deepEqual([String(ring.read().data), ring.read()], ['new', null]);
    });

    it(`gets nothing that is written to an open stream of a server for ${partner}`, async () => {
      const server = await listening(dom0.createServer(), { port: 1, partner });
      outcome(web.connect({ domain: 0, port: 1, localPort: 80 }));
      const [stream] = await once(server, 'connection');
      const ended = outcome(stream.resume());
      const ring = await eavesdrop();
      stream.write('secret');
      assert.deepEqual([await ended, ring.read()], ['ECONNRESET', null]);
    });
  }
});

describe('a client that waits in silence', () => {
  const hold = ({ argo, listening }) =>
    listening(
      argo.createServer((stream) => stream.on('error', () => {})),
      { port: 80, partner: 0 },
    ).then(() => {});

  async function connect(argo, count, options) {
    const streams = range(count).map(() => argo.connect({ ...to, ...options }).resume());
    await Promise.all(streams.map((stream) => once(stream, 'connect')));
    return streams;
  }

  it('fails when its server is killed and replaced at once', async () => {
    const bus = await world.bus();
    const place = world.softwarePlace(bus, 3);
    const [first, second] = await Promise.all([place.actor(), place.actor()]);
    await first.run(hold);
    const argo = await bus.open(0);
    const ended = Promise.all((await connect(argo, 20)).map(outcome));
    await first.kill();
    await second.run(hold);
    // A busy new connection on the same ring must not hide the old ones' fate.
    const [busy] = await connect(argo, 1);
    const timer = setInterval(() => busy.write('x'), 10);
    world.after(() => (clearInterval(timer), busy.destroy()));
    assert.deepEqual(await ended, Array(20).fill('ECONNRESET'));
  });

  it("fails when its server's reset found no room, and another listens there", async () => {
    const bus = await world.bus();
    const [argo, first, second] = [await bus.open(0), await bus.open(3), await bus.open(3)];
    await hold({ argo: first, listening });
    const [stream] = await connect(argo, 1, { ringSize: 4096 });
    fillRing(first, { domain: 0, port: stream.localPort }, Buffer.alloc(0));
    first.close();
    await hold({ argo: second, listening });
    assert.equal(await outcome(stream), 'ECONNRESET');
  });

  it('is not reset for asking a server that then closes cleanly', async () => {
    const bus = await world.bus();
    const actor = await world.softwarePlace(bus, 3).actor();
    await actor.run(async ({ argo, listening }) => {
      const server = argo.createServer({ resetOnDestroy: false }, (stream) =>
        setTimeout(() => {
          Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1600);
          stream.end().destroy();
        }, 10),
      );
      await listening(server, { port: 80, partner: 0 });
    });
    const [stream] = await connect(await bus.open(0), 1, { allowHalfOpen: true });
    const ended = outcome(stream);
    await once(stream, 'end');
    await sleep(1200);
    stream.end();
    assert.equal(await ended, 'clean');
  });
});

describe('a bus that is as strict as Xen', () => {
  it('keeps names from guests, in other processes too', async () => {
    const bus = await world.bus({ guestNames: false });
    await bus.createDomain(3, { name: 'web' });
    assert.equal(await (await bus.open(0)).lookup('web'), 3);
    const guest = await world.softwarePlace(bus, 3).actor();
    const refusal = { code: 'EACCES', message: /may not read the names.*Ids work/ };
    await assert.rejects(
      guest.run(({ argo }) => argo.lookup('web')),
      refusal,
    );
    const server = (await bus.open(3)).createServer();
    await assert.rejects(listening(server, { port: 1, partner: 'each' }), refusal);
  });

  it('keeps guests apart, but not from domain 0 or themselves', async () => {
    const bus = await world.bus({ silo: true });
    const [dom0, one, other] = [await bus.open(0), await bus.open(1), await bus.open(3)];
    const ring = other.registerRing({ port: 80, partner: 'any' });
    const [refusal, data] = [{ code: 'EPERM', message: /SILO/ }, Buffer.of(1)];
    assert.throws(() => one.registerRing({ port: 1, partner: 3 }), refusal);
    assert.throws(() => one.sendv({ to, data }), refusal);
    assert.throws(() => one.notify([to]), refusal);
    await assert.rejects(once(one.connect(to), 'connect'), refusal);
    for (const argo of [dom0, other]) argo.sendv({ to, data });
    assert.deepEqual([ring.read().from.domain, ring.read().from.domain], [0, 3]);
  });
});

describe("a restored guest's new processes", () => {
  const PRINT = "require('.').open().then((argo) => console.log(argo.domain))";

  it('are in its new domain, though they inherit the old id', async () => {
    const bus = await world.bus();
    const place = world.softwarePlace(bus, 3);
    const parent = await place.actor();
    const ofChild = ({ require }, code) =>
      Number(require('node:child_process').execFileSync(process.execPath, ['-e', code]));
    await bus.restoreDomain(3, 9);
    await bus.restoreDomain(9, 12);
    assert.equal((await place.run('node', ['-e', PRINT])).stdout, '12\n');
    await assert.rejects(bus.open(3), { code: 'ESRCH' });

    await bus.createDomain(3);
    await until(() => parent.run(({ argo }) => argo.domain === 12));
    assert.equal(await parent.run(ofChild, PRINT), 12);
    assert.equal((await place.run('node', ['-e', PRINT])).stdout, '3\n');
  });
});
