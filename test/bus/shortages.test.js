// It runs on either backend.
const assert = require('node:assert/strict');

const { world } = require('../support/world');

const OPERATIONS = [
  'loading',
  'opening',
  'binding',
  'listening',
  'connecting and accepting',
  'sending',
];

describe('a shortage at any system call is named, leaves nothing behind, and passes:', function () {
  this.timeout(world.onXen ? 900_000 : 120_000);

  for (const operation of OPERATIONS) {
    it(operation, async () => {
      const actor = await (await world.here()).actor({ env: { XEN_ARGO_TEST_NO_HANDLE: '1' } });
      const found = [];
      let total = 0;
      for (const code of ['EMFILE', 'ENOSPC', 'ENOMEM']) {
        // One call fails, or all do for a while. Emulation is too slow for every pairing.
        for (const most of world.onXen && code !== 'EMFILE' ? [1] : [1, 1e9]) {
          const sweep = ({ require }, ...args) => require('./shortages').sweep(...args);
          const { calls, problems } = await actor.run(sweep, operation, code, most);
          found.push(...problems.map((problem) => `${code} x ${most} from ${problem}`));
          total += calls;
        }
      }
      assert.equal(found.length, 0, found.join('\n'));
      assert.ok(total > 0);
    });
  }
});
