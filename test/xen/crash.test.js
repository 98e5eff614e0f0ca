const assert = require('node:assert/strict');

const { range, seeded, sleep } = require('../support/helpers');
const { flood, heldPages, startHog } = require('./raw');
const { churn, PORTS, startVictim, takeStock } = require('./victim');

const CYCLES = Number(process.env.XEN_ARGO_TEST_CYCLES ?? 2);

describe('crashes', () => {
  it(`leave nothing behind, and harm nobody, over ${CYCLES} kills at random moments`, async () => {
    const { pagesBefore, assertNothingIsLeft } = takeStock();
    const random = seeded(1);
    let overwritten = 0;
    let mostHeld = 0;
    for (const cycle of range(CYCLES)) {
      const victim = await startVictim();
      // One in three may die while it opens and reclaims. The others hold rings, however slow they are.
      if (cycle % 3 !== 1) await victim.run(churn, cycle, PORTS, PORTS);
      const churning = victim.run(churn, cycle, PORTS);
      await sleep(random(1500));
      assert.equal(await victim.kill(), 'SIGKILL');
      await assert.rejects(churning, /has exited/);

      const hog = await startHog(24);
      await hog.take();
      for (const port of range(PORTS)) overwritten += flood(port);
      assert.equal(await hog.changedBytes(), 0, `cycle ${cycle}`);
      await hog.stop();
      if (cycle < 10) mostHeld = Math.max(mostHeld, heldPages() - pagesBefore);
    }
    assert.ok(overwritten > 0 && mostHeld > 0, 'dead rings were there to be written to');
    await assertNothingIsLeft();
    console.log(`${CYCLES} kills, ${overwritten} bytes sent to dead rings, none astray`);
  });
});
