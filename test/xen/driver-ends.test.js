// Runs in dom0: how a stream ends between two processes of ours on the driver, in a PV and a PVH guest.
const assert = require('node:assert/strict');

const { hash, pattern, sleep } = require('../support/helpers');
const { world } = require('../support/world');
const { driverGuest, watchGuestLog } = require('./driver-guests');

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

describe('between two ends of ours on the driver', () => {
  const sides = [];

  before(async () => {
    const start = async (kind) => {
      const place = await driverGuest(kind, world.createDomain);
      sides.push({ kind, place, trouble: await watchGuestLog(place) });
    };
    await Promise.all(['restricted', 'lockdown'].map(start));
    sides.sort((a, b) => b.kind.localeCompare(a.kind));
  });
  beforeEach(() =>
    Promise.all(
      sides.map(async (side) => {
        if (side.actor && !side.actor.dead) await side.actor.run((context) => context.reopen());
        else side.actor = await side.place.actor({ ...world.ordinaryUser, lasting: true });
      }),
    ),
  );
  after(async () => {
    const trouble = await Promise.all(sides.map((side) => side.trouble()));
    await Promise.all(sides.map(({ place }) => place.destroy()));
    assert.deepEqual(trouble.flat(), []);
  });

  async function listening() {
    const [client, server] = sides;
    const port = world.port();
    await server.actor.run(listen, { port, partner: client.place.id });
    return { domain: server.place.id, port };
  }

  for (const role of ['client', 'server']) {
    /** Resolves to the sender and the reader. */
    async function connected(options) {
      const actors = sides.map(({ actor }) => actor);
      await actors[0].run(takeStream, { ...(await listening()), ...options });
      await actors[1].run(takeStream);
      return role === 'client' ? actors : actors.reverse();
    }

    describe(`what the ${role} sends`, () => {
      it('arrives whole at a reader that starts after the sender has exited', async () => {
        const [sender, reader] = await connected();
        await sender.run(write, 1200 << 10);
        await sender.run(end);
        await sender.kill();
        assert.deepEqual(await reader.run(read), [hash(pattern(1200 << 10)), 'end']);
      });

      for (const localPort of [undefined, 12_222]) {
        it(`arrives whole at a process that was stopped, with localPort ${localPort}`, async () => {
          const [sender, reader] = await connected({ localPort });
          reader.signal('SIGSTOP');
          await sleep(300);
          await sender.run(write, 60_000);
          const ended = sender.run(end);
          await sleep(BEYOND_CLOSE_DELAY_MS);
          reader.signal('SIGCONT');
          await ended;
          assert.deepEqual(await reader.run(read), [hash(pattern(60_000)), 'end']);
        });
      }

      it('can be answered after its end, and both then close cleanly', async () => {
        const [sender, reader] = await connected();
        await sender.run(end);
        assert.deepEqual(await reader.run(read), [hash(''), 'end']);
        await reader.run(write, 100_000);
        await reader.run(end);
        assert.deepEqual(await sender.run(read), [hash(pattern(100_000)), 'end']);
        const outcomes = [sender, reader].map((actor) => actor.run(({ kept }) => kept.outcome));
        assert.deepEqual(await Promise.all(outcomes), ['clean', 'clean']);
      });

      it('is followed by an error if the sender destroys the stream', async () => {
        const [sender, reader] = await connected();
        const result = reader.run(read);
        await sender.run(write, 200_000);
        await sender.run(({ kept }) => void kept.stream.destroy());
        assert.deepEqual(await result, [hash(pattern(200_000)), 'ECONNRESET']);
      });

      it('is followed by an error if the sender is killed', async () => {
        const [sender, reader] = await connected();
        const result = reader.run(read);
        await sender.run(write, 1000);
        await sender.kill();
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
});
