const assert = require('node:assert/strict');

const { soak } = require('../support/soak');

describe('scale', () => {
  it('a short soak, with connections dropped unread, leaves nothing behind', async function () {
    this.timeout(120_000);
    const { received, faults, stages } = await soak(100_000, 2000);
    assert.deepEqual([received, faults], [100_000, 0]);
    for (const side of ['server', 'client']) {
      const [early, last] = [stages[2][side], stages[9][side]];
      assert.deepEqual([last.descriptors, last.mappings], [early.descriptors, early.mappings]);
      // Keeping the unread data would add 28 MB.
      assert.ok(
        last.heap < early.heap + 2e6,
        `the ${side} grew by ${last.heap - early.heap} bytes`,
      );
    }
  });
});
