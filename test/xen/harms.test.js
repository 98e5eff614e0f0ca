// Controls: with a protection off, the guest is harmed, so the tests that rely on it would notice.
const assert = require('node:assert/strict');

const { until } = require('../support/helpers');
const { world } = require('../support/world');
const { OOPS, ServiceGuest } = require('./poweroff');

describe('with a protection off', () => {
  it("a process that holds the interrupt through a restore hits a BUG in the kernel's evtchn", async () => {
    const place = await world.newDomain({ type: 'pv', memory: 384 });
    const actor = await place.actor({ env: { XEN_ARGO_WAKE_UPS: 'interrupt' } });
    await actor.run(({ argo }) => void argo.createSocket({ port: 1, partner: 0 }));
    // It must not be the library that lets go of the interrupt, on seeing the restore.
    actor.signal('SIGSTOP');
    await place.saveAndRestore();
    actor.signal('SIGKILL');
    const bug = /kernel BUG at drivers\/xen\/evtchn\.c/;
    console.log(await until(() => place.guest.consoleLines.find((line) => bug.test(line))));
    await place.destroy();
  });

  it("Xen writes to freed pages during systemd's poweroff, if the ramfs is only under /run", async () => {
    const guest = await ServiceGuest.start(await world.open());
    await guest.assertServes();
    await guest.killForGood();
    await guest.place.sh('umount -l /dev/xen-argo/*');
    const { said } = await guest.powerOffUnderFlood();
    const harm = said.split('\n').find((line) => OOPS.test(line) || /changed [1-9]/.test(line));
    assert.ok(harm, said);
    console.log(harm);
  });
});
