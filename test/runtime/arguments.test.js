const assert = require('node:assert/strict');

const { formatDomain, open, parseDomain } = require('../..');
const { world } = require('../support/world');

const BAD = {
  port: [NaN, -1, 1.5, 2 ** 32, '5', null, 5n],
  domain: [0x7ff0, 0x7ff4, 65536, -1, 0.5, '1', undefined],
  size: [0, 47, 49, 32, 16 << 20, '4096'],
  partner: [undefined, 0x7ff0, 0x7ff4, 'all', -1],
  flag: ['yes', 1],
  time: [-1, NaN, '1'],
  data: [5, null, {}, [5], new ArrayBuffer(1)],
};
const to = { domain: 0, port: 1 };
const ring = { port: 1, partner: 0 };

/** Each call, by the name that its error must have: the kind of value, and how to pass it. */
const CALLS = [
  ['port', 'port', (argo, port) => argo.registerRing({ ...ring, port })],
  ['partner', 'partner', (argo, partner) => argo.registerRing({ ...ring, partner })],
  ['size', 'size', (argo, size) => argo.registerRing({ ...ring, size })],
  ['replace', 'flag', (argo, replace) => argo.registerRing({ ...ring, replace })],
  ['to.domain', 'domain', (argo, domain) => argo.sendv({ to: { ...to, domain }, data: [] })],
  ['to.port', 'port', (argo, port) => argo.sendv({ to: { ...to, port }, data: [] })],
  ['fromPort', 'port', (argo, fromPort) => argo.sendv({ to, fromPort, data: [] })],
  ['type', 'port', (argo, type) => argo.sendv({ to, type, data: [] })],
  ['data', 'data', (argo, data) => argo.sendv({ to, data })],
  ['entries[1].port', 'port', (argo, port) => argo.notify([to, { ...to, port }])],
  [
    'entries[0].spaceRequired',
    'port',
    (argo, spaceRequired) => argo.notify([{ ...to, spaceRequired }]),
  ],
  ['port', 'port', (argo, port) => argo.createSocket({ ...ring, port })],
  ['partner[1]', 'partner', (argo, partner) => argo.createSocket({ partner: [0, partner] })],
  ['ringSize', 'size', (argo, ringSize) => argo.createSocket({ ...ring, ringSize })],
  ['data', 'data', (_, data, socket) => socket.send(data, to)],
  ['to.domain', 'domain', (_, domain, socket) => socket.send('', { ...to, domain })],
  ['domain', 'domain', (argo, domain) => argo.connect({ ...to, domain })],
  ['localPort', 'port', (argo, localPort) => argo.connect({ ...to, localPort })],
  ['wait', 'time', (argo, wait) => argo.connect({ ...to, wait })],
  ['timeout', 'time', (argo, timeout) => argo.connect({ ...to, timeout })],
  ['signal', 'flag', (argo, signal) => argo.connect({ ...to, signal })],
  ['allowHalfOpen', 'flag', (argo, allowHalfOpen) => argo.createServer({ allowHalfOpen })],
  ['port', 'port', (argo, port) => argo.createServer().listen({ ...ring, port })],
  ['partner', 'partner', (argo, partner) => argo.createServer().listen({ ...ring, partner })],
];

describe('wrong arguments', () => {
  it('are refused by name, before any hypercall', async () => {
    const argo = await world.open();
    const socket = argo.createSocket({ partner: 0 });
    for (const name of ['registerRing', 'sendv', 'sendEach', 'notify']) {
      argo.state.hypervisor[name] = () => assert.fail(`${name} was reached`);
    }
    for (const [name, kind, call] of CALLS) {
      for (const value of BAD[kind]) {
        const isNamed = (error) =>
          (error instanceof TypeError || error instanceof RangeError) &&
          error.message.startsWith(`"${name}`);
        await assert.rejects(
          async () => call(argo, value, socket),
          isNamed,
          `${call} with ${value}`,
        );
      }
    }
    assert.throws(() => argo.sendv({ to, data: Array(9).fill(Buffer.of(1)) }), /at most 8/);
    assert.throws(() => argo.createSocket({ partner: { pattern: '' } }), /partner.pattern/);
  });

  it('of open() are refused, and those from the environment name their variable', async () => {
    await assert.rejects(open({ backend: 'kvm' }), /"backend"/);
    await assert.rejects(open({ domain: 0x7ff0 }), /"domain"/);
    await assert.rejects(open({ bus: 5 }), /"bus"/);
    for (const name of ['XEN_ARGO_BACKEND', 'XEN_ARGO_DOMAIN']) {
      const script = "require('.').open().catch((error) => console.log(error.message))";
      const { stdout } = await (
        await world.here()
      ).run('node', ['-e', script], { env: { [name]: 'x' } });
      assert.match(stdout, new RegExp(name));
    }
  });
});

describe('domain names', () => {
  it('are read in decimal, hex and as 1.0.0.N, and written back', () => {
    assert.deepEqual(
      ['7', '0x10', '1.0.0.5', '1.0.0.300', '1.0.1.44'].map(parseDomain),
      [7, 16, 5, 300, 300],
    );
    assert.deepEqual([5, 300].map(formatDomain), ['1.0.0.5', '1.0.1.44']);
    for (const text of ['', 'localhost', '127.0.0.1', '32752', '-1', '1e3', '1.0.1.256']) {
      assert.throws(() => parseDomain(text), /is not a domain/);
    }
  });
});
