const assert = require('node:assert/strict');
const { setImmediate: nextTurn } = require('node:timers/promises');

const { ArgoError, listRings } = require('../..');
const { ringPages } = require('xen-argo/abi');
const { exists, once, outcome, range, sleep, until } = require('../support/helpers');
const { world } = require('../support/world');

const PORT = 80;

/** Each starts in domain 0, and answers whatever a partner sends with that partner's id. */
const KINDS = {
  'a server': {
    start(argo, options) {
      const server = argo.createServer((stream) => {
        stream.on('error', () => {}).on('data', () => stream.write(String(stream.remoteDomain)));
      });
      return server.listen({ port: PORT, ...options });
    },
    async ask(guest) {
      const stream = guest.connect({ domain: 0, port: PORT });
      stream.write('?');
      const [answer] = await once(stream, 'data');
      stream.destroy();
      return Number(answer);
    },
  },
  'a datagram socket': {
    start(argo, options) {
      const socket = argo.createSocket({ port: PORT, ...options });
      return socket.on('message', (_, from) => socket.send(String(from.domain), from));
    },
    async ask(guest) {
      const socket = guest.createSocket({ partner: 0 });
      try {
        await socket.send('?', { domain: 0, port: PORT });
        return Number((await once(socket, 'message'))[0]);
      } finally {
        socket.close();
      }
    },
  },
};

for (const [kind, { start, ask }] of Object.entries(KINDS)) {
  describe(`the partners of ${kind}`, () => {
    let bus, argo, events;
    const rings = () => listRings({ backend: 'software', bus: bus.path, domain: 0 });
    const isOpenTo = async (id) => exists(await bus.open(id), { domain: 0, port: PORT });
    const has = (owner, ids) => until(() => String(owner.partners) === String(ids), `${ids}`);

    function watch(owner) {
      owner.on('partnerAdded', (domain) => events.push(`+${domain}`));
      owner.on('partnerGone', (domain) => events.push(`-${domain}`));
      return owner.on('partnerError', ({ code }, domain) => events.push(`${code} ${domain}`));
    }

    async function serve(partner, options) {
      const owner = watch(start(argo, { partner, ...options }));
      await once(owner, 'listening');
      await nextTurn();
      return owner;
    }

    /** However the failure comes: a socket throws what it can, and a server emits it. */
    async function failureOf(partner) {
      try {
        return (await once(start(argo, { partner }), 'error'))[0];
      } catch (error) {
        return error;
      }
    }

    beforeEach(async () => {
      bus = await world.bus({ wildcard: false });
      argo = await bus.open(0);
      events = [];
    });

    it('are added and removed while it runs', async () => {
      const owner = await serve(1);
      owner.addPartner(2).addPartner(2);
      assert.deepEqual(owner.partners, [1, 2]);
      assert.equal(await ask(await bus.open(2)), 2);
      owner.removePartner(1).removePartner(9);
      assert.deepEqual(owner.partners, [2]);
      await assert.rejects(ask(await bus.open(1)), { code: 'ECONNREFUSED' });
      await nextTurn();
      assert.deepEqual(events, ['+1', '+2', '-1']);
      assert.throws(() => owner.addPartner('web'), /"partner".*\{ name \}/);
      assert.throws(() => owner.addPartner({ name: '' }), { code: 'ERR_OUT_OF_RANGE' });
    });

    it('are not harmed by one that cannot be registered, which is reported', async () => {
      await bus.destroyDomain(2);
      const owner = await serve([1, 2, 3]);
      owner.addPartner('any');
      assert.equal(await ask(await bus.open(3)), 3);
      assert.deepEqual(events, ['+1', '+3', 'ESRCH 2', 'EPERM any']);
      assert.deepEqual(owner.partners, [1, 3]);
    });

    it('report a listed domain without Argo only once it cannot be just dying', async () => {
      const { hypervisor } = argo.state;
      const register = hypervisor.registerRing.bind(hypervisor);
      let refusals = 0;
      hypervisor.registerRing = (spec, replace) => {
        if (spec.partner !== 2) return register(spec, replace);
        refusals++;
        throw new ArgoError('ECONNREFUSED', 'register_ring');
      };
      await serve('each');
      await bus.createDomain(2);
      await until(() => refusals > 0);
      await nextTurn();
      assert.deepEqual(events, ['+0']);

      const { uptime } = process;
      process.uptime = () => uptime() + 10;
      world.after(() => (process.uptime = uptime));
      await until(() => events.length > 1);
      assert.deepEqual(events, ['+0', 'ECONNREFUSED 2']);
    });

    it('warn of one that cannot be registered where nobody listens for it', async () => {
      await bus.destroyDomain(2);
      const listeners = process.rawListeners('warning');
      process.removeAllListeners('warning');
      world.after(() => listeners.forEach((listener) => process.on('warning', listener)));
      start(argo, { partner: [1, 2] });
      assert.match((await once(process, 'warning'))[0].message, /port 80.*no domain 2/);
    });

    it('all fail, and keep nothing, if none can be had or the port is taken', async () => {
      await bus.destroyDomain(2);
      assert.equal((await failureOf([2])).code, 'ESRCH');
      await bus.createDomain(3);
      await serve(3);
      for (const partner of [[1, 3], 'each']) {
        assert.equal((await failureOf(partner)).code, 'EADDRINUSE');
        assert.equal(rings().length, 1);
      }
    });

    it('lose a plain id when its domain dies, though another has it at once', async () => {
      await bus.createDomain(1);
      const owner = await serve([1, 2]);
      await bus.destroyDomain(1);
      await bus.createDomain(1);
      await has(owner, [2]);
      assert.equal(await isOpenTo(1), false);
      assert.deepEqual(events, ['+1', '+2', '-1']);
    });

    it("are every domain, now and later, with 'each'", async () => {
      await bus.createDomain(1);
      const owner = await serve('each');
      assert.deepEqual(owner.partners, [0, 1]);
      await bus.createDomain(2);
      await has(owner, [0, 1, 2]);
      await bus.destroyDomain(1);
      await has(owner, [0, 2]);
      await bus.destroyDomain(2);
      await bus.createDomain(2);
      await until(() => events.length === 6);
      assert.equal(await ask(await bus.open(2)), 2);
      assert.deepEqual(events, ['+0', '+1', '+2', '-1', '-2', '+2']);
      assert.equal(rings().length, 2);
    });

    it("keep out a domain that was removed from 'each', but not the next with its id", async () => {
      await bus.createDomain(1);
      const owner = await serve('each');
      owner.removePartner(1);
      await bus.createDomain(2);
      await has(owner, [0, 2]);
      await bus.destroyDomain(1);
      await bus.createDomain(1);
      await has(owner, [0, 1, 2]);
      owner.addPartner(2).removePartner('each');
      assert.deepEqual(owner.partners, [2]);
    });

    it('follow a name through a boot, a reboot, a restore and a renaming', async () => {
      const owner = await serve({ name: 'WEB' });
      assert.deepEqual(owner.partners, []);
      await bus.createDomain(3, { name: 'Web' });
      await has(owner, [3]);
      await bus.destroyDomain(3);
      await bus.createDomain(3, { name: 'intruder' });
      await bus.createDomain(4, { name: 'web' });
      await has(owner, [4]);
      assert.equal(await isOpenTo(3), false);
      await bus.restoreDomain(4, 5);
      await has(owner, [5]);
      assert.equal(await ask(await bus.open(5)), 5);
      await bus.createDomain(5, { name: 'retired' });
      await has(owner, []);
      assert.equal(await isOpenTo(5), false);
    });

    it('keep a name with its domain when a second takes it too, and say so once', async () => {
      await bus.createDomain(1, { name: 'web' });
      const owner = await serve([9, { name: 'web' }]);
      await bus.createDomain(2, { name: 'WEB' });
      await bus.createDomain(3);
      await until(() => events.length === 3);
      assert.equal(await ask(await bus.open(1)), 1);
      await bus.destroyDomain(1);
      await has(owner, [2, 9]);
      await nextTurn();
      assert.deepEqual(events, ['+9', '+1', 'ENOTUNIQ undefined', '-1', '+2']);
    });

    it('give a name that two domains have from the start to neither', async () => {
      for (const id of [1, 2]) await bus.createDomain(id, { name: 'web' });
      assert.deepEqual((await serve({ name: 'web' })).partners, []);
      assert.deepEqual(events, ['ENOTUNIQ undefined']);
    });

    it('can be none at first, and then a pattern, a UUID and a name with spaces', async () => {
      const names = ['web-1', 'WEB-2', 'web', 'Windows 10', 'db'];
      for (const [i, name] of names.entries())
        await bus.createDomain(i + 1, { name, uuid: `uuid-${i + 1}` });
      const owner = await serve([]);
      assert.equal(await isOpenTo(1), false);
      await has(owner.addPartner({ pattern: 'Web-*' }), [1, 2]);
      await has(
        owner.addPartner({ name: 'UUID-5' }).addPartner({ name: 'windows 10' }),
        [1, 2, 4, 5],
      );
      await bus.restoreDomain(5, 6);
      await has(owner, [1, 2, 4, 6]);
    });

    it("lose nobody who is added by name just before 'each' is removed", async () => {
      await bus.createDomain(1, { name: 'web' });
      const owner = await serve('each');
      assert.deepEqual(owner.addPartner({ name: 'web' }).removePartner('each').partners, [1]);
    });

    it("keep out an id that is removed before 'each' has been read", async () => {
      for (const id of [5, 6]) await bus.createDomain(id);
      const owner = start(argo, { partner: 'each' }).removePartner(5);
      await once(owner, 'listening');
      assert.deepEqual(owner.partners, [0, 6]);
    });

    it("keep out a name that is removed from 'each', until it is added again", async () => {
      await bus.createDomain(1, { name: 'web' });
      const owner = await serve('each');
      assert.deepEqual(owner.removePartner({ name: 'web' }).partners, [0]);
      await bus.restoreDomain(1, 2);
      await bus.destroyDomain(2);
      await bus.createDomain(3, { name: 'web--incoming' });
      await bus.createDomain(3, { name: 'web' });
      await bus.createDomain(4);
      await has(owner, [0, 4]);
      assert.deepEqual(events, ['+0', '+1', '-1', '+4']);
      await has(owner.addPartner({ name: 'web' }), [0, 3, 4]);
    });

    it('lose an id whose domain later takes a name that was removed', async () => {
      await bus.createDomain(1, { name: 'web' });
      const owner = (await serve([1, 2])).removePartner({ name: 'retired' });
      await argo.domains();
      await nextTurn();
      await bus.createDomain(1, { name: 'retired' });
      await has(owner, [2]);
    });

    it('say so when a name cannot be removed, because this domain may not read names', async () => {
      bus = await world.bus({ guestNames: false });
      argo = await bus.open(1);
      const owner = (await serve(0)).removePartner({ name: 'web' });
      await until(() => events.length === 2);
      assert.deepEqual([events, owner.partners], [['+0', 'EACCES undefined'], [0]]);
    });

    it("keep a removed domain off the ring for 'any'", async () => {
      bus = await world.bus();
      argo = await bus.open(0);
      for (const id of [1, 2, 3]) await bus.createDomain(id, { name: `guest${id}` });
      const owner = (await serve('any')).removePartner(1).removePartner({ name: 'guest2' });
      await argo.domains();
      await nextTurn();
      const answers = [];
      const call = async (id) =>
        ask(await bus.open(id)).then(
          (who) => answers.push(who),
          () => {},
        );
      for (const id of [1, 2]) call(id);
      await sleep(20);
      await call(3);
      owner.addPartner('any');
      await call(1);
      assert.deepEqual(answers, [3, 1]);
    });

    it('take a domain for which there was no ring as soon as there is one', async () => {
      const owner = await serve('each');
      const others = range(127).map((port) => argo.registerRing({ port, partner: 9, size: 48 }));
      await bus.createDomain(1);
      await until(() => events.includes('ENOSPC 1'));
      others[0].close();
      await has(owner, [0, 1]);
      await nextTurn();
      assert.deepEqual(events, ['+0', 'ENOSPC 1', '+1']);
    });

    for (const [how, start] of Object.entries({
      "by 'each'": () => serve('each'),
      'in a list': () => serve(range(65)),
      'one by one': async () =>
        range(65).reduce((owner, id) => owner.addPartner(id), await serve(0)),
    })) {
      it(`fit dom0 and 64 guests ${how} into a PV domain's default 1,024 pages`, async () => {
        Object.defineProperty(argo.state.hypervisor, 'pageLimit', { value: 1024 });
        for (const id of range(64)) await bus.createDomain(id + 1);
        assert.deepEqual((await start()).partners, range(65));
        const pages = rings().reduce((sum, { size }) => sum + ringPages(size), 0);
        assert.ok(pages <= 1024 - 96, `${pages} pages`);
        assert.equal(await ask(await bus.open(64)), 64);
      });
    }
  });
}

describe("a server's streams", () => {
  for (const [how, drop] of Object.entries({
    'is removed': (_, server) => server.removePartner(1),
    dies: (bus) => bus.destroyDomain(1),
    'loses its name': (bus) => bus.createDomain(1, { name: 'other' }),
  })) {
    it(`are reset when their partner ${how}, and no others are`, async () => {
      const bus = await world.bus();
      await bus.createDomain(1, { name: 'web' });
      const streams = new Map();
      const server = (await bus.open(0)).createServer((stream) => {
        streams.set(stream.remoteDomain, outcome(stream.pipe(stream)));
      });
      await once(server.listen({ port: PORT, partner: [{ name: 'web' }, 2] }), 'listening');
      const connect = async (id) =>
        (await bus.open(id)).connect({ domain: 0, port: PORT }).on('error', () => {});
      const [, other] = [await connect(1), await connect(2)];
      await until(() => streams.size === 2);
      await drop(bus, server);
      assert.equal(await streams.get(1), 'ECONNRESET');
      other.end('still here');
      assert.equal(String(await once(other, 'data')), 'still here');
      assert.equal(await streams.get(2), 'clean');
    });
  }
});

describe('names', () => {
  it('are looked up in any case, and are errors if missing or ambiguous', async () => {
    const bus = await world.bus();
    const argo = await bus.open(0);
    await bus.createDomain(3, { name: 'Web' });
    assert.equal(await argo.lookup('wEB'), 3);
    await assert.rejects(argo.lookup('a\x1b[2J\x9b'), (error) => {
      assert.equal(error.code, 'ENOTFOUND');
      return !/\p{Cc}/u.test(error.message);
    });
    await bus.createDomain(4, { name: 'web' });
    await assert.rejects(argo.lookup('web'), {
      code: 'ENOTUNIQ',
      message: /3 is "Web".*4 is "web"/,
    });
  });
});
