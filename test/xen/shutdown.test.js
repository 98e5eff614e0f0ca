const assert = require('node:assert/strict');

const { world } = require('../support/world');
const { OOPS, ServiceGuest } = require('./poweroff');

describe('under systemd', () => {
  it("the example unit serves, comes back when killed, and a dead one's ring is safe through a poweroff", async () => {
    const guest = await ServiceGuest.start(await world.open());
    await guest.assertServes();
    await guest.kill();
    await guest.assertServes();

    await guest.killForGood();
    const { how, late, said } = await guest.powerOffUnderFlood();
    assert.doesNotMatch(said, OOPS);
    assert.match(said, /hog: changed 0$/m);
    assert.ok(late > 50_000, `the ring took ${late} bytes after systemd's unmounting`);
    assert.equal(how, 'poweroff');
  });
});
