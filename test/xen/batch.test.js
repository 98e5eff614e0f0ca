// What keeps a multicall from reordering. Each test interferes at the worst moment.
const assert = require('node:assert/strict');

const { openHypervisor } = require('../../build/internals');
const { numbered, range } = require('../support/helpers');
const { world } = require('../support/world');
const { rawSend } = require('./raw');

describe('batched sends', () => {
  let argo, socket, to, ring, batches, beforeBatch;
  const readAll = () => range(1000).flatMap(() => ring.read()?.data.readUInt32LE() ?? []);
  // Where the ring is nearly full, the large one is refused and the small ones after it fit.
  const sendMixed = () => [4, 2000, 4, 4].map((size, i) => socket.send(numbered(i, size), to));

  beforeEach(async () => {
    argo = await world.open();
    to = { domain: argo.domain, port: world.port() };
    ring = argo.registerRing({ port: to.port, partner: argo.domain, size: 4096 });
    socket = argo.createSocket({ partner: argo.domain });
    batches = 0;
    beforeBatch = () => {};
    const { privcmd } = argo.state.hypervisor;
    const sendBatch = privcmd.sendBatch.bind(privcmd);
    Object.defineProperty(privcmd, 'sendBatch', {
      value: (...args) => (batches++, beforeBatch(...args), sendBatch(...args)),
    });
  });

  it('carry the sends of one tick in one multicall', async () => {
    await Promise.all(range(100).map((i) => socket.send(numbered(i), to)));
    assert.deepEqual([batches, readAll()], [1, range(100)]);
  });

  it('are not used on a wildcard ring, whose room any domain can take', async () => {
    ring.close();
    ring = argo.registerRing({ port: to.port, partner: 'any' });
    await Promise.all(range(100).map((i) => socket.send(numbered(i), to)));
    assert.deepEqual([batches, readAll()], [0, range(100)]);
  });

  it('are used only while the handle is alone in its domain', async () => {
    const send = () => Promise.all(range(50).map((i) => socket.send(numbered(i), to)));
    const rival = await world.open();
    await send();
    assert.deepEqual([batches, readAll()], [0, range(50)]);
    await rival.close();
    await send();
    assert.deepEqual([batches, readAll()], [1, range(50)]);
  });

  it('take their address from a page that Linux cannot move, and make a new handle wait', async () => {
    let waited;
    beforeBatch = (address, _, staging) => {
      assert.equal(address.buffer, staging.buffer);
      const start = performance.now();
      const rival = openHypervisor({ backend: 'xen', wakeUps: 'polling' });
      waited = performance.now() - start;
      rival.close();
    };
    await Promise.all(sendMixed());
    assert.ok(waited >= 250);
    assert.deepEqual(readAll(), [0, 1, 2, 3]);
  });

  it('fail a message that an unknown sender squeezed out, and do not send it late', async () => {
    beforeBatch = () => rawSend(to.port, numbered(99, 3000));
    const results = await Promise.allSettled(sendMixed());
    assert.deepEqual(
      results.map(({ reason }) => reason?.code),
      [undefined, 'ENOBUFS', undefined, undefined],
    );
    assert.deepEqual(readAll(), [99, 0, 2, 3]);
  });
});
