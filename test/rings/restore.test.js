// Runs on Xen too, with two domains.
// The backend contract through a restore. It runs unchanged on the software backend and on Xen.
const assert = require('node:assert/strict');

const { exists, numbered, until } = require('../support/helpers');
const { world } = require('../support/world');

const [FROM_HERE, OWN, CLOSED] = [1, 2, 3];

function setUp({ argo, kept }, here, [fromHere, own, closed]) {
  kept.heard = [];
  kept.ring = argo.registerRing({ port: fromHere, partner: here, size: 4096 });
  kept.own = argo.registerRing({ port: own, partner: argo.domain, size: 4096 });
  argo.registerRing({ port: closed, partner: here, size: 4096 }).close();
  kept.socket = argo.createSocket({ partner: [here, argo.domain] });
  argo.on('restore', () => {
    // All of this holds by the time of the event.
    argo.sendv({ to: { domain: argo.domain, port: own }, data: Buffer.from('own') });
    kept.heard.push({
      domain: argo.domain,
      unread: kept.ring.read(),
      own: String(kept.own.read()?.data),
      ownPartner: kept.own.partner,
      partners: kept.socket.partners,
    });
  });
}

function readNumber({ kept, until }) {
  return until(() => kept.ring.read()).then(({ data }) => data.readUInt32LE());
}

describe('a restore', () => {
  it('brings back the open rings, empty, to a new id and to the same one', async () => {
    const argo = await world.open();
    const place = await world.newDomain({ memory: 384 });
    const actor = await place.actor();
    await actor.run(setUp, argo.domain, [FROM_HERE, OWN, CLOSED]);
    const send = (n) =>
      argo.sendv({ to: { domain: place.id, port: FROM_HERE }, data: numbered(n) });

    for (const keepId of [false, true]) {
      const former = place.id;
      const partnered = argo.createSocket({ partner: former });
      // The reader has seen both of these by then, and the second must still go.
      send(1);
      send(2);
      assert.equal(await actor.run(readNumber), 1);
      await place.saveAndRestore({ keepId });

      assert.equal(place.id === former, keepId);
      assert.deepEqual(await actor.run(({ kept, until }) => until(() => kept.heard.shift())), {
        domain: place.id,
        unread: null,
        own: 'own',
        ownPartner: place.id,
        partners: [argo.domain, place.id],
      });
      assert.equal(exists(argo, { domain: place.id, port: CLOSED }), false);
      if (!keepId) await until(() => partnered.partners.length === 0);
      send(3);
      assert.equal(await actor.run(readNumber), 3);
    }

    // A program that registers again by itself, as it had to, uses up no ring by that.
    const free = await actor.run(({ argo, kept, library, thrown }) => {
      kept.ring.reregister();
      const held = library.listRings({ domain: argo.domain }).length;
      let more = 0;
      const register = () => argo.registerRing({ port: 100 + more, partner: 0, size: 48 });
      for (kept.rings = []; !thrown(() => kept.rings.push(register()));) more++;
      return { held, more, heardAgain: kept.heard.length };
    });
    assert.deepEqual(free, { held: 4, more: 124, heardAgain: 0 });
  });
});
