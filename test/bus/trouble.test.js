const assert = require('node:assert/strict');
const { spawnSync } = require('node:child_process');
const fs = require('node:fs');
const path = require('node:path');

const { open } = require('../..');
const { exists, listening, once, sleep, until } = require('../support/helpers');
const { released } = require('../support/released');
const { world } = require('../support/world');

/** The folder of release 0.0.1, or a skip that says why there is none. */
function firstRelease(test) {
  const { folder, missing } = test.timeout(300_000) && released();
  if (!missing) return folder;
  test.test.title += ` (skipped: ${missing})`;
  return test.skip();
}

describe('a process with no descriptor free', () => {
  const wrapper = ['sh', '-c', 'ulimit -n 100 && exec "$@"', 'sh'];
  const useUp = ({ kept, require, thrown }, spareToo, argo = kept.argo) => {
    if (spareToo) argo.state.backend.bus.storage.spare.close();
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
    await actor.run(({ argo, kept }) => void (kept.argo = argo));
  });

  it('goes on serving, and is told when it asks for a ring', async () => {
    await actor.run(async ({ argo, listening }) => {
      const server = argo.createServer((stream) => stream.end('hi'));
      await listening(server, { port: 1, partner: 'any' });
    });
    await actor.run(useUp);
    for (const id of [1, 2, 3]) {
      const stream = (await bus.open(id)).connect({ domain: 0, port: 1 });
      assert.equal(String(await stream.toArray()), 'hi');
    }
    const bind = ({ argo }) => argo.createSocket({ partner: 1 }).partners;
    await assert.rejects(actor.run(bind), { code: 'EMFILE', message: /too many open files/ });
    await actor.run(giveBack);
    assert.deepEqual(await actor.run(bind), [1]);
  });

  for (const spareToo of [false, true]) {
    it(`wakes whom it sends to${spareToo ? ', later if it has no spare one either' : ''}`, async () => {
      const guest = await bus.open(1);
      // This would make up for a lost wake-up within a second.
      clearInterval(guest.state.backend.housekeeping);
      const heard = [];
      const socket = guest.createSocket({ port: 1, partner: 'any', type: 0 });
      socket.on('message', (data) => heard.push(String(data)));
      const send = ({ argo }, text) =>
        argo.sendv({ to: { domain: 1, port: 1 }, data: Buffer.from(text) });
      await actor.run(({ argo }) => argo.notify([{ domain: 1, port: 1 }]));
      await actor.run(useUp, spareToo);
      await actor.run(send, 'first');
      if (spareToo) await actor.run(giveBack);
      await until(() => heard.length === 1);
      await sleep(5);
      send({ argo: await bus.open(2) }, 'second');
      await until(() => heard.length === 2);
      assert.deepEqual(heard, ['first', 'second']);
    });
  }
});

describe('a doorbell whose poll fails', () => {
  it('is watched again', async () => {
    const bus = await world.bus();
    const env = { XEN_ARGO_TEST_NO_HANDLE: '1' };
    const actor = await world.softwarePlace(bus, 0).actor({ env });
    await actor.run(async ({ kept, library, once, sleep }) => {
      const { dlopen } = process;
      process.dlopen = (holder, path) => {
        dlopen(holder, path);
        holder.exports.File = class extends holder.exports.File {
          watch(callback) {
            kept.fail = () => (this.watchFor(0), callback(-9));
            return super.watch(callback);
          }
        };
      };
      const argo = await library.open();
      clearInterval(argo.state.backend.housekeeping);
      kept.message = once(argo.createSocket({ port: 1, partner: 1 }), 'message');
      kept.fail();
      await sleep(50);
    });
    await (await bus.open(1)).createSocket({ partner: 0 }).send('hi', { domain: 0, port: 1 });
    assert.equal(await actor.run(async ({ kept }) => String((await kept.message)[0])), 'hi');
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
  async function startOften({ library, require }, pagesFree, earlier) {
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
    if (earlier) await start(require(earlier));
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

  it('does so too where release 0.0.1 has left a file without its blocks', async function () {
    const folder = firstRelease(this);
    const actor = await (await world.here()).actor({ wrapper, env });
    for (const pagesFree of [1, 34]) {
      assert.deepEqual(await actor.run(startOften, pagesFree, folder), expected);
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

  it('gives a sender of release 0.0.1 no way into a new ring', async function () {
    const library = firstRelease(this);
    const bus = { path: world.file('bus') };
    const first = await world.softwarePlace(bus, 1).actor({ library });
    await first.run(({ argo }) => void argo.createSocket({ port: 7000, partner: 2 }));
    const old = await world.softwarePlace(bus, 2).actor({ library });
    await old.run(({ argo }) => argo.notify([{ domain: 1, port: 1 }]));
    DELETIONS.whole(bus.path);
    const ring = (await join(bus.path, 3)).registerRing({ port: 9000, partner: 4 });
    const send = ({ argo }) => argo.sendv({ to: { domain: 1, port: 7000 }, data: [] });
    await assert.rejects(old.run(send), { code: 'ECONNREFUSED' });
    assert.equal(ring.read(), null);
  });
});
