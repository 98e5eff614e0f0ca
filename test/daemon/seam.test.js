const { startDaemon } = require('../support/daemon');
const { transportSuite } = require('../support/transport-suite');
const { world } = require('../support/world');

describe('the daemon as a transport', () => {
  let daemon;
  before(async () => {
    // On a bus, every id is a domain until it is destroyed. This destroys `world.nobody`.
    await (await world.open()).close();
    daemon = await startDaemon(await world.here(), undefined, { lasting: true });
  });
  after(() => daemon?.stop());

  async function sides() {
    return [daemon.side, { place: await world.there() }];
  }

  describe('for the client', () => transportSuite(sides));
  describe('for the server', () => transportSuite(async () => (await sides()).reverse()));
});
