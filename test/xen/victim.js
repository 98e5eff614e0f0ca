// A process that is there to be killed, and the check that it has left nothing.
const assert = require('node:assert/strict');

const { listRings } = require('../..');
const { range, until } = require('../support/helpers');
const { INTERNALS, world } = require('../support/world');
const { setForTest } = require('../support/xen-settings');
const { watchKernelLog } = require('./kernel-log');
const { heldPages } = require('./raw');

const PORTS = 12;

/** It has no handle yet: opening one would reclaim before there is a chance to kill it. */
async function startVictim() {
  return (await world.here()).actor({ library: INTERNALS, env: { XEN_ARGO_TEST_NO_HANDLE: '1' } });
}

/** Runs in the victim: reclaims, and then registers, sends and closes, by default until it is killed. */
async function churn({ kept, library, seeded, sleep }, seed, ports, rounds = Infinity) {
  const random = seeded(seed);
  const argo = (kept.argo ??= await library.open());
  const rings = (kept.rings ??= []);
  while (rounds-- > 0) {
    const port = random(ports);
    rings[port]?.close();
    rings[port] = argo.registerRing({ port, partner: argo.domain, size: 16384 });
    for (let i = 0; i < 4; i++)
      argo.sendv({ to: { domain: argo.domain, port }, data: Buffer.alloc(random(2000)) });
    rings[port].read();
    if (random(8) === 0) await sleep(0);
  }
}

/** Notes what the guest holds now, to compare with later. */
function takeStock() {
  // Linux frees a dead process's granted pages from a timer, ten a second by default.
  setForTest('/sys/module/grant_table/parameters/free_per_iteration', 10_000);
  const pagesBefore = heldPages();
  const newWarnings = watchKernelLog();

  async function assertNothingIsLeft() {
    const argo = await world.open();
    assert.deepEqual(listRings(), []);
    const rings = range(128).map((port) =>
      argo.registerRing({ port, partner: argo.domain, size: 48 }),
    );
    for (const ring of rings) ring.close();
    await until(() => heldPages() <= pagesBefore, 'the held pages to come back');
    assert.deepEqual(newWarnings(), []);
  }
  return { pagesBefore, assertNothingIsLeft };
}

module.exports = { churn, PORTS, startVictim, takeStock };
