// Runs on Xen too, with two domains.
const { backendSuite } = require('../support/backend-suite');
const { world } = require('../support/world');

describe('the ring backend', () => {
  backendSuite(async () => {
    // On a bus, every id is a domain until it is destroyed. This destroys `world.nobody`.
    await (await world.open()).close();
    return [{ place: await world.here() }, { place: await world.there() }];
  });
});
