const assert = require('node:assert/strict');

const { listening, once, range, readAll } = require('../support/helpers');
const { echo } = require('../support/pair');
const { soak } = require('../support/soak');
const { world } = require('../support/world');

describe('scale', () => {
  it('1,000 connections are open at once on one listener, and the 129th of a domain is explained', async () => {
    const bus = await world.bus();
    const [dom0, ...guests] = await Promise.all(range(9).map((id) => bus.open(id)));
    const server = await listening(dom0.createServer(echo), { port: 80, partner: 'any' });
    const connect = (guest) => guest.connect({ domain: 0, port: 80, ringSize: 4096 });
    const streams = range(1000).map((i) => connect(guests[i >> 7]));
    await Promise.all(streams.map((stream) => once(stream, 'connect')));
    assert.equal(
      await new Promise((resolve) => server.getConnections((_, count) => resolve(count))),
      1000,
    );
    await assert.rejects(once(connect(guests[0]), 'connect'), {
      code: 'ENOSPC',
      message: /128 rings/,
    });
    const answers = await Promise.all(streams.map((stream, i) => readAll(stream.end(String(i)))));
    assert.deepEqual(answers.map(Number), range(1000));
  });

  it('a short soak, with connections dropped unread, leaves nothing behind', async function () {
    this.timeout(120_000);
    const { received, faults, stages } = await soak(100_000, 2000);
    assert.deepEqual([received, faults], [100_000, 0]);
    for (const side of ['server', 'client']) {
      const [early, last] = [stages[2][side], stages[9][side]];
      assert.deepEqual([last.descriptors, last.mappings], [early.descriptors, early.mappings]);
      // Keeping the unread data would add 28 MB.
      assert.ok(
        last.heap < early.heap + 2e6,
        `the ${side} grew by ${last.heap - early.heap} bytes`,
      );
    }
  });
});
