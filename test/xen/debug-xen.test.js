// On a debug Xen, an assertion stops the host if a guest dies with a ring partnered with itself. Runs in dom0.
const assert = require('node:assert/strict');

const { follow } = require('../support/cli');
const { until } = require('../support/helpers');
const { INTERNALS, world } = require('../support/world');
const { CLIENT } = require('./first-programs');

describe('a guest that is destroyed at the worst moment', () => {
  it("leaves the host running, with the README's program and doctor under way", async () => {
    const [argo, guest] = [await world.open(), await world.newDomain({ memory: 384 })];
    assert.match(await (await world.here()).sh('xl dmesg'), /debug=y/);
    const server = argo.createServer((stream) => stream.on('error', () => {}).write('held'));
    server.listen({ port: 5555, partner: guest.id });
    await follow(guest.spawn('node', ['--input-type=module', '-e', CLIENT])).ready(/held/);

    // Each ring that doctor tries stays registered.
    const doctor = await guest.actor({ library: INTERNALS });
    const partners = await doctor.run(({ library, require }, internals) => {
      require(internals).XenRing.prototype.release = () => {};
      if (!library.diagnose().ok) throw new Error('doctor finds fault');
      return library.listRings().map((ring) => ring.partner);
    }, INTERNALS);
    assert.ok(partners.length > 1 && !partners.includes(guest.id), String(partners));

    await guest.destroy();
    await until(() => server.partners.length === 0);
  });
});
