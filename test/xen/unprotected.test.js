// The control for memory.test.js. It corrupts its guest on purpose, so it runs in one of its own.
const assert = require('node:assert/strict');

const { world } = require('../support/world');
const { killAndOverwrite } = require('./overwrite');

describe('with the protection off', () => {
  it("a dead owner's ring overwrites another process", async () => {
    const { changed } = await killAndOverwrite(world.port(), {
      // The pages go back to Linux while the ring stays registered.
      beforeDeath: ({ kept, require }) => {
        const { UNREGISTER } = require('../../build/internals');
        kept.ring.anchor.inbox.ring.record.setResult(UNREGISTER, 0);
        kept.ring.close();
      },
    });
    console.log(`${changed} bytes of the other process changed`);
    assert.ok(changed > 0);
  });
});
