const { startDaemon } = require('../support/daemon');
const { backendSuite } = require('../support/backend-suite');
const { world } = require('../support/world');

describe('the daemon as a backend', () => {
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

  describe('for the client', () => backendSuite(sides));
  describe('for the server', () => backendSuite(async () => (await sides()).reverse()));
});
