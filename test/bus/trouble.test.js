const assert = require('node:assert/strict');
const { spawnSync } = require('node:child_process');
const fs = require('node:fs');
const path = require('node:path');

const { open } = require('../..');
const { exists, listening, once, until } = require('../support/helpers');
const { world } = require('../support/world');

describe('a process with no descriptor free', () => {
  const wrapper = ['sh', '-c', 'ulimit -n 100 && exec "$@"', 'sh'];
  const useUp = ({ kept, require, thrown }) => {
    kept.held = [];
    while (!thrown(() => kept.held.push(require('node:fs').openSync('/dev/null'))));
  };
  const giveBack = ({ kept, require }) =>
    kept.held.forEach((fd) => require('node:fs').closeSync(fd));
  let bus;
  let actor;
  beforeEach(async () => {
    bus = await world.bus();
    actor = await world.softwarePlace(bus, 0).actor({ wrapper });
  });

  it('goes on serving the peers that it knows, and is told what else it cannot do', async () => {
    await actor.run(async ({ argo, listening }) => {
      const server = argo.createServer((stream) => stream.end('hi'));
      await listening(server, { port: 1, partner: 'any' });
    });
    const guest = await bus.open(1);
    const call = async () => String(await guest.connect({ domain: 0, port: 1 }).toArray());
    // It keeps the guest's ring in use.
    await once(guest.connect({ domain: 0, port: 1, allowHalfOpen: true }), 'connect');
    guest.registerRing({ port: 2, partner: 0 });
    await actor.run(useUp);
    assert.equal(await call(), 'hi');

    const bind = ({ argo }) => argo.createSocket({ partner: 1 }).partners;
    const send = ({ argo }) => argo.sendv({ to: { domain: 1, port: 2 }, data: Buffer.of(1) });
    for (const action of [bind, send])
      await assert.rejects(actor.run(action), { code: 'EMFILE', message: /too many open files/i });
    await actor.run(giveBack);
    assert.deepEqual([await actor.run(bind), await actor.run(send)], [[1], 1]);
  });

  it('is heard although it cannot ring, and leaves the doorbell to the next sender', async () => {
    const [guest, other] = [await bus.open(1), await bus.open(2)];
    const socket = guest.createSocket({ port: 1, partner: 'any', type: 0 });
    const send = ({ argo }) => argo.sendv({ to: { domain: 1, port: 1 }, data: Buffer.of(1) });
    const heard = once(socket, 'message');
    await actor.run(({ argo }) => argo.notify([{ domain: 1, port: 1 }]));
    await actor.run(useUp);
    await actor.run(send);
    await heard;

    // The look that each second brings would hide a doorbell that nobody rings.
    const { hypervisor } = guest.state;
    hypervisor.housekeeping.cancel();
    guest.state.reviews.cancel();
    let count = 0;
    socket.on('message', () => count++);
    await actor.run(send);
    send({ argo: other });
    await until(() => count === 2);
  });
});

const canMount = spawnSync('unshare', ['-rm', 'mount', '-t', 'tmpfs', 'none', '/mnt']).status === 0;

(canMount ? describe : describe.skip)('a bus on a full file system (needs unshare -rm)', () => {
  const wrapper = [
    'unshare',
    '-rm',
    'sh',
    '-c',
    'mount -t tmpfs -o size=1m none /mnt; exec "$@"',
    'sh',
  ];
  const env = { XEN_ARGO_TEST_NO_HANDLE: '1', XEN_ARGO_BUS: '/mnt/bus' };

  /** Starts three times with so many pages free, and then with room. */
  async function startOften({ library, require }, pagesFree) {
    const fs = require('node:fs');
    const start = async ({ open }) => {
      let argo;
      try {
        argo = await open();
        const socket = argo.createSocket({ partner: 0 });
        await socket.send(Buffer.alloc(100_000, 1), socket.address());
        return 'works';
      } catch (error) {
        return `${error.code} ${/\/mnt\/bus has no room/.test(error.message)}`;
      } finally {
        await argo?.close();
      }
    };
    fs.writeFileSync('/mnt/filler', Buffer.alloc((256 - pagesFree) * 4096, 1));
    const results = [await start(library), await start(library), await start(library)];
    fs.rmSync('/mnt/filler');
    results.push(await start(library));
    fs.rmSync('/mnt/bus', { recursive: true });
    return results;
  }
  const expected = [...Array(3).fill('ENOSPC true'), 'works'];

  it('gives the error each time, whichever file does not fit', async () => {
    const actor = await (await world.here()).actor({ wrapper, env });
    for (const pagesFree of [0, 1, 20, 34, 35, 36, 60]) {
      assert.deepEqual(await actor.run(startOften, pagesFree), expected, `${pagesFree} pages`);
    }
  });
});

describe('a bus that is deleted while in use', () => {
  const join = async (bus, domain) => {
    const argo = await open({ backend: 'software', bus, domain });
    world.after(() => argo.close());
    return argo;
  };
  const DELETIONS = {
    whole: (bus) => fs.rmSync(bus, { recursive: true }),
    'file by file': (bus) => fs.readdirSync(bus).forEach((name) => fs.rmSync(path.join(bus, name))),
    'by moving': (bus) => fs.renameSync(bus, world.file('moved')),
  };

  it('tells both sides, and never reaches the bus that takes its place', async () => {
    const tryOne = async (remove) => {
      const bus = world.file('bus');
      const [receiver, sender] = [await join(bus, 1), await join(bus, 2)];
      const socket = receiver.createSocket({ port: 7000, partner: 2 }).on('message', assert.fail);
      const server = await listening(receiver.createServer(), { port: 80, partner: 2 });
      const told = Promise.all([once(socket, 'error'), once(server, 'error')]);
      // It knows the domain's table, and not yet this ring.
      exists(sender, { domain: 1, port: 1 });
      remove(bus);

      const newcomer = await join(bus, 3);
      const ring = newcomer.registerRing({ port: 9000, partner: 4 });
      const send = () => sender.sendv({ to: { domain: 1, port: 7000 }, data: [] });
      assert.throws(send, { code: 'ESTALE', message: /deleted/ });
      assert.throws(() => sender.createSocket({ partner: 1 }), { code: 'ESTALE' });
      await assert.rejects(sender.domains(), { code: 'ESTALE' });
      for (const [error] of await told)
        assert.match(error.message, /deleted while in use.*RemoveIPC/);
      await Promise.all([receiver.close(), sender.close()]);
      assert.equal(ring.read(), null);
      assert.deepEqual(await newcomer.domains(), [{ domain: 3, name: null }]);
      assert.ok(exists(await join(bus, 4), { domain: 3, port: 9000 }));
    };
    await Promise.all(Object.values(DELETIONS).map(tryOne));
  });

  it('tells an owner that loses only one of its files', async () => {
    const tryOne = async (prefix) => {
      const bus = world.file('bus');
      const socket = (await join(bus, 1)).createSocket({ partner: 2 });
      const name = fs.readdirSync(bus).find((name) => name.startsWith(prefix));
      fs.rmSync(path.join(bus, name));
      const [error] = await once(socket, 'error');
      assert.deepEqual([error.code, error.message.includes(name)], ['ESTALE', true]);
    };
    await Promise.all(['locks', 'roster', 'bell', 'domain', 'ring'].map(tryOne));
  });
});
