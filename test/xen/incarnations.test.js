// Ids that are used again, and servers that are replaced. Runs in dom0.
const assert = require('node:assert/strict');

const { listening, once, outcome, thrown } = require('../support/helpers');
const { world } = require('../support/world');

const PORT = 80;

describe('the next domain with an id', () => {
  /** Runs in dom0. Queues connects and datagrams behind a guest that reads nothing. */
  async function queue({ argo, kept, listening, once, outcome, range }, domain, port) {
    const streams = range(8).map(() =>
      argo.connect({ host: 'web.argo', port, connectTimeout: 0 }).end('secret'),
    );
    const attempts = Promise.all(streams.map((stream) => once(stream, 'connectionAttempt')));
    const socket = argo.createSocket({ partner: domain });
    const sends = range(3).map(() => socket.send('secret', { domain, port: port + 1 }));
    kept.server = await listening(argo.createServer(), { port, partner: domain });
    kept.done = Promise.all([Promise.all(streams.map(outcome)), Promise.allSettled(sends)]);
    await Promise.all([sends[0], attempts]);
  }

  function listenTo({ argo, kept }, port, datagramRingSize) {
    kept.rings = [4096, datagramRingSize].map((size, i) =>
      argo.registerRing({ port: port + i, partner: 0, size }),
    );
  }

  it('gets nothing that was queued by a process that slept through the change', async () => {
    const web = await world.newDomain({ name: 'web', memory: 384 });
    const reader = await web.actor();
    await reader.run(listenTo, PORT, 48);
    const sender = await (await world.here()).actor();
    await sender.run(queue, web.id, PORT);
    sender.signal('SIGSTOP');

    // That is the one way in which xl gives out an id again.
    await web.saveAndRestore({ keepId: true });
    await reader.run(({ kept }) => kept.rings.forEach((ring) => ring.close()));
    await reader.run(listenTo, PORT, 4096);
    sender.signal('SIGCONT');

    const results = await sender.run(async ({ kept, until }) => {
      const [streams, sends] = await kept.done;
      await until(() => kept.server.partners.length === 0);
      return [
        streams.filter((how) => how === 'clean'),
        sends.map(({ reason }) => reason?.code ?? 'sent'),
      ];
    });
    assert.deepEqual(results, [[], ['sent', 'ESRCH', 'ESRCH']]);
    assert.deepEqual(await reader.run(({ kept }) => kept.rings.map((ring) => ring.read())), [
      null,
      null,
    ]);
  });
});

describe("a guest's kexec under a toolstack that changes only its store's port, as xenopsd does", () => {
  it('leaves it served', async () => {
    const [argo, here] = [await world.open(), await world.here()];
    const { id } = await world.newDomain({ type: 'pvh', paused: true });
    const byId = await listening(argo.createServer(), { port: PORT, partner: id });
    const each = await listening(argo.createServer(), { port: PORT + 1, partner: 'each' });
    const node = `/local/domain/${id}/store/port`;
    const kexec = here.sh(`soft-reset ${id} now; xenstore-write ${node} $(xenstore-read ${node})`);
    await Promise.all([
      kexec,
      once(each, 'partnerGone').then(
        () => each.partners.includes(id) || once(each, 'partnerAdded'),
      ),
    ]);

    // Only Xen knows whether a ring is there, and says so by refusing a second.
    const other = await world.open();
    const codeAt = (port) => thrown(() => other.registerRing({ port, partner: id }))?.code;
    assert.deepEqual([codeAt(PORT), codeAt(PORT + 1), byId.partners], ['EEXIST', 'EEXIST', [id]]);
  });
});

describe("a guest's kexec that is hinted at early, while xenstore does not list the guest, as under libxl", () => {
  it('leaves it a partner by id', async () => {
    const [argo, here] = [await world.open(), await world.here()];
    const { id, name } = await world.newDomain({ type: 'pvh', paused: true });
    const byId = await listening(argo.createServer(), { port: PORT, partner: id });
    const each = await listening(argo.createServer(), { port: PORT + 1, partner: 'each' });
    const home = `/local/domain/${id}`;
    const vm = await here.sh(`xenstore-read ${home}/vm`);
    await Promise.all([once(each, 'partnerGone'), here.sh(`xenstore-rm ${home}`)]);
    argo.state.hypervisor.domains.directory.onRestart(id);
    await here.sh(`soft-reset ${id} now
      xenstore-write ${vm}/start_time 1.5 ${home}/name ${name} ${home}/vm ${vm}`);
    await Promise.all([once(each, 'partnerAdded'), argo.domains()]);

    const other = await world.open();
    const error = thrown(() => other.registerRing({ port: PORT, partner: id }));
    assert.deepEqual([error?.code, byId.partners], ['EEXIST', [id]]);
  });
});

describe('a client that waits in silence', () => {
  it('fails when its server is killed and replaced', async () => {
    const [argo, guest] = [await world.open(), await world.newDomain({ memory: 384 })];
    const [first, second] = await Promise.all([guest.actor(), guest.actor()]);
    await first.run(
      ({ argo }, port) => void argo.createServer().listen({ port, partner: 0 }),
      PORT,
    );
    const stream = argo.connect({ domain: guest.id, port: PORT, wait: true }).resume();
    await once(stream, 'connect');
    const ended = outcome(stream);
    await second.run(
      async ({ argo, library, listening, until }, pid, port) => {
        process.kill(pid, 'SIGKILL');
        await until(() => library.listRings().every((ring) => !ring.alive));
        await listening(argo.createServer(), { port, partner: 0 });
      },
      first.pid,
      PORT,
    );
    const replaced = performance.now();
    assert.equal(await ended, 'ECONNRESET');
    console.log(
      `the client failed ${Math.round(performance.now() - replaced)} ms after the new server listened`,
    );
  });
});
