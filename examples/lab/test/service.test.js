// The same file runs on a bus and on real Xen. See docs/lab.md.
const assert = require('node:assert/strict');
const { once } = require('node:events');

const { open } = require('xen-argo');
const { openLab } = require('xen-argo/lab');

const { startService } = require('../service');

describe('the lease service', () => {
  let lab, argo, web;

  before(async () => {
    [lab, argo] = [await openLab(), await open()];
    web = lab.guest('web');
    await startService(argo);
  });
  after(() => Promise.all([argo.close(), lab.close()]));

  async function assertServed(guest) {
    const { status, stdout, stderr } = await guest.exec('node', ['client.js']);
    assert.deepEqual([status, stdout, stderr], [0, `${guest.name} has a lease for 1 hour\n`, '']);
  }

  it('knows a guest by its name', () => assertServed(web));

  it('serves a guest that has been saved and restored', async () => {
    const former = web.domain;
    await web.restore();
    assert.notEqual(web.domain, former);
    await assertServed(web);
  });

  it('serves a guest that is created later', async () => {
    const db = await lab.create('db', { type: 'pvh' });
    await assertServed(db);
    await db.destroy();
  });

  it('is closed to a guest that the policy does not name', async () => {
    const stranger = await lab.create('stranger');
    const { status, stderr } = await stranger.exec('node', ['client.js']);
    assert.deepEqual([status, stderr], [1, 'ECONNREFUSED\n']);
    await assert.rejects(once(argo.connect({ domain: stranger.domain, port: 22 }), 'connect'), {
      code: 'EACCES',
    });
    await stranger.destroy();
  });
});
