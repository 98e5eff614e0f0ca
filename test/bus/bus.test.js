const assert = require('node:assert/strict');
const fs = require('node:fs');
const path = require('node:path');

const { diagnose, open } = require('../..');
const { fillRing, listening, range, seeded, sleep, thrown, until } = require('../support/helpers');
const { INTERNALS, world } = require('../support/world');

describe('the software bus', () => {
  const openAt = async (bus) => {
    const argo = await open({ backend: 'software', bus });
    world.after(() => argo.close());
    return argo;
  };

  describe('its folder', () => {
    it('is created private, parents and all', async () => {
      const bus = path.join(world.file('bus'), 'deeper');
      await openAt(bus);
      const modes = ['.', ...fs.readdirSync(bus)].map(
        (name) => fs.statSync(path.join(bus, name)).mode & 0o077,
      );
      assert.deepEqual(new Set(modes), new Set([0]));
    });

    it('is refused if others can write to it, or replace it', async () => {
      const parent = world.file('bus');
      const bus = path.join(parent, 'bus');
      fs.mkdirSync(bus, { recursive: true, mode: 0o700 });
      for (const [folder, mode] of [
        [bus, 0o770],
        [bus, 0o707],
        [parent, 0o777],
      ]) {
        fs.chmodSync(folder, mode);
        await assert.rejects(openAt(bus), { reason: 'state-unsafe' });
        fs.chmodSync(folder, 0o700);
      }
      assert.deepEqual(fs.readdirSync(bus), []);
    });

    it("is refused if it is someone else's", async () => {
      let bus = '/usr';
      if (process.geteuid() === 0) {
        fs.mkdirSync((bus = world.file('bus')), 0o700);
        fs.chownSync(bus, 65534, 65534);
      }
      await assert.rejects(openAt(bus), { reason: 'state-unsafe', message: /belongs to user/ });
    });

    const DAMAGE = {
      'a newer format': ['format.json', '{"kind":"xen-argo bus","version":2}', 'state-too-new'],
      'a format file that is cut short': ['format.json', '{"kind', 'state-damaged'],
      "another program's format file": ['format.json', '{}', 'state-damaged'],
      'a roster of the wrong size': ['roster', 'short', 'state-damaged'],
      'an overwritten table': ['domain-0', Buffer.alloc(4224, 0xee), 'state-damaged'],
    };
    for (const [name, [file, content, reason]] of Object.entries(DAMAGE)) {
      it(`with ${name} gets a clear error, and is left as it is`, async () => {
        const bus = world.file('bus');
        await (await openAt(bus)).close();
        fs.writeFileSync(path.join(bus, file), content);
        await assert.rejects(
          openAt(bus),
          (error) => error.reason === reason && error.message.includes(bus),
        );
        assert.equal(diagnose({ backend: 'software', bus }).reason, reason);
        assert.deepEqual(fs.readFileSync(path.join(bus, file)), Buffer.from(content));
      });
    }
  });

  it('can forbid wildcards, which clients and named partners do not need', async () => {
    const bus = await world.bus({ wildcard: false });
    const [dom0, guest] = [await bus.open(0), await bus.open(1)];
    await listening(
      dom0.createServer((stream) => stream.end('hi')),
      { port: 1, partner: 1 },
    );
    assert.equal(String(await guest.connect({ domain: 0, port: 1 }).toArray()), 'hi');
    await assert.rejects(listening(dom0.createServer(), { port: 2, partner: 'any' }), {
      code: 'EPERM',
      message: /mac-permissive/,
    });
  });

  it('lets 32 domains wait on a ring, and still serves the 33rd', async () => {
    const bus = await world.bus();
    const [dom0, ...guests] = await Promise.all(range(34).map((id) => bus.open(id)));
    const ring = dom0.registerRing({ port: 1, partner: 'any', size: 48 });
    const to = { domain: 0, port: 1 };
    fillRing(guests[0], to, Buffer.of(0));
    const codes = guests.map((guest) => thrown(() => guest.sendv({ to, data: [] })).code);
    assert.deepEqual(codes, [...Array(32).fill('EAGAIN'), 'EBUSY']);
    assert.equal(guests[32].notify([{ ...to, spaceRequired: 1 }])[0].busy, true);
    const sent = guests[32].createSocket({ partner: 0 }).send('x', to);
    await sleep(10);
    ring.read();
    await sent;
    assert.equal(ring.read().from.domain, 33);
  });

  it('wakes a member for its own message without opening its doorbell again', async () => {
    const bus = await world.bus();
    const member = await world.softwarePlace(bus, 0).actor();
    const [before, after] = await member.run(async ({ argo, once, require }) => {
      const fs = require('node:fs');
      const socket = argo.createSocket({ port: 1, partner: 0 });
      const count = () => fs.readdirSync('/proc/self/fd').length;
      const before = count();
      await Promise.all([once(socket, 'message'), socket.send('x', { domain: 0, port: 1 })]);
      return [before, count()];
    });
    assert.equal(after, before);
  });

  it('destroys a domain as Xen does', async () => {
    const bus = await world.bus();
    const [a, b] = [await bus.open(0), await bus.open(3)];
    const ring = a.registerRing({ port: 1, partner: 3 });
    b.registerRing({ port: 1, partner: 0 });
    b.sendv({ to: { domain: 0, port: 1 }, data: Buffer.from('last') });
    await bus.destroyDomain(3);
    assert.throws(() => a.sendv({ to: { domain: 3, port: 1 }, data: [] }), { code: 'ESRCH' });
    assert.throws(() => b.sendv({ to: { domain: 0, port: 1 }, data: [] }), { code: 'ENODEV' });
    await assert.rejects(bus.open(3), { code: 'ESRCH' });
    assert.equal(String(ring.read().data), 'last');
    await a.close();
    await bus.close();
    assert.equal(fs.existsSync(bus.path), false);
  });

  it('shows no torn message and blocks nobody, when senders are killed in mid-copy', async () => {
    const bus = await world.bus();
    const argo = await bus.open(0);
    const to = { domain: 0, port: 1 };
    const ring = argo.registerRing({ port: 1, partner: 'any', size: 8 << 20 });
    const random = seeded(5);
    let [received, torn] = [0, 0];
    ring.on('readable', () => {
      const { data, type } = ring.read();
      received++;
      if (!data.equals(Buffer.alloc(data.length, type))) torn++;
    });
    const blast = ({ argo, thrown }, to) => {
      const data = [1, 2, 3].map((type) => Buffer.alloc(1 << 20, type));
      for (let i = 0; ; i++)
        thrown(() => argo.sendv({ to, type: data[i % 3][0], data: data[i % 3] }));
    };
    // This one dies for certain with the lock held and a message copied that tx_ptr does not cover.
    const dieHalfway = ({ argo, require }, to) => {
      require('../../build/internals').SharedRing.prototype.commit = () =>
        process.kill(process.pid, 'SIGKILL');
      argo.sendv({ to, type: 1, data: Buffer.alloc(1000, 2) });
    };
    for (const action of [dieHalfway, blast, blast, blast, blast]) {
      const sender = await world.softwarePlace(bus, 1).actor({ library: INTERNALS });
      sender.run(action, to);
      await (action === blast ? sleep(20 + random(30)).then(() => sender.kill()) : sender.exited);
      await until(() => argo.notify([to])[0].empty);
      const before = received;
      argo.sendv({ to, type: 9, data: Buffer.alloc(100, 9) });
      await until(() => received > before);
    }
    assert.ok(received > 5);
    assert.equal(torn, 0);
  });

  it("takes a domain's lock from a process that was killed holding it, and removes its files", async () => {
    const bus = await world.bus();
    const victim = await world.softwarePlace(bus, 0).actor();
    victim.run(({ argo }) => {
      argo.state.hypervisor.bus.follow().add = () => process.kill(process.pid, 'SIGKILL');
      argo.registerRing({ port: 1, partner: 0 });
    });
    await victim.exited;
    (await bus.open(0)).registerRing({ port: 1, partner: 0 }).close();
    assert.deepEqual(
      fs.readdirSync(bus.path).filter((name) => name.startsWith('ring-')),
      [],
    );
  });
});
