// Xen's security module, named by XEN_ARGO_TEST_POLICY, says no. Runs in dom0.
const assert = require('node:assert/strict');

const { readAll } = require('../support/helpers');
const { world } = require('../support/world');

const policy = process.env.XEN_ARGO_TEST_POLICY;
const NO_HANDLE = { env: { XEN_ARGO_TEST_NO_HANDLE: '1' } };

async function greet({ argo, listening }, port, partner) {
  await listening(
    argo.createServer((stream) => stream.end('hello')),
    { port, partner },
  );
}

async function assertTalksToDom0(actor) {
  const [argo, port] = [await world.open(), world.port()];
  await actor.run(greet, port, 0);
  assert.equal(String(await readAll(argo.connect({ domain: actor.domain, port }))), 'hello');
}

function underSilo() {
  let places, one, other;
  before(async () => {
    places = await Promise.all(['pv', 'pvh'].map((type) => world.createDomain({ type })));
    [one, other] = await Promise.all(places.map((place) => place.actor({ lasting: true })));
    await other.run(greet, 1, 'any');
  });
  after(() => Promise.all(places.map((place) => place.destroy())));

  const attempts = {
    connect: ({ argo, once }, to) => once(argo.connect(to), 'connect'),
    'connect with wait': ({ argo, once }, to) =>
      once(argo.connect({ ...to, wait: true }), 'connect'),
    listen: ({ argo, listening }, { domain }) =>
      listening(argo.createServer(), { port: 9, partner: domain }),
    "a datagram from a socket for 'any'": ({ argo }, to) =>
      argo.createSocket({ partner: 'any' }).send('hello', to),
    registerRing: ({ argo }, { domain }) => argo.registerRing({ port: 9, partner: domain }),
    sendv: ({ argo }, to) => argo.sendv({ to, data: Buffer.from('hello') }),
    notify: ({ argo }, to) => argo.notify([{ domain: 0, port: 1 }, to]),
  };
  for (const [name, attempt] of Object.entries(attempts)) {
    it(`${name}, to another guest, names SILO whether or not a ring is there`, async () => {
      for (const port of [1, 2]) {
        await assert.rejects(one.run(attempt, { domain: other.domain, port }), {
          code: 'EPERM',
          message: /SILO/,
        });
      }
    });
  }

  it('the command names SILO', async () => {
    const line = ['probe', '-d', String(other.domain), '-p', '1', '-w'];
    const { code, stdout, stderr } = await places[0].run('xen-argo', line);
    assert.notEqual(code, 0);
    assert.match(stdout + stderr, /SILO/);
  });

  it('both guests talk to dom0', async () => {
    for (const actor of [one, other]) await assertTalksToDom0(actor);
  });
}

/** Xen's example policy allows all of Argo, but a dm_dom_t may not grant to or signal itself. */
function underFlask() {
  const labelled = (type, label) =>
    world.newDomain({ type, config: { seclabel: `system_u:system_r:${label}` } });

  it('a PV guest that may not map its own grants is told the permission, and can still send', async () => {
    const guest = await labelled('pv', 'dm_dom_t');
    const actor = await guest.actor(NO_HANDLE);
    const register = async ({ library }) =>
      void (await library.open({ backend: 'xen' })).registerRing({ port: 1, partner: 0 });
    const named = /grant map_read[^]*FLASK/;
    await assert.rejects(actor.run(register), { code: 'EACCES', message: named });
    const { code, stdout } = await guest.run('xen-argo', ['doctor']);
    assert.equal(code, 1);
    assert.match(stdout, named);
    assert.deepEqual(await actor.run(({ library }) => library.listRings()), []);

    const ring = (await world.open()).registerRing({ port: 1, partner: guest.id });
    const send = async ({ library }) => {
      const argo = await library.open({ backend: 'xen', wakeUps: 'interrupt' });
      argo.sendv({ to: { domain: 0, port: 1 }, data: Buffer.from('hello') });
      return argo.domain;
    };
    assert.equal(await actor.run(send), guest.id);
    assert.equal(String(ring.read().data), 'hello');
  });

  it('an ordinary guest talks to dom0', async () => {
    const guest = await labelled('pv', 'domU_t');
    const actor = await guest.actor();
    assert.equal(actor.domain, guest.id);
    await assertTalksToDom0(actor);
  });
}

describe(`under ${policy}`, { silo: underSilo, flask: underFlask }[policy]);
