// Names and partners on real xenstore. Runs in dom0.
const assert = require('node:assert/strict');

const { listRings } = require('../..');
const { listening, until } = require('../support/helpers');
const { world } = require('../support/world');

describe('domains on Xen', () => {
  before(() => require('../rig/guest').startToolstack());

  it('are listed, followed by name through a renaming, and dropped when they die', async () => {
    const argo = await world.open();
    const serve = (partner) => listening(argo.createServer(), { port: world.port(), partner });
    const [each, named] = [await serve('each'), await serve({ name: 'WEB' })];
    const before = each.partners;
    const guest = await world.newDomain({ name: 'Web', paused: true });
    const { id } = guest;
    const plain = await serve(id);
    await until(() => each.partners.includes(id) && named.partners.includes(id));
    assert.equal(await argo.lookup('web'), id);
    assert.deepEqual((await argo.domains())[0], { domain: 0, name: 'Domain-0' });

    const here = await world.here();
    await here.sh(`xl rename ${id} other`);
    await until(() => named.partners.length === 0);
    await here.sh(`xl rename ${id} ${guest.name}`);
    await until(() => named.partners.length === 1);

    await guest.destroy();
    await until(
      () => !each.partners.includes(id) && named.partners.length + plain.partners.length === 0,
    );
    assert.deepEqual(each.partners, before);
    assert.equal(listRings().length, before.length);
    await assert.rejects(argo.lookup('web'), { code: 'ENOTFOUND' });
  });

  it('have names that a guest may not read, and is told so', async () => {
    const peer = await world.peer();
    const refusal = { code: 'EACCES', message: /may not read the names.*Ids work/ };
    await assert.rejects(
      peer.run(({ argo }) => argo.lookup('Domain-0')),
      refusal,
    );
    const listen = ({ argo, listening }) =>
      listening(argo.createServer(), { port: 1, partner: 'each' });
    await assert.rejects(peer.run(listen), refusal);
  });
});
