// This release and each earlier one in one domain.
const assert = require('node:assert/strict');

const { listRings, reclaimRings } = require('../..');
const { once, until } = require('../support/helpers');
const { released, RELEASES } = require('../support/released');
const { world } = require('../support/world');
const { flood } = require('./raw');
const { takeStock } = require('./victim');

function mirror({ argo }, port) {
  const socket = argo.createSocket({ port, partner: argo.domain });
  socket.on('message', (data, from) => socket.send(data, from));
}

for (const commit of RELEASES) {
  const { folder: library, missing } = released(commit);
  (missing ? describe.skip : describe)(
    `beside release ${commit}${missing ? ` (${missing})` : ''}`,
    () => {
      let here, stock;
      beforeEach(async () => {
        here = await world.here();
        stock = takeStock();
      });

      it("a dead owner's rings of that release are reclaimed", async () => {
        const [old, port] = [await here.actor({ library }), world.port()];
        await old.run(mirror, port);
        await old.kill();
        assert.ok(flood(port) > 100_000, 'the ring outlived its owner');
        assert.deepEqual(
          reclaimRings().map((ring) => [ring.port, ring.pid]),
          [[port, old.pid]],
        );
        assert.equal(flood(port), 0);
        await stock.assertNothingIsLeft();
      });

      it("each is woken, spares the other's live rings, and reclaims its dead ones", async () => {
        const [old, current] = [await here.actor({ library }), await here.actor()];
        const ports = [world.port(), world.port()];
        await old.run(mirror, ports[0]);
        await current.run(mirror, ports[1]);
        assert.deepEqual(await old.run(({ library }) => library.reclaimRings()), []);
        await assert.rejects(old.run(mirror, ports[1]), { code: 'EADDRINUSE' });
        await assert.rejects(current.run(mirror, ports[0]), { code: 'EADDRINUSE' });

        const argo = await world.open();
        const socket = argo.createSocket({ partner: argo.domain });
        for (const port of ports) {
          socket.send(`to ${port}`, { domain: argo.domain, port });
          assert.equal(String((await once(socket, 'message'))[0]), `to ${port}`);
        }
        await argo.close();

        // Only the old one is left to do it.
        await current.kill();
        await until(() => listRings().length === 1);
        assert.equal(
          await old.run(
            ({ argo, exists }, port) => exists(argo, { domain: argo.domain, port }),
            ports[1],
          ),
          false,
        );
        await old.kill();
        await stock.assertNothingIsLeft();
      });
    },
  );
}
