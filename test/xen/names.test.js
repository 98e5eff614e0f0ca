// Names and partners on real xenstore. Runs in dom0.
const assert = require('node:assert/strict');

const { listRings } = require('../..');
const { startDaemon } = require('../support/daemon');
const { listening, once, outcome, sleep, until } = require('../support/helpers');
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

  it('admit nobody by a name that the guest can write, until that is mended as the error says', async () => {
    const [argo, here] = [await world.open(), await world.here()];
    const { id } = await world.newDomain({ paused: true });
    const node = `/local/domain/${id}/name`;
    await here.sh(`xenstore-chmod ${node} n${id} r0; xenstore-write ${node} admin`);
    const server = argo.createServer().listen({ port: world.port(), partner: { name: 'admin' } });
    const [{ message }] = await once(server, 'partnerError');
    await assert.rejects(argo.lookup('admin'), { code: 'ENOTFOUND', message });
    assert.deepEqual(server.partners, []);

    const commands = [...message.matchAll(/"(xenstore-.*?)"/g)].map(([, line]) => line);
    await here.sh(commands.join(';').replace('NAME', 'admin'));
    await until(() => String(server.partners) === String(id));
  });

  it('go by a name with spaces or a UUID, and keep a name that a second takes too', async () => {
    const [argo, here] = [await world.open(), await world.here()];
    const uuid = '0b7d5f3e-1c2a-4e8b-9f60-5a4d3c2b1a0f';
    const first = await world.newDomain({ paused: true, config: { uuid } });
    const second = await world.newDomain({ paused: true });
    const call = ({ id }) => here.sh(`xenstore-write /local/domain/${id}/name 'Windows 10'`);
    await call(first);
    assert.deepEqual(
      [await argo.lookup(uuid), await argo.lookup('windows 10')],
      [first.id, first.id],
    );
    const partner = { name: 'Windows 10' };
    const server = await listening(argo.createServer(), { port: world.port(), partner });
    const [[error]] = await Promise.all([once(server, 'partnerError'), call(second)]);
    assert.deepEqual([error.code, server.partners], ['ENOTUNIQ', [first.id]]);
  });

  it("keep their streams under 'each' when their vm node is rewritten", async () => {
    const [argo, here, peer] = [await world.open(), await world.here(), await world.peer()];
    const port = world.port();
    const server = await listening(argo.createServer(), { port, partner: 'each' });
    const echo = ({ argo }, port) => {
      const stream = argo.connect({ domain: 0, port });
      stream.on('error', () => {}).pipe(stream);
    };
    const [[stream]] = await Promise.all([once(server, 'connection'), peer.run(echo, port)]);
    const ended = outcome(stream.resume());
    const node = `/local/domain/${peer.domain}/vm`;
    const former = await here.sh(`xenstore-read ${node}; xenstore-write ${node} /vm/another`);
    world.after(() => here.sh(`xenstore-write ${node} ${former}`));
    const other = await world.newDomain({ paused: true });
    await until(() => server.partners.includes(other.id));
    await other.destroy();
    await until(() => !server.partners.includes(other.id));
    await sleep(1000);
    stream.end('still here');
    assert.equal(await ended, 'clean');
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

  it('are shown to a guest by the daemon, also after its restore, until the daemon stops', async () => {
    const [guest, peer] = [await world.there(), await world.peer()];
    const db = await world.newDomain({ name: 'shown', paused: true });
    const daemon = await startDaemon(await world.here(), `show shown to ${guest.name}\n`);
    const canLookUp = ({ argo }) => argo.lookup('shown').then(Boolean, () => false);
    await until(() => peer.run(canLookUp));
    // A server follows the name by a watch, which has to survive the restore.
    await peer.run(async ({ argo, kept, listening }) => {
      kept.server = await listening(argo.createServer(), { port: 1, partner: { name: 'shown' } });
    });
    const admits = (id) => peer.run(({ kept }, id) => kept.server.partners.includes(id), id);
    assert.ok(await admits(db.id));

    await guest.saveAndRestore();
    await db.reboot();
    await until(() => admits(db.id));
    assert.deepEqual(await peer.run(({ argo }) => argo.domains()), [
      { domain: db.id, name: 'shown' },
    ]);
    await daemon.kill('SIGTERM');
    assert.equal(await peer.run(canLookUp), false);
  });
});
