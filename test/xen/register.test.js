// Unchanged programs under xen-argo/register, between dom0 and a guest. Neither has a network.
const assert = require('node:assert/strict');

const { follow } = require('../support/cli');
const { programs } = require('../support/programs');
const { world } = require('../support/world');

const PRELOADED = ['-r', 'xen-argo/register', 'test/support/programs.js'];

describe('the preload on Xen', () => {
  async function serve(place, name, partner) {
    const env = { XEN_ARGO_LISTEN: String(programs[name].port), XEN_ARGO_PARTNER: partner };
    await follow(place.spawn('node', [...PRELOADED, 'serve', name], { env })).ready(/serving/);
  }

  async function call(place, name, host) {
    const { code, stdout, stderr } = await place.run('node', [...PRELOADED, 'call', name, host]);
    assert.deepEqual([code, stderr], [0, '']);
    return JSON.parse(stdout);
  }

  it('carries HTTPS from a guest to dom0, and a WebSocket back to it by name', async () => {
    const [dom0, guest] = [await world.here(), await world.newDomain({ name: 'Preloaded' })];
    await Promise.all([serve(dom0, 'https', 'each'), serve(guest, 'ws', '0')]);
    const from = `1.0.0.${guest.id}`;
    assert.deepEqual(await call(guest, 'https', '0.argo'), [`${from} 1`, `${from} 2`]);
    assert.deepEqual(await call(dom0, 'ws', 'preloaded.argo'), ['echo', 1000]);
  });
});
