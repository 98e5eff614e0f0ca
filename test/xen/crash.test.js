const assert = require('node:assert/strict');
const fs = require('node:fs');

const { listRings, reclaimRings } = require('../..');
const { numbered, range, seeded, sleep, until } = require('../support/helpers');
const { world } = require('../support/world');
const { guestType, setForTest } = require('../support/xen-settings');
const { flood, heldPages, kernelWarnings, startHog } = require('./raw');

const CYCLES = Number(process.env.XEN_ARGO_TEST_CYCLES ?? 3);
const PORTS = 12;

/** Runs in the victim: reclaims, registers, sends and closes until it is killed. */
async function churn({ library, seeded, sleep }, seed, ports) {
  const random = seeded(seed);
  const argo = await library.open();
  const rings = [];
  for (;;) {
    const port = random(ports);
    rings[port]?.close();
    rings[port] = argo.registerRing({ port, partner: argo.domain, size: 16384 });
    for (let i = 0; i < 4; i++)
      argo.sendv({ to: { domain: argo.domain, port }, data: Buffer.alloc(random(2000)) });
    rings[port].read();
    if (random(8) === 0) await sleep(0);
  }
}

/** Runs in the victim: it kills itself on entering, or leaving, a method of the backend. */
function dieAt({ require }, [className, method, when]) {
  const { prototype } = require('../../dist/bundle').internals[className];
  const original = prototype[method];
  prototype[method] = function (...args) {
    if (when === 'after') original.apply(this, args);
    process.kill(process.pid, 'SIGKILL');
  };
}

describe('crashes', () => {
  let pagesBefore, warningsBefore;

  async function assertNothingIsLeft() {
    const argo = await world.open();
    assert.deepEqual(listRings(), []);
    const rings = range(128).map((port) =>
      argo.registerRing({ port, partner: argo.domain, size: 48 }),
    );
    for (const ring of rings) ring.close();
    await until(() => heldPages() <= pagesBefore, 'the held pages to come back');
    assert.deepEqual(kernelWarnings().slice(warningsBefore), []);
  }

  beforeEach(() => {
    // Linux frees a dead process's granted pages from a timer, ten a second by default.
    setForTest('/sys/module/grant_table/parameters/free_per_iteration', 10_000);
    pagesBefore = heldPages();
    warningsBefore = kernelWarnings().length;
  });

  it(`leave nothing behind, and harm nobody, over ${CYCLES} kills at random moments`, async () => {
    const random = seeded(1);
    const here = await world.here();
    let overwritten = 0;
    let mostHeld = 0;
    for (const cycle of range(CYCLES)) {
      // Not an actor's own handle: that would reclaim before there is a chance to kill it.
      const victim = await here.actor({ env: { XEN_ARGO_TEST_NO_HANDLE: '1' } });
      const churning = victim.run(churn, cycle, PORTS);
      await sleep(random(1500));
      assert.equal(await victim.kill(), 'SIGKILL');
      await assert.rejects(churning, /has exited/);

      const hog = await startHog(24);
      for (const port of range(PORTS)) overwritten += flood(port);
      assert.equal(await hog.changedBytes(), 0, `cycle ${cycle}`);
      await hog.stop();
      if (cycle < 10) mostHeld = Math.max(mostHeld, heldPages() - pagesBefore);
    }
    assert.ok(overwritten > 0 && mostHeld > 0, 'dead rings were there to be written to');
    await assertNothingIsLeft();
    console.log(`${CYCLES} kills, ${overwritten} bytes sent to dead rings, none astray`);
  });

  it('leave nothing behind at each step of registering and reclaiming', async () => {
    const pages = guestType() === 'PV' ? 'GrantPages' : 'RamfsPages';
    const steps = [
      [pages, 'allocate', 'after'],
      ['RingRecord', 'markAttempted', 'after'],
      ['Ledger', 'supersedeRivals', 'before'],
      // This one dies reclaiming what the last one left.
      ['RingRecord', 'settle', 'before'],
    ];
    for (const step of steps) {
      const victim = await (await world.here()).actor({ env: { XEN_ARGO_TEST_NO_HANDLE: '1' } });
      await victim.run(dieAt, step);
      await assert.rejects(victim.run(churn, 1, PORTS), /has exited/);
      assert.equal(await victim.exited, 'SIGKILL');
    }
    assert.equal(listRings().length, 1);
    await assertNothingIsLeft();
  });

  it("do not displace a live owner's ring, when the victim was about to be refused", async () => {
    const argo = await world.open();
    const ring = argo.registerRing({ port: 0, partner: argo.domain });
    const victim = await (await world.here()).actor();
    await victim.run(dieAt, ['RingRecord', 'markAttempted', 'after']);
    await assert.rejects(victim.run(churn, 1, 1), /has exited/);
    assert.deepEqual(reclaimRings(), []);
    argo.sendv({ to: { domain: argo.domain, port: 0 }, data: numbered(1) });
    assert.deepEqual(ring.read().data, numbered(1));
  });

  it('never touch a record that is damaged or from a newer release', async () => {
    const argo = await world.open();
    const ring = argo.registerRing({ port: 0, partner: argo.domain });
    const { path } = ring.anchor.inbox.ring.record;
    const newer = fs.readFileSync(path);
    newer.writeUInt32LE(2, 4);
    const files = { [`${path}newer`]: newer, [`${path}damaged`]: Buffer.from('not a record') };
    for (const [file, data] of Object.entries(files)) fs.writeFileSync(file, data);
    assert.deepEqual(reclaimRings(), []);
    for (const [file, data] of Object.entries(files)) {
      assert.ok(fs.readFileSync(file).equals(data));
      fs.rmSync(file);
    }
  });

  it('are recorded where no other user can write', async () => {
    fs.chmodSync('/run/xen-argo', 0o777);
    world.after(() => fs.chmodSync('/run/xen-argo', 0o700));
    await assert.rejects(world.open(), { reason: 'state-unsafe' });
  });
});
