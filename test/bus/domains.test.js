const assert = require('node:assert/strict');
const fs = require('node:fs');

const { openHypervisor } = require('../../build/internals');
const { world } = require('../support/world');

describe('the domains of a bus', () => {
  let bus;
  let backend;
  let directory;
  const listed = async () => (await directory.list()).map(({ domain, name }) => [domain, name]);
  const send = (argo, domain, port, text = '') =>
    argo.sendv({ to: { domain, port }, data: Buffer.from(text) });

  beforeEach(async () => {
    bus = await world.bus();
    backend = openHypervisor({ backend: 'software', bus: bus.path, domain: 0 });
    world.after(() => backend.close());
    directory = backend.domains;
  });

  it('are listed from when they are created or opened until they are destroyed', async () => {
    await bus.createDomain(12, { name: 'wéb 1' });
    await bus.createDomain(3);
    await (await bus.open(7)).close();
    await bus.destroyDomain(8);
    assert.deepEqual(Object.fromEntries(await listed()), {
      0: null,
      3: null,
      7: null,
      12: 'wéb 1',
    });
    await bus.createDomain(7, { name: 'late' });
    await bus.createDomain(12);
    await bus.destroyDomain(3);
    assert.deepEqual((await listed()).flat(), [0, null, 7, 'late', 12, 'wéb 1']);
  });

  it('refuse wrong arguments and impossible restores, and change nothing', async () => {
    await bus.createDomain(1, { name: 'a' });
    await bus.destroyDomain(2);
    await assert.rejects(bus.createDomain(-1), /"domain"/);
    for (const name of ['', 5, null, 'a'.repeat(2000)]) {
      await assert.rejects(bus.createDomain(4, { name }), /"name"/);
    }
    await assert.rejects(bus.restoreDomain(1, '4'), /"to"/);
    await assert.rejects(bus.restoreDomain(1, 0), { code: 'EEXIST' });
    await assert.rejects(bus.restoreDomain(2, 4), { code: 'ESRCH' });
    assert.deepEqual((await listed()).flat(), [0, null, 1, 'a']);
  });

  it('are watched: each change is heard before its promise resolves, and nothing else is', async () => {
    let heard = 0;
    await directory.list();
    await bus.createDomain(0);
    const stop = directory.onChange(() => heard++);
    const changes = [
      () => bus.createDomain(1),
      () => bus.createDomain(1, { name: 'a' }),
      () => bus.open(2),
      () => bus.restoreDomain(1, 1),
      () => bus.restoreDomain(1, 5),
      () => bus.destroyDomain(5),
    ];
    for (const [before, change] of changes.entries()) {
      await change();
      assert.equal(heard, before + 1, String(change));
    }
    (await bus.open(2)).registerRing({ port: 1, partner: 0 });
    await bus.createDomain(2);
    stop();
    await bus.createDomain(6);
    assert.equal(heard, changes.length);
  });

  it("do not share anything when one takes a dead one's id", async () => {
    await bus.createDomain(3, { name: 'old' });
    const [dom0, ghost] = [await bus.open(0), await bus.open(3)];
    const [, before] = await directory.list();
    const ring = backend.registerRing({ port: 1, partner: 3, size: 48 }, false);
    world.after(() => ring.release());
    assert.equal(ring.findFault(), undefined);
    dom0.registerRing({ port: 2, partner: 'any' });
    await bus.destroyDomain(3);
    await bus.createDomain(3);

    const [, after] = await directory.list();
    assert.deepEqual([after.name, after.incarnation === before.incarnation], [null, false]);
    assert.equal(ring.findFault().code, 'ESRCH');
    const heir = await bus.open(3);
    assert.throws(() => send(heir, 0, 1), { code: 'ECONNREFUSED' });
    assert.equal(send(heir, 0, 2, 'hi'), 2);
    assert.throws(() => send(ghost, 0, 2), { code: 'ENODEV' });
    assert.throws(() => ghost.registerRing({ port: 1, partner: 0 }), { code: 'ENODEV' });
    await bus.restoreDomain(3, 4);
    assert.deepEqual([heir.domain, ghost.domain], [4, 3]);
  });

  for (const path of [[3], [9], [9, 3], [9, 9, 11]]) {
    it(`keep their names and processes through restores as ${path.join(', then ')}`, async () => {
      await bus.createDomain(3, { name: 'web' });
      const dom0 = await bus.open(0);
      const guest = await world.softwarePlace(bus, 3).actor();
      await guest.run(({ argo, kept, once }) => {
        kept.ring = argo.registerRing({ port: 1, partner: 0 });
        kept.restored = once(argo, 'restore');
        argo.notify([{ domain: 0, port: 2 }]);
      });
      const partnered = dom0.registerRing({ port: 2, partner: 3 });
      const open = dom0.registerRing({ port: 2, partner: 'any' });
      await guest.run(({ argo }) => argo.sendv({ to: { domain: 0, port: 2 }, data: [] }));
      send(dom0, 3, 1, 'stale');

      // It sleeps through all of them.
      guest.signal('SIGSTOP');
      for (const [i, to] of path.entries()) await bus.restoreDomain(path[i - 1] ?? 3, to);
      const id = path.at(-1);
      assert.deepEqual((await listed()).flat(), [0, null, id, 'web']);
      guest.signal('SIGCONT');

      assert.equal(await guest.run(({ argo, kept }) => kept.restored.then(() => argo.domain)), id);
      send(dom0, id, 1, 'fresh');
      const answer = ({ argo, kept }) => {
        argo.sendv({ to: { domain: 0, port: 2 }, data: kept.ring.read().data });
      };
      await guest.run(answer);
      const { data, from } = open.read();
      assert.deepEqual([String(data), from.domain], ['fresh', id]);
      assert.deepEqual([partnered.read().from.domain, partnered.read()], [3, null]);
      if (id !== 3) assert.throws(() => send(dom0, 3, 1), { code: 'ESRCH' });

      await guest.kill();
      await bus.open(0);
      assert.equal(fs.readdirSync(bus.path).filter((name) => name.startsWith('ring-')).length, 2);
    });
  }
});
