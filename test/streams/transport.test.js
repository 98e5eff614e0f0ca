// Runs on Xen too, with two domains.
const { transportSuite } = require('../support/transport-suite');
const { world } = require('../support/world');

describe('the ring transport', () => {
  transportSuite(async () => {
    // On a bus, every id is a domain until it is destroyed. This destroys `world.nobody`.
    await (await world.open()).close();
    return [{ place: await world.here() }, { place: await world.there() }];
  });
});
