const assert = require('node:assert/strict');

const { DomainTable, fitsPattern, knownAs, ...internals } = require('../../build/internals');
const { FakeXenstore, message } = require('../support/fake-xenstore');
const { range, until } = require('../support/helpers');

describe("xenstore's directory", () => {
  let store, directory, table;
  const names = async () => (await table.list()).map(({ domain, name }) => `${domain} ${name}`);
  const lookup = async (name) => (await internals.lookup(table, name)).domain;
  const current = () => until(() => table.isCurrent());

  beforeEach(() => {
    store = new FakeXenstore();
    directory = new internals.XenstoreDirectory(store.open);
    table = new DomainTable(directory, {
      trustMs: 0,
      probe: (id) => Number(store.domains.has(id)),
    });
  });
  afterEach(() => table.close());

  it('lists the live domains however the answers are cut, and hangs up at the end', async () => {
    store.domains.set(10, { name: 'wéb' }).set(2, {}).set(3, { name: 'dead', introduced: false });
    for (store.chunk of [1, 17, Infinity]) {
      assert.deepEqual(await names(), ['0 Domain-0', '2 null', '10 wéb']);
    }
    table.close();
    assert.equal(store.connections.size, 0);
  });

  it('tells apart two domains that have had one id', async () => {
    const incarnation = async (started) => {
      store.domains.set(1, { name: 'web', started });
      return (await table.list())[1].incarnation;
    };
    assert.equal(await incarnation('1.00'), await incarnation('1.00'));
    assert.notEqual(await incarnation('1.00'), await incarnation('2.00'));
  });

  it('takes a rewritten vm node for the same domain, and a new unique id for another', async () => {
    const incarnation = async (domain) => {
      store.domains.set(1, domain);
      return (await table.list())[1].incarnation;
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
      ['n0', 'w32757'],
      ['n32757'],
      ['b0'],
      ['w0', 'r1'],
    ]) {
      store.domains.set(1, { name: 'admin', permissions: { name: permissions, vm: permissions } });
      assert.deepEqual(await names(), ['0 Domain-0', '1 null']);
      await assert.rejects(lookup('1'), { code: 'ENOTFOUND' });
      await assert.rejects(lookup('Admin'), {
        code: 'ENOTFOUND',
        message: /domain 1 calls itself "admin".*xenstore-chmod \/local\/domain\/1\/name n0 r1/,
      });
    }
    store.domains.set(11, { name: 'admin', permissions: { name: ['n0', 'b1', 'r11'] } });
    assert.equal(await lookup('admin'), 11);
  });

  it('finds a domain by its UUID, whoever has that as a name', async () => {
    const uuid = '0b7d5f3e-1c2a-4e8b-9f60-5a4d3c2b1a0f';
    store.domains.set(1, { name: uuid }).set(2, { name: 'web', vm: `/vm/${uuid}` });
    assert.equal(await lookup(uuid.toUpperCase()), 2);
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
    await current();
    const before = store.requests;
    await names();
    const once = store.requests - before;
    const together = Promise.all(range(100).map(names));
    await until(() => store.requests > before + once);
    store.domains.set(1, { name: 'late' });
    assert.deepEqual(await names(), ['0 Domain-0', '1 late']);
    await together;
    assert.ok(store.requests - before <= 10 * once);
  });

  it('says why a guest may not read it, and that ids still work', async () => {
    store.refusal = 'EACCES';
    await assert.rejects(names(), { code: 'EACCES', message: /may not read the names.*Ids work/ });
  });

  it('is asked once by a guest that is shown no names, though a new watch fires', async () => {
    const answer = store.answer.bind(store);
    // Only the list is forbidden. A loop ends with the refusal of everything.
    store.answer = (file, type, path) => {
      store.refusal = path === '/local/domain' || store.requests > 100 ? 'EACCES' : undefined;
      return type === 1 ? undefined : answer(file, type, path);
    };
    await assert.rejects(names(), { code: 'EACCES' });
    await current();
    assert.ok(store.requests < 10, `${store.requests} requests`);
  });

  it('is asked nothing for a name while the table is current, and little after one change', async () => {
    for (const id of range(50)) store.domains.set(id + 1, { name: `web-${id + 1}` });
    await names();
    await current();
    const before = store.requests;
    assert.deepEqual([knownAs(table, 'WEB-7').domain, store.requests], [7, before]);
    store.domains.set(7, { name: 'db' });
    store.fire('/local/domain/7/name');
    await until(() => table.get(7).name === 'db');
    assert.ok(store.requests - before < 60);
  });

  it('watches comings, goings and each name, and nothing that a guest can write', async () => {
    const watches = () => [...[...store.connections][0].watches].sort().join(' ');
    const heard = async (path, name) => {
      store.fire(path);
      await until(() => table.listed()[1]?.name === name);
      await names();
    };
    const nodes = (id) =>
      ['name', 'store/port', 'vm'].map((node) => `/local/domain/${id}/${node}`).join(' ');
    const always = '@introduceDomain @releaseDomain';
    await names();
    store.domains.set(1, { name: 'web--incoming' });
    await heard('@introduceDomain', 'web--incoming');
    assert.equal(watches(), `${nodes(0)} ${nodes(1)} ${always}`);
    store.domains.set(1, { name: 'web' });
    await heard('/local/domain/1/name', 'web');
    store.domains.delete(1);
    await heard('@releaseDomain', undefined);
    assert.equal(watches(), `${nodes(0)} ${always}`);
    store.domains.set(2, { name: 'own', permissions: { name: ['n2'], vm: ['n2'] } });
    await heard('@introduceDomain', null);
    assert.equal(watches(), `${nodes(0)} ${always}`);
  });

  it('gives up a connection that breaks the protocol, and reads again on another', async () => {
    for (store.rubbish of [message(2, 0, Buffer.alloc(4097)), message(2, 999, 'unasked')]) {
      await assert.rejects(names(), { code: 'EPROTO' });
      assert.equal(store.connections.size, 0);
    }
    store.rubbish = undefined;
    await until(() => table.listed().length === 1);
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
