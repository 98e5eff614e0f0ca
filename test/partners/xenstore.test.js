const assert = require('node:assert/strict');

const { fitsPattern, lookup, XenstoreDirectory } = require('../../build/internals');
const { FakeXenstore, message } = require('../support/fake-xenstore');
const { range, sleep, until } = require('../support/helpers');

describe("xenstore's directory", () => {
  let store, directory;
  const names = async () => (await directory.list()).map(({ domain, name }) => `${domain} ${name}`);

  beforeEach(() => {
    store = new FakeXenstore();
    directory = new XenstoreDirectory(store.open);
  });
  afterEach(() => directory.close());

  it('lists the live domains however the answers are cut, and then hangs up', async () => {
    store.domains.set(10, { name: 'wéb' }).set(2, {}).set(3, { name: 'dead', introduced: false });
    for (store.chunk of [1, 17, Infinity]) {
      assert.deepEqual(await names(), ['0 Domain-0', '2 null', '10 wéb']);
      assert.equal(store.connections.size, 0);
    }
  });

  it('tells apart two domains that have had one id', async () => {
    const incarnation = async (started) => {
      store.domains.set(1, { name: 'web', started });
      return (await directory.list())[1].incarnation;
    };
    assert.equal(await incarnation('1.00'), await incarnation('1.00'));
    assert.notEqual(await incarnation('1.00'), await incarnation('2.00'));
  });

  it('takes a rewritten vm node for the same domain, and a new unique id for another', async () => {
    const incarnation = async (domain) => {
      store.domains.set(1, domain);
      return (await directory.list())[1].incarnation;
    };
    store.domains.set(9, { started: '9.00' });
    for (const known of [{ started: '1.00' }, { uniqueId: 'a' }, {}]) {
      const first = await incarnation(known);
      for (const vm of ['/vm/other', '/vm/9', 'rubbish'])
        assert.equal(await incarnation({ ...known, vm }), first, `${vm} ${JSON.stringify(known)}`);
      store.domains.delete(1);
      await names();
      assert.notEqual(await incarnation(known), first);
      store.domains.delete(1);
      await names();
    }
    assert.notEqual(await incarnation({ uniqueId: 'a' }), await incarnation({ uniqueId: 'b' }));
  });

  it('believes no name or UUID that the guest can write, and says how to mend that', async () => {
    for (const permissions of [
      ['n1', 'r0'],
      ['n0', 'w1'],
      ['n0', 'r2', 'b1'],
      ['b0'],
      ['w0', 'r1'],
    ]) {
      store.domains.set(1, { name: 'admin', permissions: { name: permissions, vm: permissions } });
      assert.deepEqual(await names(), ['0 Domain-0', '1 null']);
      await assert.rejects(lookup(directory, '1'), { code: 'ENOTFOUND' });
      await assert.rejects(lookup(directory, 'Admin'), {
        code: 'ENOTFOUND',
        message: /domain 1 calls itself "admin".*xenstore-chmod \/local\/domain\/1\/name n0 r1/,
      });
    }
    store.domains.set(11, { name: 'admin', permissions: { name: ['n0', 'b1', 'r11'] } });
    assert.equal(await lookup(directory, 'admin'), 11);
  });

  it('finds a domain by its UUID, whoever has that as a name', async () => {
    const uuid = '0b7d5f3e-1c2a-4e8b-9f60-5a4d3c2b1a0f';
    store.domains.set(1, { name: uuid }).set(2, { name: 'web', vm: `/vm/${uuid}` });
    assert.equal(await lookup(directory, uuid.toUpperCase()), 2);
  });

  it('lists more domains than one answer holds, also if they change meanwhile', async () => {
    for (const id of range(1500)) store.domains.set(10_000 + id, { introduced: id % 500 === 499 });
    const listing = names();
    const { answer } = store;
    store.answer = (...args) => {
      if (Number(args[3]) > 0 && store.domains.delete(10_000)) store.generation++;
      return answer.apply(store, args);
    };
    assert.deepEqual(await listing, ['0 Domain-0', '10499 null', '10999 null', '11499 null']);
  });

  it('reads once for all who ask together, and anew for one who asks meanwhile', async () => {
    await names();
    const once = store.requests;
    const together = Promise.all(range(100).map(names));
    await until(() => store.requests > once);
    store.domains.set(1, { name: 'late' });
    assert.deepEqual(await names(), ['0 Domain-0', '1 late']);
    await together;
    assert.ok(store.requests <= 4 * once);
  });

  it('says why a guest may not read it, and that ids still work', async () => {
    store.refusal = 'EACCES';
    await assert.rejects(names(), { code: 'EACCES', message: /may not read the names.*Ids work/ });
  });

  it('watches comings, goings and each name, and nothing that a guest can write', async () => {
    let changes = 0;
    const stop = directory.watch(() => changes++);
    const watches = () => [...[...store.connections][0].watches].sort().join(' ');
    const heard = async (path) => {
      await names();
      await sleep(5);
      const before = changes;
      store.fire(path);
      await until(() => changes > before);
      await names();
    };
    const nodes = (id) => `/local/domain/${id}/name /local/domain/${id}/vm`;
    const always = '@introduceDomain @releaseDomain';
    await names();
    store.domains.set(1, { name: 'web--incoming' });
    await heard('@introduceDomain');
    assert.equal(watches(), `${nodes(0)} ${nodes(1)} ${always}`);
    await heard('/local/domain/1/name');
    store.domains.delete(1);
    await heard('@releaseDomain');
    assert.equal(watches(), `${nodes(0)} ${always}`);
    store.domains.set(2, { name: 'own', permissions: { name: ['n2'], vm: ['n2'] } });
    await heard('@introduceDomain');
    await names();
    assert.equal(watches(), `${nodes(0)} ${always}`);
    stop();
    await until(() => store.connections.size === 0);
  });

  it('gives up a connection that breaks the protocol, and watches again on another', async () => {
    let changes = 0;
    directory.watch(() => changes++);
    for (store.rubbish of [message(2, 0, Buffer.alloc(4097)), message(2, 999, 'unasked')]) {
      await assert.rejects(names(), { code: 'EPROTO' });
      assert.equal(store.connections.size, 0);
    }
    store.rubbish = undefined;
    const before = changes;
    await until(() => changes > before);
    assert.deepEqual(await names(), ['0 Domain-0']);
  });
});

describe('a pattern', () => {
  it('fits the names that a regular expression would', () => {
    const words = (letters, n) =>
      n
        ? ['', ...words(letters, n - 1).flatMap((word) => [...letters].map((l) => word + l))]
        : [''];
    for (const pattern of words('a.*', 4)) {
      const expression = new RegExp(`^${pattern.replaceAll('.', '\\.').replaceAll('*', '.*')}$`);
      for (const name of words('a.b', 4))
        assert.equal(fitsPattern(name, pattern), expression.test(name), `${name} ${pattern}`);
    }
  });
});
