// The same random operations on Xen and on software. It calls the backends themselves, so that bad
// arguments reach the hypervisor. It uses up the domain's rings for good, so it runs last.
const assert = require('node:assert/strict');

const { XEN_ARGO_DOMID_ANY: ANY, errorCode } = require('xen-argo/abi');
const { NotifyList, openHypervisor, RingReader } = require('../../build/internals');
const { pattern, range, seeded } = require('../support/helpers');
const { world } = require('../support/world');

const OPERATIONS = 12_000;
const SIZES = [48, 64, 256, 256, 1024, 1024, 4032, 4048, 9008, 0, 32, 47, 49];
const source = pattern(20_000);

class Side {
  rings = [];

  constructor(backend) {
    this.backend = backend;
    world.after(() => {
      while (this.rings.length > 0) this.unregister(0);
      backend.close();
    });
  }

  register(spec, replace) {
    const ring = this.backend.registerRing(spec, replace);
    this.rings.push({ ring, spec, reader: new RingReader(ring.memory, {}) });
    return 'ok';
  }

  reregister(index) {
    this.rings[index].ring.reregister();
    return 'ok';
  }

  unregister(index) {
    this.rings.splice(index, 1)[0].ring.release();
    return 'ok';
  }

  sendv(route, parts) {
    const result = this.backend.sendv(route, parts);
    return result < 0 ? errorCode(result) : result;
  }

  read(index) {
    const { reader } = this.rings[index];
    if (!reader.peek()) return 'empty';
    const { fromDomain, fromPort, type, rx } = reader;
    const data = reader.copyPooled().toString('latin1');
    reader.advance();
    reader.publish();
    return { fromDomain, fromPort, type, data, wrapped: reader.rx < rx };
  }

  /** With `wild`, the first ring's rx_ptr holds that value for the length of the call. */
  notify(entries, wild) {
    const list = new NotifyList(entries.length);
    for (const entry of entries) list.add(...entry);
    const [first] = this.rings;
    if (first && wild)
      new DataView(first.ring.memory.buffer).setUint32(first.ring.memory.byteOffset, wild, true);
    const result = this.backend.notify(entries.length > 0 ? list : undefined);
    first?.reader.publish();
    return result < 0 ? errorCode(result) : Buffer.from(list.bytes).toString('hex');
  }

  countFreeRings() {
    const spec = (port) => ({ port, partner: this.backend.domain, size: 48 });
    const count = range(129).findIndex(
      (port) => this.perform(['register', spec(port), false]) !== 'ok',
    );
    while (this.rings.length > 0) this.unregister(0);
    return count;
  }

  perform([name, ...args]) {
    try {
      return this[name](...args);
    } catch (error) {
      if (error.name !== 'ArgoError') throw error;
      return error.code;
    }
  }
}

function operationMaker(random, self, rings) {
  const pick = (choices) => choices[random(choices.length)];
  const port = () => (rings.length > 0 && random(8) ? pick(rings).spec.port : random(5));
  const domain = () => (random(30) ? self : pick([world.nobody, ANY, 0x7ff0]));
  const size = () => random(pick([1, 20, 20, 100, 100, 300, 2000, 10_000]));
  const part = () => source.subarray(random(5000)).subarray(0, size());
  const route = () => ({
    domain: domain(),
    port: port(),
    fromPort: random(2 ** 32),
    type: random(2 ** 32),
  });
  const entry = () => [domain(), port(), random(20) ? size() : random(2 ** 32)];

  return (progress) => {
    const dice = random(100);
    if (rings.length === 0 || dice < 4) {
      const partner = pick([self, self, self, ANY, ANY, 0, world.nobody]);
      const spec =
        rings.length > 0 && !random(4)
          ? pick(rings).spec
          : { port: random(5), partner, size: pick(SIZES) };
      return ['register', spec, random(4) === 0];
    }
    if (dice < 6)
      return [rings.length > 6 || !random(3) ? 'unregister' : 'read', random(rings.length)];
    // Each success uses up one of the 128, so that the end of the run meets the limit.
    if (dice < (progress > 0.9 ? 20 : 7) && !random(progress > 0.9 ? 1 : 4))
      return ['reregister', random(rings.length)];
    if (dice < 55)
      return ['sendv', route(), range(pick([0, 1, 1, 1, 2, 2, 3, 8, random(11)])).map(part)];
    if (dice < 90) return ['read', random(rings.length)];
    return [
      'notify',
      range(random(60) ? random(5) : 256 + random(2)).map(entry),
      random(4) ? 0 : random(pick([300, 2 ** 32])),
    ];
  };
}

describe('Xen against the software backend', () => {
  it(`gives the same results and ring bytes for ${OPERATIONS} random operations`, async () => {
    const xen = new Side(openHypervisor({ backend: 'xen' }));
    const { domain } = xen.backend;
    const bus = await world.bus();
    await bus.destroyDomain(world.nobody);
    const software = new Side(openHypervisor({ backend: 'software', bus: bus.path, domain }));

    // Earlier tests may have cost this domain some of its rings.
    const free = xen.countFreeRings();
    for (let spent = 128; spent > free; spent--) software.backend.ownTable().spendOne();

    const next = operationMaker(seeded(2026), domain, xen.rings);
    const seen = new Set();
    for (let i = 0; i < OPERATIONS; i++) {
      const operation = next(i / OPERATIONS);
      const result = xen.perform(operation);
      const label = `operation ${i}, ${operation[0]}`;
      assert.deepEqual(software.perform(operation), result, label);
      xen.rings.forEach(({ ring }, index) => {
        assert.equal(Buffer.compare(ring.memory, software.rings[index].ring.memory), 0, label);
      });
      seen.add(`${operation[0]} ${result.wrapped ? 'wrapped' : result}`.slice(0, 30));
    }

    const expected = [
      ...['ok', 'EEXIST', 'EINVAL', 'ESRCH', 'ENOSPC'].map((result) => `register ${result}`),
      ...['EAGAIN', 'EMSGSIZE', 'ECONNREFUSED', 'ESRCH', 'EINVAL', '0'].map(
        (result) => `sendv ${result}`,
      ),
      ...['reregister ok', 'reregister ENOSPC', 'unregister ok', 'read wrapped', 'notify EACCES'],
    ];
    assert.deepEqual(
      expected.filter((outcome) => !seen.has(outcome)),
      [],
      'outcomes never met',
    );
  });
});
