// Runs in dom0 of a Xen that has no Argo to give, as XEN_ARGO_TEST_STATE says.
const assert = require('node:assert/strict');
const { execSync } = require('node:child_process');

const { open } = require('../..');
const { world } = require('../support/world');

describe('the argo-linux driver on a Xen without Argo', () => {
  it('loads, and is not taken for a remedy', async () => {
    execSync('insmod /modules/xen-argo.ko');
    world.after(() => execSync('rmmod xen_argo'));
    for (const backend of ['driver', 'auto']) {
      const { reason, remedy } = await open({ backend }).then(assert.fail, (error) => error);
      assert.equal(reason, process.env.XEN_ARGO_TEST_STATE);
      assert.doesNotMatch(remedy, /driver/);
    }
  });
});
