// What every backend must do, by lib/backends/contract.ts.
const assert = require('node:assert/strict');
const { errno } = require('node:os').constants;

const { hash, pattern, range, sleep } = require('./helpers');
const { INTERNALS, world } = require('./world');

/** Runs in a process of the domain concerned, with build/internals.js. */
function openRingBackend({ RingContext, RingBackend, openHypervisor }) {
  const { XEN_ARGO_BACKEND: backend = 'auto', XEN_ARGO_BUS: bus, XEN_ARGO_DOMAIN } = process.env;
  const choice = { backend, bus, domain: Number(XEN_ARGO_DOMAIN), wakeUps: 'auto' };
  return new RingBackend(new RingContext(openHypervisor(choice)));
}

/** A BackendProbe in another process, whose methods all return promises. */
async function probeIn(actor, domain, open = openRingBackend) {
  await actor.run(async ({ kept, require }, source) => {
    const backend = await (0, eval)(`(${source})`)(require('../../build/internals'));
    kept.probe = new (require('./backend-probe').BackendProbe)(backend);
  }, String(open));
  // In JSON, an argument that is left out becomes null.
  const call = ({ kept }, name, args) => kept.probe[name](...args.map((arg) => arg ?? undefined));
  const method = (name) => (name === 'then' ? undefined : (...args) => actor.run(call, name, args));
  return new Proxy({ domain }, { get: (own, name) => own[name] ?? method(name) });
}

/**
 * Call it in a `describe`. `getSides` resolves to the client's and then the server's `{ place, open }`,
 * in two domains. `open(internals)` travels as text and gives a backend, by default that on rings.
 * A side's `carrier` is another process that answers keep-alives for it, if there is one. A client
 * with `isDriver` has half-close and resets, though it is not `extended`.
 * To try two kinds of backend in both roles, call it twice.
 */
function backendSuite(getSides) {
  let sides, actors, client, server, to, back, extended, tellsEnds, big;
  const hashOf = (size, seed) => hash(pattern(size, seed));

  before(async () => {
    sides = await getSides();
    // Over twice what the two ends can hold.
    big = (sides.some(({ isDriver }) => isDriver) ? 4 : 12) << 20;
    const options = () => ({
      lasting: true,
      library: INTERNALS,
      env: { XEN_ARGO_TEST_NO_HANDLE: '1' },
    });
    actors = await Promise.all(sides.map(({ place }) => place.actor(options())));
  });
  after(() => Promise.all(actors?.map((actor) => actor.kill()) ?? []));

  beforeEach(async () => {
    const probes = sides.map(({ place, open }, i) => probeIn(actors[i], place.id, open));
    [client, server] = await Promise.all(probes);
    to = { domain: server.domain, port: world.port() };
    back = { domain: client.domain, port: world.port() };
    const both = await Promise.all([client.capabilities(), server.capabilities()]);
    extended = both.every(({ halfClose }) => halfClose);
    tellsEnds = extended || sides[0].isDriver;
  });
  afterEach(async () => {
    assert.deepEqual(await Promise.all([client.finish(), server.finish()]), [[], []]);
  });

  const listen = (options) => server.listen(to.port, client.domain, options);

  async function connected(options) {
    const near = await client.connect(to, options);
    assert.equal((await client.describe(near)).first, 'open');
    return [near, await server.accepted()];
  }

  async function streams(options) {
    await listen(options);
    return connected();
  }

  describe('connecting', () => {
    it("gives each end the other's address, and agrees on the extensions", async () => {
      const [near, far] = await streams();
      const ours = await client.describe(near);
      const common = { first: 'open', extended, unsent: 0 };
      assert.deepEqual(ours, { ...common, remote: to, localPort: ours.localPort });
      const remote = { domain: client.domain, port: ours.localPort };
      assert.deepEqual(await server.describe(far), { ...common, remote, localPort: to.port });
    });

    it('uses a local port that is asked for, and only once', async () => {
      await listen();
      const [, far] = await connected({ localPort: back.port });
      assert.deepEqual((await server.describe(far)).remote, back);
      const second = await client.connect(to, { localPort: back.port });
      assert.match((await client.describe(second)).first, /^(EADDRINUSE|EEXIST)$/);
    });

    it('is refused with no listener, by an acceptor, and by a domain that is not there', async () => {
      const outcome = async (address) => client.events(await client.connect(address));
      assert.deepEqual(await outcome(to), ['ECONNREFUSED']);
      assert.deepEqual(await outcome({ ...to, domain: world.nobody }), ['ESRCH']);
      await listen({ refuse: true });
      // The driver can refuse only by accepting and closing.
      const { halfClose } = await server.capabilities();
      assert.match(String(await outcome(to)), halfClose ? /^ECONNREFUSED$/ : /E[A-Z]+$/);
    });

    it('20 at once each get their own bytes back', async () => {
      await listen({ echo: true });
      assert.equal(await client.callMany(to, 20), 20);
    });
  });

  describe('a listener', () => {
    it('takes its port and partner until it is closed', async () => {
      const first = await listen();
      await assert.rejects(listen(), { code: /^(EADDRINUSE|EEXIST)$/ });
      await server.unlisten(first);
      assert.deepEqual(await client.events(await client.connect(to)), ['ECONNREFUSED']);
      await streams();
    });

    it('leaves its connections open when it closes, and can be opened again beside them', async () => {
      const listener = await listen({ echo: true });
      const [near] = await connected();
      await server.unlisten(listener);
      await client.write(near, 100, 1);
      assert.equal(await client.received(near, 100), hashOf(100, 1));
      assert.match(String(await client.events(await client.connect(to))), /E[A-Z]+$/);
      await streams();
    });
  });

  describe('data', () => {
    it('arrives whole in both directions at once, however it is cut', async () => {
      const [near, far] = await streams();
      await Promise.all([client.write(near, 1_500_001, 1, 9), server.write(far, 300_000, 2, 1000)]);
      assert.equal(await server.received(far, 1_500_001), hashOf(1_500_001, 1));
      assert.equal(await client.received(near, 300_000), hashOf(300_000, 2));
    });

    for (const role of ['client', 'server']) {
      it(`is held back, and not lost, while the ${role} is not reading`, async () => {
        const [near, far] = await streams();
        const ends = [
          [client, near],
          [server, far],
        ];
        const [[reader, from], [writer, into]] = role === 'client' ? ends : ends.reverse();
        await reader.setReading(from, false);
        assert.equal(await writer.startWrite(into, big, 3), false);
        assert.ok((await writer.stuck(into)) > 0);
        assert.ok((await reader.size(from)) < big / 2);
        await reader.setReading(from, true);
        await writer.written(into);
        assert.equal(await reader.received(from, big), hashOf(big, 3));
      });
    }
  });

  describe('ending', () => {
    it('comes after all the data, and with half-close leaves the other direction open', async () => {
      const [near, far] = await streams();
      await client.write(near, 200_000, 4);
      await client.shutdown(near);
      assert.deepEqual((await server.events(far, 'end')).slice(0, 2), ['open', 'end']);
      assert.equal(await server.received(far, 0), hashOf(200_000, 4));
      if (tellsEnds) {
        await server.write(far, 1000, 5);
        await server.shutdown(far);
        assert.equal(await client.received(near, 1000), hashOf(1000, 5));
      }
      const last = tellsEnds ? ['shutdown', 'closed'] : ['EPIPE'];
      assert.deepEqual(await server.events(far), ['open', 'end', ...last]);
      assert.deepEqual(await client.events(near), ['open', 'shutdown', 'end', 'closed']);
    });

    it("close('end') is a clean end, seen even while reading is off", async () => {
      const [near, far] = await streams({ reading: false });
      await client.write(near, 1000, 6);
      await client.close(near, 'end');
      assert.deepEqual((await server.events(far, 'end')).slice(0, 2), ['open', 'end']);
      assert.equal(await server.received(far, 0), hashOf(1000, 6));
    });

    it("close('reset') comes after all that was written", async () => {
      const [near, far] = await streams();
      await server.write(far, 50_000, 7);
      await server.close(far, 'reset');
      const last = tellsEnds ? ['ECONNRESET'] : ['end', 'EPIPE'];
      assert.deepEqual(await client.events(near), ['open', ...last]);
      assert.equal(await client.received(near, 0), hashOf(50_000, 7));
    });

    it("close('abort') fails a write that is waiting at the other end", async () => {
      const [near, far] = await streams({ reading: false });
      await client.startWrite(near, big, 8);
      await client.stuck(near);
      await server.close(far, 'abort');
      assert.match((await client.events(near)).at(-1), /^(ECONNRESET|EPIPE)$/);
    });

    it('leaves a channel that does nothing, and its neighbour working', async () => {
      const [near, far] = await streams({ echo: true });
      const [neighbour] = await connected();
      await client.close(near, 'abort');
      await server.events(far);
      await Promise.all([client.misuse(near), server.misuse(far)]);
      await client.write(neighbour, 10, 9);
      assert.equal(await client.received(neighbour, 10), hashOf(10, 9));
      assert.deepEqual([await client.size(near), await server.size(far)], [0, 0]);
    });

    it('closing the backend ends its connections and frees its ports', async () => {
      const [near] = await streams();
      await server.finish();
      assert.match((await client.events(near)).at(-1), /^(ECONNRESET|EPIPE)$/);
      assert.deepEqual(await client.events(await client.connect(to)), ['ECONNREFUSED']);
      await assert.rejects(listen(), { code: 'EBADF' });
    });

    it('keep-alive finds a frozen peer, where both ends have it, and else does nothing', async () => {
      await listen();
      const [near] = await connected({ keepAlive: [500, 500] });
      const peer = sides[1].carrier ?? actors[1];
      peer.signal('SIGSTOP');
      try {
        if (!extended) await sleep(1500);
        const events = await client.events(near, extended ? undefined : 'open');
        assert.deepEqual(events, extended ? ['open', 'ETIMEDOUT'] : ['open']);
      } finally {
        peer.signal('SIGCONT');
      }
    });
  });

  describe('datagrams', () => {
    const bindBoth = async (options) => [
      await client.bind(back.port, server.domain),
      await server.bind(to.port, client.domain, options),
    ];
    const expected = (sizes) => sizes.map((size, i) => ({ hash: hashOf(size, i), from: back }));

    it('wait while reading is off, can be read one by one, and keep their order', async () => {
      const [near, far] = await bindBoth();
      const sizes = [0, 1, 64, 5000, 17];
      assert.deepEqual(await client.send(near, to, sizes), sizes);
      assert.deepEqual(await server.messages(far, 0), []);
      assert.deepEqual(await server.read(far), expected(sizes)[0]);
      await server.setPortReading(far, true);
      assert.deepEqual(await server.messages(far, 4), expected(sizes).slice(1));
    });

    it('hold up their sender at a full ring, and go on when there is room', async () => {
      const [near, far] = await bindBoth({ size: 4000 });
      const sizes = range(300).map((i) => 100 + i);
      const sent = await client.send(near, to, sizes, false);
      assert.ok(sent.length > 0 && sent.length < 40);
      assert.deepEqual(await client.withdraw(near, to), [true, false, false]);
      const again = client.send(near, to, sizes);
      await server.setPortReading(far, true);
      assert.deepEqual(await again, sizes);
      const all = [...expected(sent), ...expected(sizes)];
      assert.deepEqual(await server.messages(far, all.length), all);
    });

    it('give an error for each that cannot go, also to a sender that waits', async () => {
      const [near, far] = await bindBoth({ size: 4000 });
      assert.deepEqual(await client.send(near, to, [1, 5000, 2]), [1, -errno.EMSGSIZE, 2]);
      await client.send(near, to, [3000]);
      const waiting = client.send(near, to, [3000]);
      await server.unbind(far);
      assert.deepEqual(await waiting, [-errno.ECONNREFUSED]);
      await server.bind(to.port, client.domain);
      await assert.rejects(server.bind(to.port, client.domain), { code: /^(EADDRINUSE|EEXIST)$/ });
    });

    it('of another type are dropped, and such a port is bound or refused', async () => {
      const [near, far] = await bindBoth();
      const bindOther = client.bind(world.port(), server.domain, { type: 7 });
      if ((await client.capabilities()).messageTypes) await client.send(await bindOther, to, [9]);
      else await assert.rejects(bindOther, { code: 'ENOTSUP' });
      await client.send(near, to, [3]);
      assert.deepEqual(await server.read(far), expected([3])[0]);
    });
  });
}

module.exports = { openRingBackend, backendSuite };
