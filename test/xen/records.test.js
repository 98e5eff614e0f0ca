const assert = require('node:assert/strict');
const fs = require('node:fs');

const { listRings, reclaimRings } = require('../..');
const { numbered } = require('../support/helpers');
const { INTERNALS, world } = require('../support/world');
const { guestType } = require('../support/xen-settings');
const { churn, PORTS, startVictim, takeStock } = require('./victim');

/** Runs in the victim: it kills itself on entering, or leaving, a method of the backend. */
function dieAt({ require }, [className, method, when]) {
  const { prototype } = require('../../build/internals')[className];
  const original = prototype[method];
  prototype[method] = function (...args) {
    if (when === 'after') original.apply(this, args);
    process.kill(process.pid, 'SIGKILL');
  };
}

describe('crash records', () => {
  it('account for a death at each step of registering and reclaiming', async () => {
    const { assertNothingIsLeft } = takeStock();
    const pages = guestType() === 'PV' ? 'GrantPages' : 'RamfsPages';
    const steps = [
      [pages, 'allocate', 'after'],
      ['RingRecord', 'markAttempted', 'after'],
      ['Ledger', 'supersedeRivals', 'before'],
      // This one dies reclaiming what the last one left.
      ['RingRecord', 'settle', 'before'],
    ];
    for (const step of steps) {
      const victim = await startVictim();
      await victim.run(dieAt, step);
      await assert.rejects(victim.run(churn, 1, PORTS), /has exited/);
      assert.equal(await victim.exited, 'SIGKILL');
    }
    assert.equal(listRings().length, 1);
    await assertNothingIsLeft();
  });

  const inPv = guestType() === 'PV' ? it : (title) => it.skip(`${title} (SKIPPED: needs PV)`);
  inPv('account for a reclaimer that dies while it has a page mapped', async () => {
    const { assertNothingIsLeft } = takeStock();
    const owner = await startVictim();
    await owner.run(churn, 1, PORTS, 1);
    await owner.kill();
    const reclaimer = await startVictim();
    await reclaimer.run(({ require }) => {
      const { addon, hypercalls: xen } = require('../../build/internals');
      addon().Privcmd = class extends addon().Privcmd {
        call(op, ...args) {
          if (op === xen.HYPERVISOR_grant_table_op && args[0] === xen.GNTTABOP_unmap_grant_ref)
            process.kill(process.pid, 'SIGKILL');
          return super.call(op, ...args);
        }
      };
    });
    await assert.rejects(reclaimer.run(churn, 1, PORTS, 1), /has exited/);
    await assertNothingIsLeft();
  });

  it("do not displace a live owner's ring, when the victim was about to be refused", async () => {
    const argo = await world.open();
    const ring = argo.registerRing({ port: 0, partner: argo.domain });
    const victim = await (await world.here()).actor({ library: INTERNALS });
    await victim.run(dieAt, ['RingRecord', 'markAttempted', 'after']);
    await assert.rejects(victim.run(churn, 1, 1), /has exited/);
    assert.deepEqual(reclaimRings(), []);
    argo.sendv({ to: { domain: argo.domain, port: 0 }, data: numbered(1) });
    assert.deepEqual(ring.read().data, numbered(1));
  });

  it('are never touched if damaged or from a newer release', async () => {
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

  it('are kept where no other user can write', async () => {
    fs.chmodSync('/run/xen-argo', 0o777);
    world.after(() => fs.chmodSync('/run/xen-argo', 0o700));
    await assert.rejects(world.open(), { reason: 'state-unsafe' });
  });
});
