const assert = require('node:assert/strict');

const { cli } = require('../support/cli');
const { startDaemon } = require('../support/daemon');
const { world } = require('../support/world');

describe('an option beats every variable', () => {
  let bus, place, daemon;
  beforeEach(async () => {
    bus = await world.bus();
    place = world.softwarePlace(bus, 0);
    daemon = await startDaemon(place);
  });

  it('in open()', async () => {
    const actor = await place.actor();
    const chosen = async ({ library }, env, options) => {
      Object.assign(process.env, env);
      return (await library.open(options)).backend;
    };
    for (const XEN_ARGO_BACKEND of ['software', 'xen', 'driver', 'daemon', 'auto']) {
      const env = { XEN_ARGO_BACKEND, XEN_ARGO_DAEMON: `${daemon.socket}.none` };
      assert.equal(await actor.run(chosen, env, { daemon: daemon.socket }), 'daemon');
      assert.equal(await actor.run(chosen, env, { bus: bus.path }), 'software');
      const both = { backend: 'software', daemon: daemon.socket };
      assert.equal(await actor.run(chosen, env, both), 'software');
    }
  });

  it('in the commands', async () => {
    const [throughDaemon, onBus] = await Promise.all([
      cli(place, ['doctor', '--json', '--daemon', daemon.socket]),
      cli(place, ['doctor', '--json', '--bus', bus.path], { env: daemon.env }),
    ]);
    assert.equal(JSON.parse(throughDaemon.stdout).backend, 'daemon');
    assert.equal(JSON.parse(onBus.stdout).backend, 'software');
  });
});
