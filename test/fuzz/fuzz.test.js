const assert = require('node:assert/strict');

const { fuzz } = require('../fuzz/run');

/** How many cases of each target, and outcomes that show that they reach both sides of the parser. */
const PLAN = {
  'ring-bytes': [400, 'read', 'EBADMSG'],
  'stream-frames': [20, 'no violation', 'EPROTO'],
  'trunk-frames': [20, 'delivered', 'EPROTO'],
  'xenstore-replies': [100, 'listed', 'EPROTO', 'ETIMEDOUT'],
  'bus-files': [50, 'worked', 'EBADMSG', 'ESTALE'],
  'crash-records': [100, 'released', 'left alone'],
  'policy-file': [500, 'read', 'refused'],
  'daemon-clients': [60, 'served', 'EINVAL', 'EPROTO'],
};

describe('the fuzzer finds no hang, signal or unclear error in', () => {
  for (const [target, [cases, ...outcomes]] of Object.entries(PLAN)) {
    it(target, async function () {
      this.timeout(120_000);
      const tally = await fuzz({ target, seed: 1, cases });
      for (const outcome of outcomes) assert.ok(tally[outcome] > 0, JSON.stringify(tally));
    });
  }
});
