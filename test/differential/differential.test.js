const assert = require('node:assert/strict');

const { isolating } = require('../support/isolation');
const { compare } = require('./compare');

const PROGRAMS = 80;

describe('the same random programs as on TCP', () => {
  it('see the same events on our streams, but for the documented differences', async () => {
    assert.ok((await compare('argo', 1, PROGRAMS)) > 20 * PROGRAMS);
  });

  isolating(it)('see the same events under the preload', async () => {
    assert.ok((await compare('preload', 1, PROGRAMS)) > 20 * PROGRAMS);
  });
});
