// Controls: release 0.0.1 harms a guest in both ways, so the tests of this one would notice.
const assert = require('node:assert/strict');

const { until } = require('../support/helpers');
const { released } = require('../support/released');
const { world } = require('../support/world');
const { OOPS, ServiceGuest } = require('./poweroff');

const { folder: library, missing } = released();

(missing ? describe.skip : describe)(`release 0.0.1${missing ? ` (${missing})` : ''}`, () => {
  it("hits a BUG in the kernel's evtchn when it ends after a restore", async () => {
    const place = await world.newDomain({ type: 'pv', memory: 384 });
    const actor = await place.actor({ library });
    await actor.run(({ argo }) => void argo.createSocket({ port: 1, partner: 0 }));
    await place.saveAndRestore();
    actor.signal('SIGKILL');
    const bug = /kernel BUG at drivers\/xen\/evtchn\.c/;
    console.log(await until(() => place.guest.consoleLines.find((line) => bug.test(line))));
    await place.destroy();
  });

  it("lets Xen write to freed pages during systemd's poweroff", async () => {
    const guest = await ServiceGuest.start(await world.open(), { library });
    await guest.assertServes();
    await guest.killForGood();
    const { said } = await guest.powerOffUnderFlood();
    const harm = said.split('\n').find((line) => OOPS.test(line) || /changed [1-9]/.test(line));
    assert.ok(harm, said);
    console.log(harm);
  });
});
