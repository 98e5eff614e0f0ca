// The soft reset that a guest's kexec asks for. libxl carries one out only for HVM. Runs in dom0.
const assert = require('node:assert/strict');

const { listening, once, range, sleep, thrown } = require('../support/helpers');
const { world } = require('../support/world');

describe("a guest's kexec", () => {
  it('leaves it a partner by id, and does not lift a ban', async () => {
    const [argo, here] = [await world.open(), await world.here()];
    const guest = await world.newDomain({ type: 'hvm', paused: true, monitored: true });
    const [port, { id }] = [world.port(), guest];
    const byId = await listening(argo.createServer(), { port, partner: id });
    const [each, banning] = await Promise.all(
      range(2).map(() => listening(argo.createServer(), { port: world.port(), partner: 'each' })),
    );
    banning.removePartner(id);
    await sleep(3000);

    const started = () =>
      here.sh(`xenstore-read $(xenstore-read /local/domain/${id}/vm)/start_time`);
    const before = await started();
    await Promise.all([once(each, 'partnerAdded'), here.sh(`soft-reset ${id}`)]);
    assert.notEqual(await started(), before);
    await sleep(3000);

    // Only Xen knows whether the ring is there, and says so by refusing a second.
    const other = await world.open();
    const error = thrown(() => other.registerRing({ port, partner: id }));
    assert.deepEqual([error?.code, byId.partners], ['EEXIST', [id]]);
    assert.equal(banning.partners.includes(id), false);
  });
});
