// Tests http-service.js without Xen or root: npx mocha service.test.js
const assert = require('node:assert/strict');

const { createBus } = require('xen-argo/testing');

const { get } = require('./http-client');
const { startService } = require('./http-service');

describe('the HTTP service', () => {
  /** @type {import('xen-argo/testing').TestBus} */
  let bus;

  beforeEach(async () => {
    bus = await createBus({ wildcard: false });
    startService(await bus.open(0), 1, [2]);
  });

  afterEach(() => bus.close());

  it('lets only the admin domain into /admin', async () => {
    assert.equal((await get(await bus.open(1), '/admin')).status, 200);
    assert.equal((await get(await bus.open(2), '/admin')).status, 403);
  });

  it('outlives one of its guests', async () => {
    await bus.destroyDomain(1);
    assert.equal((await get(await bus.open(2), '/')).body, 'hello, domain 2\n');
  });
});
