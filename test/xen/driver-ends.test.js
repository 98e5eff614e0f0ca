// Runs in dom0: how a stream ends between a client on the driver, in a PV guest, and a server of ours.
const assert = require('node:assert/strict');

const { hash, once, pattern, sleep } = require('../support/helpers');
const { world } = require('../support/world');
const { sharedGuest, watchGuestLog } = require('./driver-guests');

/** Longer than a sender waits for a C program that has not answered. */
const BEYOND_CLOSE_DELAY_MS = 2500;

// These travel as text.

async function listen({ argo, kept, listening, once }, at) {
  const server = await listening(argo.createServer({ allowHalfOpen: true }), at);
  kept.accepted = once(server, 'connection').then(([stream]) => stream);
}

async function takeStream({ argo, kept, once, outcome }, to) {
  kept.stream = to ? argo.connect({ ...to, allowHalfOpen: true }) : await kept.accepted;
  kept.outcome = outcome(kept.stream);
  kept.ended = new Promise((resolve) => kept.stream.on('end', () => resolve('end')));
  if (to) await once(kept.stream, 'connect');
}

const write = ({ kept, pattern }, size) =>
  new Promise((resolve) => kept.stream.write(pattern(size), () => resolve()));

const end = ({ kept, once }) => once(kept.stream.end(), 'finish').then(() => {});

/** Resolves to the hash of what has come, and 'end' or the code of an error. */
function read({ kept: { stream, ended, outcome }, hash }) {
  const chunks = [];
  stream.on('data', (chunk) => chunks.push(chunk));
  return Promise.race([ended, outcome]).then((how) => [hash(Buffer.concat(chunks)), how]);
}

/** Starts an actor in each place before each test, unless the last one lives. */
function withActors(getSides) {
  const sides = [];
  before(async () => sides.push(...(await getSides())));
  beforeEach(() =>
    Promise.all(
      sides.map(async (side) => {
        if (side.actor && !side.actor.dead) await side.actor.run((context) => context.reopen());
        else side.actor = await side.place.actor({ ...side.user, lasting: true });
      }),
    ),
  );
  after(async () => {
    await Promise.all(sides.map(({ actor }) => actor?.kill()));
    assert.deepEqual((await Promise.all(sides.map((side) => side.trouble?.() ?? []))).flat(), []);
  });
  return sides;
}

async function onDriver(kind) {
  const place = await sharedGuest(kind);
  return { place, user: world.ordinaryUser, trouble: await watchGuestLog(place) };
}

const SERVERS = {
  driver: () => onDriver('lockdown'),
  xen: async () => ({ place: await world.here() }),
};

for (const [backend, server] of Object.entries(SERVERS)) {
  describe(`between a client on 'driver' and a server on '${backend}'`, () => {
    const sides = withActors(() => Promise.all([onDriver('restricted'), server()]));

    async function listening(port = world.port()) {
      const [client, server] = sides;
      await server.actor.run(listen, { port, partner: client.place.id });
      return { domain: server.place.id, port };
    }

    /** Resolves to the sender and the reader. */
    async function connected(role, options) {
      const actors = sides.map(({ actor }) => actor);
      await actors[0].run(takeStream, { ...(await listening()), ...options });
      await actors[1].run(takeStream);
      return role === 'client' ? actors : actors.reverse();
    }

    for (const role of ['client', 'server']) {
      describe(`what the ${role} sends`, () => {
        it('arrives whole at a reader that starts after the sender has exited', async () => {
          // Beyond what the driver's backend reads ahead, or within the window of 'xen'.
          const size = (role === 'client' && backend === 'xen' ? 500 : 1200) << 10;
          const [sender, reader] = await connected(role);
          await sender.run(write, size);
          await sender.run(end);
          await sender.kill();
          assert.deepEqual(await reader.run(read), [hash(pattern(size)), 'end']);
        });

        const localPort = role === 'client' ? 12_222 : undefined;
        it(`arrives whole at a process that was stopped, with localPort ${localPort}`, async () => {
          const [sender, reader] = await connected(role, { localPort });
          reader.signal('SIGSTOP');
          await sleep(300);
          await sender.run(write, 60_000);
          const ended = sender.run(end);
          await sleep(BEYOND_CLOSE_DELAY_MS);
          reader.signal('SIGCONT');
          await ended;
          assert.deepEqual(await reader.run(read), [hash(pattern(60_000)), 'end']);
        });

        it('can be answered after its end, and both then close cleanly', async () => {
          const [sender, reader] = await connected(role);
          await sender.run(end);
          assert.deepEqual(await reader.run(read), [hash(''), 'end']);
          await reader.run(write, 100_000);
          await reader.run(end);
          assert.deepEqual(await sender.run(read), [hash(pattern(100_000)), 'end']);
          const outcomes = [sender, reader].map((actor) => actor.run(({ kept }) => kept.outcome));
          assert.deepEqual(await Promise.all(outcomes), ['clean', 'clean']);
        });

        it('is followed by an error if the sender destroys the stream', async () => {
          const [sender, reader] = await connected(role);
          const result = reader.run(read);
          await sender.run(write, 200_000);
          await sender.run(({ kept }) => void kept.stream.destroy());
          assert.deepEqual(await result, [hash(pattern(200_000)), 'ECONNRESET']);
        });

        it('is followed by an error if the sender is killed', async () => {
          const [sender, reader] = await connected(role);
          const result = reader.run(read);
          await sender.run(write, 1000);
          await sender.kill();
          // Rings on 'xen' stay until they are reclaimed.
          if (backend === 'xen') await world.open();
          assert.equal((await result)[1], 'ECONNRESET');
        });
      });
    }

    it('a client that ends before it has connected gives a clean end', async () => {
      const [client, server] = sides.map(({ actor }) => actor);
      await client.run(({ argo }, to) => void argo.connect(to).end('early'), await listening());
      await server.run(takeStream);
      assert.deepEqual(await server.run(read), [hash('early'), 'end']);
    });

    if (backend !== 'xen') return;

    it('a server that is killed and replaced unseen gives an error', async () => {
      const [sender, reader] = await connected('server');
      const port = await sender.run(({ kept }) => kept.stream.localPort);
      reader.signal('SIGSTOP');
      await sender.kill();
      const successor = (await world.open()).createServer();
      await once(successor.listen({ port, partner: sides[0].place.id }), 'listening');
      reader.signal('SIGCONT');
      assert.deepEqual(await reader.run(read), [hash(''), 'ECONNRESET']);
    });

    it('a server that crashes gives an error', async () => {
      const [sender, reader] = await connected('server');
      const result = reader.run(read);
      await sender.run(write, 1000);
      await assert.rejects(sender.run(() => process.exit(1)));
      assert.equal((await result)[1], 'ECONNRESET');
    });
  });
}
