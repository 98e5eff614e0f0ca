// What a new user tries first, with default settings. Runs in dom0.
const assert = require('node:assert/strict');

const { get } = require('../support/http');
const { world } = require('../support/world');
const { callDom0, runReadme } = require('./first-programs');

describe("the README's program and the HTTP example", () => {
  it('run between dom0 and a guest, before and after a restore', async () => {
    const [dom0, guest] = [await world.here(), await world.newDomain({ memory: 384 })];
    const argo = await world.open();
    // This one lives through the restore.
    guest.spawn('node', ['examples/http-service.js', '0']);
    const runAll = async () => {
      assert.equal(await get(argo, `http://1.0.0.${guest.id}/`), 'hello, domain 0\n');
      await runReadme(dom0, guest);
      await callDom0(dom0, guest);
    };
    await runAll();
    await guest.saveAndRestore();
    await runAll();
  });
});
