// The rig's own handling of guests, which other tests rely on.
const assert = require('node:assert/strict');

const { world } = require('../support/world');

describe("the rig's guests", () => {
  it('can be tiny, and keep their name through a reboot', async () => {
    const place = await world.newDomain({ tiny: true, name: 'web' });
    const state = async () => [place.id, await place.sh('cat /proc/sys/kernel/random/boot_id')];
    const before = await state();
    await place.reboot();
    (await state()).forEach((value, i) => assert.notEqual(value, before[i]));
    assert.equal(await (await world.here()).sh('xl domid web'), String(place.id));
  });

  it('can be locked down with a module loaded, and run programs as an ordinary user', async () => {
    const options = {
      type: 'pvh',
      memory: 384,
      restricted: true,
      modules: ['xen-argo'],
      lockdown: true,
    };
    const place = await world.newDomain(options);
    assert.match(await place.sh('cat /sys/kernel/security/lockdown'), /\[integrity\]/);
    assert.match(await place.sh('ls /dev/argo_*'), /argo_stream/);
    assert.equal(await place.sh('id -u', world.ordinaryUser), '65534');
  });
});
