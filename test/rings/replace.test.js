// Runs on Xen too, with one domain.
// Each of these costs a Xen domain one of its 128 rings for good. Tests that count rings go first.
const assert = require('node:assert/strict');

const { exists, numbered } = require('../support/helpers');
const { world } = require('../support/world');

describe('registering again', () => {
  let argo, at, ring;
  const send = (number) => argo.sendv({ to: at, data: numbered(number) });

  beforeEach(async () => {
    argo = await world.open();
    at = { domain: argo.domain, partner: argo.domain, port: world.port(), size: 4096 };
    ring = argo.registerRing(at);
  });

  it('keeps unread messages', () => {
    send(1);
    ring.reregister();
    send(2);
    assert.deepEqual([ring.read().data, ring.read().data], [numbered(1), numbered(2)]);
  });

  it('with `replace` takes the port, and closing the old ring leaves the new one alone', () => {
    send(1);
    assert.throws(() => argo.registerRing({ ...at, size: 8192, replace: true }), {
      code: 'EEXIST',
      message: /same size/,
    });
    const newer = argo.registerRing({ ...at, replace: true });
    assert.deepEqual(ring.read().data, numbered(1));
    ring.close();
    send(2);
    assert.deepEqual(newer.read().data, numbered(2));
    newer.close();
    assert.equal(exists(argo, at), false);
  });
});
