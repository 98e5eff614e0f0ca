// Random changes of partners and of domains, against a model: the last call that concerns a domain decides.
const assert = require('node:assert/strict');

const { listRings } = require('../..');
const { once, range, seeded, until } = require('../support/helpers');
const { world } = require('../support/world');

const IDS = [1, 2, 3, 4];
const NAMES = ['web-1', 'web-2', 'db', 'Windows 10', 'cache', 'spare'];
const SPECS = [
  ...IDS,
  'each',
  { pattern: 'web-*' },
  ...NAMES.slice(0, 4).map((name) => ({ name })),
];

class Model {
  /** By id. An object stands for one incarnation. */
  domains = new Map([[0, { name: '' }]]);
  calls = [];

  call(allows, spec) {
    this.calls = this.calls.filter((call) => call.spec !== spec);
    if (allows || spec !== 'each') this.calls.push({ allows, spec, then: this.domains.get(spec) });
  }

  get partners() {
    const concerns = (id, domain) => (call) => {
      const { spec } = call;
      if (typeof spec === 'number') return spec === id && call.then === domain;
      return (
        spec === 'each' || (spec.pattern ? /^web-/.test(domain.name) : spec.name === domain.name)
      );
    };
    const allowed = [...this.domains]
      .filter(([id, domain]) => this.calls.findLast(concerns(id, domain))?.allows)
      .map(([id]) => id);
    // An id that has been overruled is forgotten.
    const isOverruled = ({ allows, spec }) =>
      allows && IDS.includes(spec) && !allowed.includes(spec);
    this.calls = this.calls.filter((call) => !isOverruled(call));
    return allowed.sort();
  }
}

async function play(seed, start) {
  const random = seeded(seed);
  const pick = (list) => list[random(list.length)];
  const [bus, model, story] = [await world.bus(), new Model(), []];
  const { domains } = model;
  const freeName = () =>
    pick(NAMES.filter((name) => ![...domains.values()].some((d) => d.name === name)));
  const boot = (id, name) => (domains.set(id, { name }), bus.createDomain(id, { name }));
  for (const id of IDS) await boot(id, freeName());

  const argo = await bus.open(0);
  const first = range(random(3)).map(() => pick(SPECS));
  for (const spec of first) model.call(true, spec);
  const owner = start(argo, first).on('partnerError', ({ code }) => assert.equal(code, 'ESRCH'));
  const change = () => {
    const [allows, spec] = [random(2) === 0, pick(SPECS)];
    story.push([allows ? 'add' : 'remove', spec]);
    model.call(allows, spec);
    owner[allows ? 'addPartner' : 'removePartner'](spec);
  };
  const befall = async () => {
    const [id, what, name] = [pick(IDS), pick(['die', 'reboot', 'rename']), freeName()];
    const domain = domains.get(id);
    story.push([domain ? what : 'boot', id, name]);
    if (!domain) return boot(id, name);
    if (what === 'rename') return ((domain.name = name), bus.createDomain(id, { name }));
    domains.delete(id);
    await bus.destroyDomain(id);
    if (what === 'reboot') await boot(id, domain.name);
  };
  const check = async () => {
    const expected = String(model.partners);
    await new Promise(setImmediate);
    const what = () => `seed ${seed}: ${JSON.stringify([first, ...story])}`;
    await until(() => String(owner.partners) === expected, `${expected} in ${what()}`);
    const rings = listRings({ backend: 'software', bus: bus.path, domain: 0 });
    assert.equal(String(rings.map((ring) => ring.partner)), expected, what());
  };

  range(random(4)).forEach(change);
  await once(owner, 'listening');
  for (let step = 0; step < 25; step++) {
    await check();
    if (random(3) === 0) await befall();
    else range(1 + random(3)).forEach(change);
  }
  await bus.close();
}

describe('any order of changes to partners', () => {
  for (const [kind, start] of Object.entries({
    'a server': (argo, partner) => argo.createServer().listen({ port: 80, partner }),
    'a datagram socket': (argo, partner) => argo.createSocket({ port: 80, partner }),
  })) {
    it(`takes effect on ${kind}, while domains die, reboot and are renamed`, async () => {
      const seeds = Number(process.env.XEN_ARGO_TEST_SEEDS ?? 15);
      for (const seed of range(seeds)) await play(seed + kind.length * 1000, start);
    });
  }
});
